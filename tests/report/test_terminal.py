from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.formats.result import Injection
from conrad_coffea.method.excess.findings import Check
from conrad_coffea.report.terminal import summary


def lines(result):
    return [" ".join(line.split()) for line in summary(result).splitlines()]


def test_the_order_is_that_of_the_page(result, findings, point, undefined_point):
    checks = [Check("drift", True, 3.0, "Fine."), Check("closure", False, 4.0, "The data miss.")]
    points, injected = [point(true_signal=23), undefined_point], {"s": Injection(5, 2)}
    remaining = iter(lines(result(**findings(), checks=checks, working_points=points, injected=injected)))
    for start in (
        "A discovery-level excess, but a check failed: 5.4σ.",
        "This is the global significance (p = 2.8e-08).",
        "The fit finds 388 ± 44 events",
        "Simulated signal is mixed into the data: 5 events of s in the tail, and 2 in the sideband.",
        "FAILED CHECK, closure: The data miss.",
        "Checks that passed: drift.",
        "Next step:",
        "Jet mass [GeV] 302 (259 to 317)",
        "above 1000 263 115 ± 10",
        "2018 88 ± 20",
        "The histograms that the background",
        "If the background's change from sideband to tail were known exactly, the global significance would be 7.2σ.",
        "0.01 50 100 2,000 10,000 20.0 ± 2.1 25.0 ± 5.0 23",
        "0.001 0 0 0 0 – – –",
        "At 0.001: D is empty.",
    ):
        assert any(line.startswith(start) for line in remaining), start


def test_a_blind_run_shows_the_validation_region(result, point):
    *_, heading, _, row, _, verdict = lines(result(blind=True, validation_points=[point()]))
    assert verdict == "Verdict: The verdict."
    assert "validation region in place of the tail" in heading
    assert row.startswith("0.01 50 100")


def test_a_skim_shows_each_cut_in_its_place(result):
    cutflow = {"jets": {"read": 1000, "selected": 7}, "gamma": {"read": 20, "photon": 15, "selected": 0}}
    assert summary(result(command="skim", cutflow=cutflow)).splitlines()[-3:] == [
        "Dataset   read  photon  selected",
        "jets     1,000       –         7",
        "gamma       20      15         0",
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
    assert found[found.index("Note: Mind this.") - 1] == "Skipped 2 more, which the report lists."
