"""Limits, reach, and their HEPData submission."""

import json
import os
import shutil
import tarfile

import numpy as np
import pytest
import yaml

from conrad_coffea import Execution, InputError, hepdata, limit, reach, run
from conrad_coffea.config.cuts import read_cuts
from conrad_coffea.studies.limit import _signal_plot_name
from tests import synthetic
from tests.analyses import CONFIG, background, frame, resonance, table
from tests.execution.sites import local_client
from tests.refits import pyhf_cls

CROSS_SECTION, MASSES = 0.02, (150, 250, 350)
REGION = "met > 1130, 200 < mass <= 300.5 and tau < 0.5"


def spilling(mass):
    """A fifth of its events lie in the sideband, and a weight varies those above 1200."""
    events = resonance(mass, 2000, mass)
    events.loc[:399, "met"] -= 420
    return events.assign(up=1 + 0.3 * (events.met > 1200), down=1 - 0.3 * (events.met > 1200))


def fileset(data=None):
    signals = {f"x{mass}": table("signal", spilling(mass), mass=mass, width=7, xsec=CROSS_SECTION) for mass in MASSES}
    return {
        "data": table("data", background(1) if data is None else data),
        "control": table("control", background(2)),
    } | signals


@pytest.fixture(scope="module")
def options(tmp_path_factory, quick, inline):
    config = quick | CONFIG | {"systematics": {"weights": {"theory": ["up", "down"]}}}
    return {"datasets": fileset(), "output": tmp_path_factory.mktemp("limit"), "config": config, "execution": inline}


@pytest.fixture(scope="module")
def drawing(options):
    return options | {"config": options["config"] | {"plots": {"draw": True, "energy": 13.6}}}


@pytest.fixture(scope="module")
def study(drawing):
    return limit(**drawing, regions=[REGION])


@pytest.fixture(scope="module")
def blind(drawing):
    return reach(**drawing, signal="x250")


def test_samples_too_large_for_one_process_give_the_same_limit(study, options, tmp_path, monkeypatch):
    monkeypatch.setattr("conrad_coffea.steps.test.MOST_HELD", 0)
    monkeypatch.setattr("conrad_coffea.execution.cluster.Cluster.few_rows", 0)
    with local_client(n_workers=1, threads_per_worker=1, processes=False) as client:
        large = limit(**options | {"output": tmp_path, "execution": Execution(client=client)}, signal="x250")
    assert large.signals["x250"].tail_yield == study.signals["x250"].tail_yield
    assert large.signals["x250"].best_fit == study.signals["x250"].best_fit


def test_every_signal_has_its_limit_where_its_curve_crosses(study, options):
    assert (study.against, list(study.signals)) == ("mass", [f"x{mass}" for mass in MASSES])
    for name, one in study.signals.items():
        found, (amounts, cls) = one.tail_yield, np.array(one.curve).T
        assert np.all(np.diff(found.expected) > 0.1 * found.expected[0])
        assert np.interp(found.observed, amounts, cls) == pytest.approx(0.05, abs=0.002)
        share = np.mean(spilling(round(one.parameters["mass"])).met > 1000)
        assert one.cross_section.observed * 10_000 * share == pytest.approx(found.observed)
        assert one.efficiency == pytest.approx(share)
        assert (
            json.loads((options["output"] / f"limit_{name}.json").read_text())["tail_yield"]["observed"]
            == found.observed
        )
        assert (options["output"] / "plots" / f"limit_{name}.pdf").is_file()
    assert (options["output"] / "plots/limits_scan.png").is_file()
    assert not (options["output"] / "plots/limits.png").exists(), "That is a plot of a run."
    assert "Cross section" in study.summary()


def test_a_second_call_resumes(study, drawing, redone):
    assert limit(**drawing, regions=[REGION]) == study
    assert redone() == {}


def test_pyhf_agrees_with_a_limit(study, options):
    path = options["output"] / "statistics/limit_x150.json"
    assert pyhf_cls(path, study.tail_yield.observed)[0] == pytest.approx(0.05, abs=0.015)
    channels = json.loads(path.read_text())["channels"]
    samples = {channel["name"]: one for channel in channels for one in channel["samples"] if one["name"] == "signal"}
    assert any(one["data"][0] > 0.02 for name, one in samples.items() if "sideband" in name)
    assert any("theory" in [modifier["name"] for modifier in one["modifiers"]] for one in samples.values())


def test_released_arguments_and_fields(study, options, tmp_path):
    one = limit(**options | {"output": tmp_path}, signal="x150", toys=12, injections=[5, 400], fpr=0.1)
    assert one.tail_yield == study.tail_yield
    assert [point.injected for point in one.points] == [5, 400]
    assert one.points[0].cls > 0.05 > one.points[1].cls
    assert np.median(one.points[1].z_global) > 5
    signal = one.points[0].signal
    assert pytest.approx(1) == signal.yields.A + signal.yields.C
    result = run(**options | {"output": tmp_path})
    assert (one.z_global, one.counting.data.A) == (result.z_global, result.working_points[0].A)


