import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest

from conrad_coffea import InputError, Result, apply, load_config, run, skim
from tests.rootfiles import delphes_to_nanoaod
from tests.searches import ROOT, SOURCES, count_regions, dataset, read_columns, small_file, small_fileset, yields

INJECT = {"three_prong": 150}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_fileset(tmp_path_factory.mktemp("files"))


@pytest.fixture(scope="module")
def injected(tmp_path_factory, small, quick, inline):
    folder = tmp_path_factory.mktemp("injected")
    return folder, run(small, folder, config=quick, inject=INJECT, execution=inline)


def test_result_file_is_strict_and_complete(trained):
    folder, result = trained
    plain = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert (plain["format"], plain["seed"]) == (2, 1)
    assert {"config", "versions", "inputs"} <= plain.keys()
    assert {"read", "selected", "tail"} <= plain["cutflow"]["jets_met"].keys()
    figures = {"fpr", "A", "B", "C", "D", "predicted", "predicted_error", "s_over_sqrt_b", "z_local"}
    assert [figures - point.keys() for point in plain["working_points"]] == [set()] * 3
    assert plain["p_global"] == pytest.approx(math.erfc(plain["z_global"] / math.sqrt(2)) / 2)
    assert Result.load(folder) == result


def test_yields_are_a_count_of_the_columns(trained):
    folder, result = trained
    columns = read_columns(folder, "jets_met")
    assert {"met", "weight", "mass", "tau21", "tau32", "z_0", "z_1", "z_2", "score", "fold"} <= columns.keys()
    for point in result.working_points:
        a, b, c, d = count_regions(columns, point.fpr)
        assert (a, b, c, d) == (point.A, point.B, point.C, point.D)
        assert (a + c, a + b + c + d) == tuple(result.cutflow["jets_met"][name] for name in ("tail", "selected"))
        assert point.predicted == pytest.approx(b * c / d)
        assert point.predicted_error == pytest.approx(b * c / d * math.sqrt(1 / b + 1 / c + 1 / d))
        assert point.true_signal is None


def test_injection_is_counted_and_its_truth_is_known(injected):
    folder, result = injected
    signal, background = read_columns(folder, "three_prong.injected"), read_columns(folder, "jets_met")
    assert result.injected["three_prong"].tail == np.sum(signal["met"] > 1000) == 150
    assert result.injected["three_prong"].sideband == np.sum(signal["met"] <= 1000) > 0
    for point, found in zip(result.working_points, yields(result), strict=True):
        parts = count_regions(signal, point.fpr), count_regions(background, point.fpr)
        assert (point.true_signal, point.true_background) == (parts[0][0], parts[1][0])
        assert found == tuple(np.add(*parts))


def test_apply_gives_the_runs_own_result(injected, small, inline, tmp_path):
    folder, result = injected
    again = apply(folder, small, tmp_path, inject=INJECT, execution=inline)
    assert (again.working_points, again.z_global) == (result.working_points, result.z_global)


def test_apply_without_injection(trained, example, inline, tmp_path):
    folder, result = trained
    again = apply(folder, example / "datasets.json", tmp_path, execution=inline)
    assert (yields(again), again.z_global) == (yields(result), result.z_global)


def test_apply_to_data_alone(injected, small, inline, tmp_path):
    folder, _ = injected
    again = apply(folder, {"new": small["jets_met"]["files"]}, tmp_path, execution=inline)
    assert yields(again) == [count_regions(read_columns(folder, "jets_met"), fpr) for fpr in (0.1, 0.01, 0.001)]
    assert again.z_global is None
    assert "Without a control sample" in again.notes[0]


def test_apply_to_signal_alone(injected, small, inline, tmp_path):
    folder, _ = injected
    signal = {"three_prong": small["three_prong"]}
    assert apply(folder, signal, tmp_path, execution=inline).working_points == []
    alone, searched = read_columns(tmp_path, "three_prong"), read_columns(folder, "three_prong")
    # Without data, no excess is fitted.
    assert np.isnan(alone.pop("excess")).all() and np.median(searched.pop("excess")) > 0
    del searched["bin"], searched["fitted_weight"]
    np.testing.assert_equal(alone, searched)
    with pytest.raises(InputError, match="has no data dataset"):
        apply(folder, signal, tmp_path, inject=INJECT, execution=inline)


