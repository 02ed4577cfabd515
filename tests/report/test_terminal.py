from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.formats.result import Injection
from conrad_coffea.report.terminal import summary
from conrad_coffea.significance.excess.checks import Check


def lines(result):
    return [" ".join(line.split()) for line in summary(result).splitlines()]


def test_the_yields_and_undefined_figures(result, point, undefined_point):
    found = lines(result(working_points=[point(true_signal=23), undefined_point], injected={"s": Injection(5, 2)}))
    assert found[2:5] == [
        "0.01 50 100 2,000 10,000 20.0 ± 2.1 6.7 25.0 ± 5.0 3.4 23",
        "0.001 0 0 0 0 – – – – –",
        "FPR 0.001: D is empty.",
    ]
    assert "Injected s: 5 events in the tail and 2 in the sideband." in found


def test_a_failed_check_follows_the_significance(result, point):
    checks = [Check("drift", True, 3.0, "Fine."), Check("closure", False, 4.0, "The data miss.")]
    assert lines(result(working_points=[point()], z_global=5.432, p_global=2.8e-8, checks=checks))[-3:] == [
        "The verdict.",
        "z_global = 5.43 (p = 2.8e-08) is the one figure to quote.",
        "FAILED closure: The data miss.",
    ]


def test_the_excess_and_the_price_of_the_systematics(result, findings):
    found = lines(result(**findings()))
    assert {"events 388 ± 44", "mass 302 (259 to 317)"} <= set(found)
    assert found[-1].startswith("z_stat = 7.21 ")
    assert found[-1].endswith("drift 1.50σ, learned 0.25σ.")


def test_a_blind_run_shows_the_validation_region(result, point):
    found = lines(result(blind=True, validation_points=[point()]))
    assert found[0] == "The validation region stands in for the tail."
    assert found[3].startswith("0.01 50 100")


def test_a_skim_shows_each_cut_in_its_place(result):
    cutflow = {"jets": {"read": 1000, "selected": 7}, "gamma": {"read": 20, "photon": 15, "selected": 0}}
    assert summary(result(command="skim", cutflow=cutflow)).splitlines() == [
        "dataset   read  photon  selected",
        "jets     1,000       –         7",
        "gamma       20      15         0",
        "",
        "The verdict.",
    ]


def test_a_wide_table_continues_below(result):
    counts = {f"a_long_cut_{index}": 7000 + index for index in range(12)}
    text = summary(result(cutflow={"/GJets" * 30: counts}))
    assert max(map(len, text.splitlines())) <= 100
    assert all(f"{count:,}" in text for count in counts.values())


def test_notes_and_skipped_files_carry_no_control_characters(result):
    skipped = [Skipped("a\x1b[2J", f"{index}.root", "damaged", (0, 5000)) for index in range(12)]
    found = lines(result(skipped=skipped, notes=["Mind this."]))
    assert r"Skipped a\x1b[2J: 0.root, entries 0 to 5,000: damaged" in found
    assert found[-4:-2] == ["Skipped 2 more, which the report lists.", "Note: Mind this."]