def test_a_signal_in_the_data_is_not_excluded_but_fitted_and_ranked_first(drawing, tmp_path):
    data = table("data", background(1), spilling(250)[::10].drop(columns=["up", "down"]) * [1, 1.001, 1])
    study = limit(**drawing | {"output": tmp_path, "datasets": fileset() | {"data": data}})
    hidden = study.signals["x250"]
    assert hidden.tail_yield.expected[4] < 160 < hidden.tail_yield.observed < 280
    assert hidden.best_fit == pytest.approx(160, abs=2 * hidden.best_fit_error)
    assert np.sqrt(160) < hidden.best_fit_error < 35
    assert hidden.best_fit_cross_section == pytest.approx(hidden.best_fit / (10_000 * hidden.efficiency))

    assert study.ranking[0] == "x250"
    assert hidden.z_local > study.z_global > 5
    assert "1. x250: local" in study.summary()
    assert "The excess is compatible with x250." in study.summary()
    assert (tmp_path / "plots/best_fits.png").is_file()
    stored = json.loads((tmp_path / "limit.json").read_text())["signals"]["x250"]
    assert [stored[key] for key in ("best_fit", "best_fit_error", "z_local")] == pytest.approx(
        [hidden.best_fit, hidden.best_fit_error, hidden.z_local]
    )


def test_without_a_signal_the_best_fits_are_small(study):
    for signal in study.signals.values():
        assert 0 <= signal.best_fit < 3 * signal.best_fit_error
        assert signal.z_local < 3
        assert signal.goodness is None


def test_regions(study, options, tmp_path):
    (region,), events = study.regions, background(1).astype("f4")
    assert region.observed == len(events.query("met > 1130 and 200 < mass <= 300.5 and tau < 0.5"))
    assert region.events.expected[2] == pytest.approx(2 * np.sqrt(region.expected + region.expected_error**2), rel=0.45)
    assert region.visible_cross_section.observed == pytest.approx(region.events.observed / 10_000)
    plain = limit(**options | {"output": tmp_path, "datasets": dict(list(fileset().items())[:2])})
    assert not plain.signals
    assert sum(one.observed for one in plain.regions if one.cuts["met"] == (1000, None)) == 2 * np.sum(
        events.met > 1000
    )