def test_a_trained_run_is_not_overwritten(injected, small, inline, tmp_path):
    folder = shutil.copytree(injected[0], tmp_path / "run")
    with pytest.raises(InputError, match="holds a trained run"):
        apply(folder, small, folder, execution=inline)
    with pytest.raises(InputError, match="holds a trained run"):
        skim(small, folder, execution=inline)


def test_paper_preset_takes_overrides(small, quick, inline, tmp_path):
    config = quick | {"flow": {"members": 1, "epochs": 1, "layers": 2}, "classifier": {"members": 2, "rounds": 5}}
    result = run(small, tmp_path, preset="paper", config=config, execution=inline)
    assert (result.config.flow.epochs, result.config.flow.batch_size) == (1, 128)
    columns = read_columns(tmp_path, "jets_met")
    assert np.isfinite(columns["score"]).mean() == pytest.approx(0.5, abs=0.03)
    assert yields(result)[0] == count_regions(columns, 0.1)
    assert any("only the other half" in note for note in result.notes)


def test_other_features(small, quick, inline, tmp_path):
    features = ["mass", "tau43", "jet_pt", "jet_eta", "ht", "n_jets"]
    result = run(small, tmp_path, config=quick | {"features": features, "working_points": [0.04]}, execution=inline)
    columns = read_columns(tmp_path, "jets_met")
    assert yields(result) == [count_regions(columns, 0.04)]
    assert len(np.unique(columns["n_jets"])) < 10 < len(np.unique(columns["z_5"]))
    assert (columns["z_5"].mean(), columns["z_5"].std()) == pytest.approx((0, 1), abs=0.4)


def test_events_with_equal_values_get_their_own_folds(quick, inline, tmp_path):
    rounded = {"changes": {"MissingET.MET": lambda met: np.floor(met / 10) * 10}}
    fileset = {
        "data": dataset("data", small_file(tmp_path / "a.root", "data", 12_000, rows=slice(6000), **rounded)),
        "same": dataset("control", small_file(tmp_path / "b.root", "data", 12_000, rows=slice(6000, None), **rounded)),
    }
    result = run(fileset, tmp_path / "out", config=quick | {"features": ["n_jets"]}, execution=inline)
    columns = read_columns(tmp_path / "out", "data")
    assert set(columns["fold"][(columns["met"] == 750) & (columns["n_jets"] == 1)]) == {0, 1, 2}
    assert abs(result.z_global) < 4
    assert yields(apply(tmp_path / "out", fileset, tmp_path / "again", execution=inline)) == yields(result)


def test_another_tail_variable(small, quick, inline, tmp_path):
    processor = ROOT / "processors/jet_pt_tail.py"
    result = run(small, tmp_path / "run", config=quick, processor=processor, execution=inline)
    assert yields(result)[0] == count_regions(read_columns(tmp_path / "run", "jets_met"), 0.1, "jet_pt")
    with pytest.raises(InputError, match=r"jet_pt_tail\.py\. Give it again with --processor"):
        apply(tmp_path / "run", small, tmp_path / "again", execution=inline)
    assert yields(apply(tmp_path / "run", small, tmp_path / "again", processor=processor, execution=inline)) == yields(
        result
    )


def test_monojet_processor_equals_the_built_in_selection(injected, small, quick, inline, tmp_path):
    processor = ROOT / "processors/monojet.py"
    result = run(small, tmp_path, config=quick, inject=INJECT, processor=processor, execution=inline)
    assert (yields(result), result.z_global) == (yields(injected[1]), injected[1].z_global)


