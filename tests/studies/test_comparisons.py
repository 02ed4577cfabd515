"""The SIC, closure and injection studies, which share one folder and so their trials."""

import json
import math

import numpy as np
import pytest

from conrad_coffea import InputError
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.studies.closure import closure_curve, study_closure
from conrad_coffea.studies.comparison import Sources, open_comparison
from conrad_coffea.studies.injection import crossing, injection_curves, study_injection
from conrad_coffea.studies.sic import Roc, sic_curve, study_sic
from conrad_coffea.studies.trials import SCANNED_FPRS, Yields

INJECTED = 600


@pytest.fixture(scope="module")
def options(tmp_path_factory, example, quick, inline):
    return {
        "datasets": example / "datasets.json",
        "output": tmp_path_factory.mktemp("studies"),
        "config": quick | {"plots": {"draw": True}},
        "seeds": [1],
        "execution": inline,
    }


@pytest.fixture(scope="module")
def sic(options):
    return study_sic(**options, inject=INJECTED)


@pytest.fixture(scope="module")
def closure(options):
    return study_closure(**options, inject=INJECTED)


def comparison_of(options, **changes):
    given = options | changes
    sources = Sources(*map(given.get, Sources._fields))
    return open_comparison("test", sources, given["output"], None, given["seeds"], (), given["execution"])


def yields_of(data, injected, control):
    return Yields([data] * len(SCANNED_FPRS), [injected] * len(SCANNED_FPRS), [], [control] * len(SCANNED_FPRS), 4.0)


def test_sic_of_a_known_roc_stops_with_the_background():
    rates = np.array(SCANNED_FPRS)
    curve = sic_curve([Roc(rates * 5000, 5000, factor * rates**0.25) for factor in (0.5, 0.8, 1.0)])
    assert curve.at_percent == pytest.approx(0.8 * 0.01**-0.25)
    assert curve.largest == pytest.approx(0.8 * 0.002**-0.25)
    assert math.isnan(curve.at_permille)


def test_ratio_and_bands_of_known_yields():
    yields = yields_of(Regions(125, 200, 1000, 10_000), Regions(100, 0, 50, 0), Regions(50, 400, 1000, 10_000))
    plain = closure_curve("paper", "control", 150, [yields])
    assert plain.ratio.median[0] == pytest.approx(20 / 25)
    assert plain.predicted_error[0] == pytest.approx(0.8 * math.sqrt(1 / 200 + 1 / 1000 + 1 / 10_000))
    assert plain.true_error[0] == pytest.approx(0.2)
    assert closure_curve("corrected", "control", 150, [yields]).ratio.median[0] == pytest.approx(1)


def test_significances_of_known_yields():
    yields = yields_of(Regions(125, 250, 1000, 10_000), Regions(100, 0, 125, 0), Regions(1, 1, 1, 1))
    loose, _, overall = injection_curves("default", "control", [9.0], [[yields]])
    assert (loose.injected_significance, loose.significance.median) == ([225 / 30], [100 / 5])
    assert (overall.injected_significance, overall.significance.median) == ([9.0], [4.0])


@pytest.mark.parametrize(("found", "expected"), [([0, 3, 7], 3), ([0, 5, 4], 2), ([0, 1, 4], None), ([6, 7, 8], None)])
def test_crossing(found, expected):
    assert crossing([0, 2, 4], found) == expected


def test_every_classifier_finds_a_large_signal(sic, options):
    assert all(curve.largest > 1.5 for curve in sic.curves.values())
    saved = json.loads((options["output"] / "sic_three_prong.json").read_text())
    assert saved["curves"]["supervised"]["sic"]["median"][0] is None
    assert "set aside" in saved["conditions"]["ideal_template"]
    assert "Supervised" in sic.summary()
    for name in ("sic", "features"):
        assert (options["output"] / "plots" / f"{name}_three_prong.png").is_file()