def test_cuts_on_whole_numbers_keep_their_meaning():
    low, high = read_cuts("2 <= jets < 4", ["met", "jets"], 1000)["jets"]
    assert [count for count in range(6) if low < count <= high] == [2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fpr": 1}, "rate"),
        ({"injections": []}, "empty"),
        ({"signal": "x15"}, "x150"),
        ({"against": "width"}, "another number"),
        ({"regions": ["met > 1200"]}, "cuts on no feature"),
        ({"regions": ["mas > 100"]}, 'Did you mean "mass"'),
        ({"regions": ["mass > 100 GeV"]}, "where a number belongs"),
        ({"regions": ["met < 900, mass > 1"]}, "holds nothing"),
    ],
)
def test_faults(options, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        limit(**options | {"output": tmp_path} | change)


def test_the_reach_agrees_with_the_limit_and_with_an_injection(blind, study, options, tmp_path):
    one = blind.signals["x250"]
    assert one.expected_limit[2] < one.events_3_sigma < one.events_5_sigma
    assert one.expected_limit == pytest.approx(study.signals["x250"].tail_yield.expected, rel=0.35)
    assert one.cross_section_5_sigma / one.events_5_sigma == pytest.approx(
        study.signals["x250"].cross_section.observed / study.signals["x250"].tail_yield.observed
    )
    assert blind.expected_events == pytest.approx(np.sum(background(1).met > 1000), rel=0.08)
    inject = {"x250": 2 * round(one.events_5_sigma)}
    assert 5 < run(**options | {"output": tmp_path}, inject=inject).z_global < 10


def test_the_map_needs_more_events_where_there_is_more_background(blind, options):
    tiles = [one for one in blind.map if one.events_5_sigma]
    assert {one.width for one in tiles} == {"narrow", "medium", "broad"}
    assert all(one.events_5_sigma > 5 * np.sqrt(one.background) + 10 for one in tiles)
    needed = [one.events_5_sigma for one in sorted(tiles, key=lambda one: one.background)]
    third = len(needed) // 3
    assert np.median(needed[-third:]) > 1.5 * np.median(needed[:third])
    assert (options["output"] / "plots/reach_map.png").is_file()
    assert "5σ from" in blind.summary()


def test_no_box_of_the_map_is_a_spike(blind):
    rows = {}
    for tile in blind.map:
        if len(tile.cuts) == 2:
            rows.setdefault((tile.width, *tile.cuts, tile.cuts["met"]), []).append(tile.events_5_sigma or np.inf)
    for needed in map(np.array, rows.values()):
        assert np.all(needed[1:-1] < 3 * np.maximum(needed[:-2], needed[2:]))


def test_the_events_that_the_map_asks_for_give_a_discovery(blind):
    data, control, pool = (
        synthetic.events(np.random.default_rng(seed), count) for seed, count in [(1, 15_000), (2, 15_000), (5, 10**6)]
    )
    boxes = [tile for tile in blind.map if tile.width == "medium" and len(tile.cuts) == 3]
    significances = []
    for tile in sorted(boxes, key=lambda tile: abs(tile.background - 10))[:3]:
        columns = frame(pool)
        is_inside = [columns[name].between(low or -np.inf, high or np.inf) for name, (low, high) in tile.cuts.items()]
        signal = pool[np.flatnonzero(np.all(is_inside, axis=0))[: round(tile.events_5_sigma)]]
        significances.append(synthetic.scan(synthetic.joined(data, signal), control).z)
    assert 4 < np.median(significances) < 6.5


def test_the_datas_tail_changes_nothing_in_the_reach(blind, drawing):
    before = (drawing["output"] / "reach.json").read_text()
    changed = fileset(background(1).query("met <= 1000 or tau > 0.6"))
    assert reach(**drawing | {"datasets": changed}, signal="x250") == blind
    assert (drawing["output"] / "reach.json").read_text() == before


def test_hepdata_accepts_the_submission(study, blind, options, tmp_path):
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    result = run(**options)
    assert {"Yields", "Limits on signals", "Model-independent limits", "Reach", "Reach map"} < set(
        hepdata(options["output"], tmp_path).tables
    )
    assert FullSubmissionValidator().validate(archive=str(tmp_path / "submission.tar.gz"))
    with tarfile.open(tmp_path / "submission.tar.gz") as archive:
        assert "1_excess.json" in archive.getnames()
        limits, yields = (
            yaml.safe_load(archive.extractfile(name)) for name in ("limits_on_signals.yaml", "yields.yaml")
        )
    assert [one["value"] for one in limits["independent_variables"][0]["values"]] == list(MASSES)
    assert limits["dependent_variables"][0]["values"][0]["value"] == pytest.approx(study.tail_yield.observed, rel=1e-4)
    assert [one["value"] for one in yields["dependent_variables"][0]["values"]] == [
        one.observed for one in result.survey
    ]
    (efficiencies,) = (
        variable for variable in limits["dependent_variables"] if variable["header"]["name"].startswith("Acceptance")
    )
    in_tail = [np.mean(spilling(mass).met > 1000) for mass in MASSES]
    assert [cell["value"] for cell in efficiencies["values"]] == pytest.approx(in_tail, rel=1e-4)
    for variable in (*limits["dependent_variables"], *yields["dependent_variables"]):
        qualifiers = {qualifier["name"]: qualifier["value"] for qualifier in variable["qualifiers"]}
        assert qualifiers == {"SQRT(S)": 13_600, "LUMINOSITY": 10}
    with pytest.raises(InputError, match="holds no unblinded result"):
        hepdata(tmp_path / "nothing", tmp_path)


def test_studies_are_left_out_after_a_run_of_other_datasets(study, blind, options, tmp_path):
    folder = shutil.copytree(options["output"], tmp_path / "copy")
    datasets = {"data": table("data", background(1, 4000)), "control": table("control", background(3, 4000))}
    run(**options | {"output": folder, "datasets": datasets})
    submitted = hepdata(folder, tmp_path / "out")
    assert not {"Limits on signals", "Model-independent limits", "Reach", "Reach map"} & set(submitted.tables)
    assert any("reach.json is left out" in note and "the files of control" in note for note in submitted.notes)
    assert not list((tmp_path / "out").glob("submission/*_limit_*"))


@pytest.mark.parametrize("has_inputs", [True, False])
def test_a_reach_of_an_unknown_or_another_sideband_is_left_out(study, blind, options, tmp_path, has_inputs):
    for name in ("limit.json", "reach.json"):
        shutil.copy(options["output"] / name, tmp_path)
    os.utime(tmp_path / "reach.json", (0, 0))
    if has_inputs:
        inputs = json.loads((options["output"] / "reach_inputs.json").read_text())
        inputs["inputs"][0]["stamp"] = inputs["sideband_digest"] = "other"
        (tmp_path / "reach_inputs.json").write_text(json.dumps(inputs))
    (note,) = hepdata(tmp_path, tmp_path / "out").notes
    assert "reach.json is left out" in note
    assert ("the files of data" if has_inputs else "without reach_inputs.json") in note


def test_no_signal_takes_the_name_of_another_plot():
    assert _signal_plot_name("x150") == "limit_x150"
    assert _signal_plot_name("regions") != "limit_regions"