def test_nanoaod_gives_the_same_search_as_delphes(injected, small, quick, inline, tmp_path):
    nano = {
        name: entry | {"files": [str(delphes_to_nanoaod(entry["files"][0], tmp_path / f"{name}.root"))]}
        for name, entry in small.items()
    }
    result = run(nano, tmp_path / "out", config=quick, inject=INJECT, execution=inline)
    assert (result.z_global, result.excesses) == (injected[1].z_global, injected[1].excesses)
    # Only NanoAOD has event numbers for the folds to follow, so the scores differ. All that comes before them agrees.
    names = ["met", "mass", "tau21", "tau32", "z_0", "z_1", "z_2"]
    for name in small:
        from_nanoaod, from_delphes = (
            pd.read_parquet(out / "columns" / name) for out in (tmp_path / "out", injected[0])
        )
        assert from_nanoaod[names].equals(from_delphes[names])


def test_cms_processor_finds_the_signal_in_nanoaod(example, quick, inline, tmp_path):
    nano = {
        role: dataset(role, delphes_to_nanoaod(example / name, tmp_path / name, entry_stop=25_000))
        for role, name in SOURCES.items()
    }
    nano["control"]["metadata"]["delete"] = "photon"
    processor = ROOT / "processors/cms_monojet.py"
    result = run(nano, tmp_path / "out", config=quick, inject={"signal": 400}, processor=processor, execution=inline)
    assert result.cutflow["data"]["lepton_veto"] == 25_000
    assert result.z_global > 3
    assert result.working_points[1].s_over_sqrt_b > 5


@pytest.mark.parametrize("fileset", ["gamma", "ideal"])
def test_skim_of_the_benchmark(shared, fileset, inline, tmp_path):
    folder = shared / "delphes"
    datasets = folder / "gamma.json"
    if fileset == "ideal":
        template = json.loads((folder / "ideal.json").read_text())["z_template"]
        datasets = {"z_template": template | {"files": [folder / name for name in template["files"]]}}
    result = skim(datasets, tmp_path, config={"plots": {"draw": False}}, execution=inline)
    expected = json.loads((folder / "expected.json").read_text())
    assert len(result.cutflow) == (4 if fileset == "gamma" else 1)
    for name, cutflow in result.cutflow.items():
        means = expected[name].pop("mean")
        assert {cut: cutflow[cut] for cut in expected[name]} == expected[name]
        assert result.means[name] == pytest.approx(means, abs=1e-4)
        assert len(read_columns(tmp_path, name)["met"]) == cutflow["selected"]


def test_apply_says_when_the_files_are_not_those_of_the_training(injected, small, inline, tmp_path):
    other = {"jets_met": dataset("data", small_file(tmp_path / "other.root", "data", 3000))}
    for name, fileset, noted in (("same", small, False), ("other", other, True)):
        notes = apply(injected[0], fileset, tmp_path / name, execution=inline).notes
        assert any("not those of the training" in note for note in notes) == noted


def test_apply_refuses_a_control_with_hardly_a_tail(trained, small, inline, tmp_path):
    few = dataset("control", small_file(tmp_path / "few.root", "control", 300), delete="photon")
    with pytest.raises(InputError, match=r"too few control events to test the data.*Add control files"):
        apply(trained[0], small | {"gamma_jets": few}, tmp_path / "out", execution=inline)


def test_a_processors_tail_cut_may_lie_below_the_built_in_cuts(small, inline, tmp_path, caplog):
    config = {"tail_cut": 600, "systematics": {"met_scale": 0.02}, "plots": {"draw": False}}
    result = skim(small, tmp_path, config=config, processor=ROOT / "processors" / "monojet.py", execution=inline)
    assert result.cutflow["jets_met"]["tail"] == result.cutflow["jets_met"]["selected"] > 0
    assert '"systematics" is ignored: monojet.py' in caplog.text
    assert '"selection"' not in caplog.text


@pytest.mark.parametrize(("flow", "share"), [({}, 0.7), ({"fraction": 0.3}, 0.3), ({"min_events": 0}, 0.3)])
def test_a_small_control_gives_the_flow_more_unless_told_otherwise(small, quick, inline, tmp_path, flow, share):
    result = run(small, tmp_path, config=quick | {"flow": quick["flow"] | flow}, execution=inline)
    assert np.mean(read_columns(tmp_path, "gamma_jets")["step"] < 0) == pytest.approx(share, abs=0.02)
    assert load_config(tmp_path / "config.resolved.yaml") == result.config