def test_corrected_prediction_closes_at_a_loose_working_point(closure):
    at = closure.fpr.index(0.1)
    assert len(closure.curves) == 12
    for curve in closure.curves:
        if curve.method == "corrected":
            error = math.hypot(curve.predicted_error[at], curve.true_error[at])
            assert curve.ratio.median[at] == pytest.approx(1, abs=4 * error)
    assert "with κ" in closure.summary()


def test_injection_reuses_the_trials_of_closure(closure, options):
    cache = options["output"] / ".conrad" / "cache"
    before = set(cache.rglob("*.npz"))
    study = study_injection(**options, injections=[INJECTED, 0])
    assert set(cache.rglob("*.npz")) == before
    whole = INJECTED / math.sqrt(study.conditions.tail_background)
    for curve in study.curves:
        share = math.sqrt(0.5) if curve.recipe == "paper" else 1
        assert curve.injected_significance == pytest.approx([0, share * whole], rel=0.12)
        if curve.fpr is None:
            assert curve.significance.median[0] < 3 < curve.significance.median[1]
    assert "z_global" in study.summary()


def test_spelled_out_settings_reach_both_recipes_and_the_preset_neither(options):
    with comparison_of(options, config={"classifier": {"oversample": 2}}, preset="paper") as comparison:
        paper, default = comparison.conditions.recipes.values()
    assert (paper.oversample, paper.leaves, paper.split) == (2, 61, "halves")
    assert (default.oversample, default.leaves, default.split) == (2, 6, "folds")
    assert comparison.snapshots["control"].config.flow.layers == 4


def test_no_event_has_two_uses(options):
    with comparison_of(options) as comparison:
        keys, ideal, mixture = (
            comparison.context.setup.variables.event_hash.keys,
            comparison.snapshots["ideal"],
            comparison.split_signal(1, INJECTED),
        )
    assert not np.isin(keys(ideal.data), keys(ideal.control)).any()
    assert not np.isin(keys(mixture.injected), keys(mixture.spare)).any()
    assert len(keys(mixture.injected)) + len(keys(mixture.spare)) == len(keys(comparison.signal))


def test_a_second_fileset_gives_the_idealised_template(options, example):
    def dataset(file, role):
        return {"files": {str(example / file): "Delphes"}, "metadata": {"role": role}}

    datasets = {
        "data": dataset("jets_met_1.root", "data"),
        "control": dataset("jets_met_2.root", "control"),
        "signal": dataset("three_prong.root", "signal"),
    }
    with comparison_of(options, datasets=datasets, ideal={"other": datasets["control"]}) as comparison:
        ideal, control = comparison.snapshots["ideal"], comparison.snapshots["control"]
        assert len(ideal.data["met"]) == comparison.context.setup.data[0].rows
        np.testing.assert_array_equal(ideal.control["met"], control.control["met"])
    same = {"other": dataset("jets_met_1.root", "control")}
    with pytest.raises(InputError, match="twice"), comparison_of(options, datasets=datasets, ideal=same):
        pass


def test_a_signal_of_several_datasets_is_not_taken_for_its_first(options, example):
    def dataset(file, role, **metadata):
        return {"files": [str(example / file)], "metadata": {"role": role, **metadata}}

    datasets = {
        "data": dataset("jets_met_1.root", "data"),
        "control": dataset("jets_met_2.root", "control"),
        "light": dataset("three_prong.root", "signal", signal_group="both"),
        "heavy": dataset("dibosons_simulated.root", "signal", signal_group="both"),
    }
    with pytest.raises(InputError, match="has the datasets light, heavy"):
        study_sic(**options | {"datasets": datasets, "signal": "both"})


@pytest.mark.parametrize(
    ("change", "message"),
    [({"seeds": []}, "seeds"), ({"seeds": [1, 1]}, "seeds"), ({"inject": -1}, "whole"), ({"inject": 10**6}, "only")],
)
def test_faults(options, change, message):
    with pytest.raises(InputError, match=message):
        study_sic(**options | change)
