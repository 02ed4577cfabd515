import json
import math

import cabinetry
import numpy as np
import pyhf
import pytest

from conrad_coffea.core.errors import InputError
from conrad_coffea.method.abcd.counting import Counting, evaluate
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.abcd.signals import Signal
from conrad_coffea.method.abcd.workspace import workspace
from tests.refits import lowest_yield

CONTROL = Regions(1000, 5800, 85_000, 560_000)
CASES = {
    "excess": Counting(Regions(1400, 6000, 90_000, 600_000), CONTROL, 0.03),
    "deficit": Counting(Regions(900, 6000, 90_000, 600_000), CONTROL, 0.03),
    "loose": Counting(Regions(10_500, 60_000, 84_000, 540_000), Regions(9000, 58_000, 77_000, 500_000), 0.01),
    "systematics": Counting(Regions(1400, 6000, 90_000, 600_000), CONTROL, 0.03, {"jes": -0.05, "abcd_top": 0.08}),
    "wide systematic": Counting(Regions(300, 600, 90_000, 600_000), None, 0.0, {"jet mass": 0.7, "idle": 0.0}),
    "vast systematic": Counting(Regions(3000, 60, 9000, 60_000), None, 0.0, {"jes": 4.0}),
    "no control": Counting(Regions(140, 600, 90_000, 600_000), None),
    "few in control": Counting(Regions(30, 60, 9000, 60_000), Regions(2.5, 30, 4000, 30_000, (2, 20, 3000, 2e4)), 0.2),
    "none in control": Counting(Regions(30, 60, 9000, 60_000), Regions(0, 20, 3000, 20_000)),
}


@pytest.fixture(autouse=True)
def default_backend():
    yield
    pyhf.set_backend("numpy", "scipy")


def load(counting, signal=None):
    loaded = pyhf.Workspace(json.loads(json.dumps(workspace(counting, signal), allow_nan=False)))
    model = loaded.model()
    return model, loaded.data(model)


@pytest.mark.parametrize("optimizer", ["scipy", "minuit"])
@pytest.mark.parametrize("case", CASES)
def test_pyhf_finds_the_same_prediction_and_significance(case, optimizer):
    pyhf.set_backend("numpy", optimizer)
    counting = CASES[case]
    ours = evaluate(counting)
    model, data = load(counting)
    best, free = pyhf.infer.mle.fit(data, model, return_fitted_val=True)
    _, null = pyhf.infer.mle.fixed_poi_fit(0.0, data, model, return_fitted_val=True)
    excess = best[model.config.poi_index]
    assert counting.data.A - excess == pytest.approx(ours.corrected, abs=0.05 * ours.corrected_error)
    assert math.copysign(math.sqrt(null - free), excess) == pytest.approx(ours.z_local, abs=0.01)


@pytest.mark.parametrize("case", ["excess", "systematics"])
def test_cabinetry_finds_the_same_error_and_significance(case):
    counting = CASES[case]
    ours = evaluate(counting)
    model, data = cabinetry.model_utils.model_and_data(workspace(counting))
    result = cabinetry.fit.fit(model, data)
    index = result.labels.index("mu")
    assert result.bestfit[index] == pytest.approx(1400 - ours.corrected, abs=1)
    assert result.uncertainty[index] == pytest.approx(math.sqrt(1400 + ours.corrected_error**2), rel=0.02)
    assert cabinetry.fit.significance(model, data).observed_significance == pytest.approx(ours.z_local, abs=0.01)


@pytest.mark.parametrize("name", ["3 prong/x", "background"])
def test_a_leaking_signal_is_recovered(name):
    yields = np.array([10, 8, 5, 20])
    signal = Signal(name, Regions(*yields, (0.1, 0, 0, 0)), {"jet mass_up": Regions(11, 8, 4, 20)})
    model, data = load(Counting(Regions(*(40 * yields + [900, 6000, 90_000, 600_000])), None, 0.02), signal)
    assert cabinetry.fit.fit(model, data).bestfit[model.config.poi_index] == pytest.approx(40, abs=0.2)


@pytest.mark.parametrize("signal", [None, Signal("s", Regions(0, 0, 0, 0))])
def test_empty_regions_give_a_valid_workspace(signal):
    model, data = load(Counting(Regions(0, 0, 0, 0), Regions(0, 1, 1, 1)), signal)
    start = model.config.suggested_init()
    assert all(low <= x <= high for x, (low, high) in zip(start, model.config.suggested_bounds(), strict=True))
    assert np.isfinite(model.logpdf(start, data))


def test_a_named_systematic_moves_background_and_signal_together():
    signal = Signal("s", Regions(50, 0, 0, 0, (0, 0, 0, 0)), {"jet mass_up": Regions(60, 0, 0, 0)})
    model, _ = load(Counting(Regions(950, 6000, 90_000, 600_000), None, 0.0, {"jet mass": -0.1}), signal)
    (name,) = (name for name in model.config.par_order if name.startswith("jet_mass"))
    parameters = np.array(model.config.suggested_init())
    parameters[model.config.par_slice(name)] = 1
    assert model.expected_actualdata(parameters) == pytest.approx([900 * math.exp(-0.1) + 60, 6000, 90_000, 600_000])


def test_no_systematic_may_take_the_name_of_another_parameter():
    model, _ = load(CASES["excess"], Signal("s", Regions(50, 0, 0, 0)))
    for name in [*model.config.par_order, "r", "abcd_B"]:
        with pytest.raises(InputError, match=f'"{name}" clashes'):
            workspace(Counting(CASES["excess"].data, None, 0.0, {name: 0.1}))


def prepared(counting, signal, label):
    """As docs/statistics.md prescribes."""
    loaded = pyhf.Workspace(workspace(counting, signal, label=label))
    loaded.get_measurement()["config"]["parameters"][0].update(inits=[1], bounds=[[0, 50]])
    return loaded.rename(channels={name: f"{label}_{name}" for name in loaded.channels})


def test_two_runs_fit_to_their_own_backgrounds_and_one_signal_strength():
    shifts = {"jes": 0.02, "abcd_top": 0.03}
    backgrounds = {"2017": np.array([900, 6000, 90_000, 600_000]), "run 2": np.array([150, 500, 8000, 40_000])}
    yields = {"2017": np.array([100, 80, 50, 200]), "run 2": np.array([40, 30, 100, 500])}
    controls = {"2017": Regions(900, 6000, 90_000, 600_000), "run 2": Regions(300, 1000, 20_000, 100_000)}
    runs = [
        prepared(
            Counting(Regions(*(backgrounds[label] + 3 * yields[label]).tolist()), controls[label], 0.02, shifts),
            Signal("s", Regions(*yields[label]), {"pileup_up": Regions(*1.05 * yields[label])}),
            label,
        )
        for label in backgrounds
    ]
    first, second = (set(run.model().config.par_order) for run in runs)
    assert first & second == {"mu", "jes", "pileup"}

    combined = pyhf.Workspace.combine(*runs, join="outer")
    model = combined.model()
    assert set(model.config.par_order) == first | second
    best = pyhf.infer.mle.fit(combined.data(model), model)
    assert best[model.config.poi_index] == pytest.approx(3, abs=0.02)
    best[model.config.poi_index] = 0
    fitted = dict(zip(model.config.channels, model.expected_actualdata(best), strict=True))
    for label, background in backgrounds.items():
        assert [fitted[f"{label}_{region}"] for region in "ABCD"] == pytest.approx(background, rel=0.005)


def test_undefined_kappa_is_refused():
    with pytest.raises(InputError, match="looser working point"):
        workspace(Counting(Regions(1, 2, 3, 4), Regions(1, 0, 3, 4)))


@pytest.mark.parametrize("down", [None, 0, 0.03, 1, 8, 300])
def test_no_variation_of_a_signal_makes_a_yield_negative(down):
    yields = np.full(4, 1000.0)
    variations = {"veto_up": Regions(*yields * [0, 0.2, 30, 1000])}
    if down is not None:
        variations["veto_down"] = Regions(*yields * down)
    assert lowest_yield(workspace(CASES["excess"], Signal("s", Regions(*yields), variations))) > 0


def test_no_uncertainty_of_the_background_makes_a_yield_negative():
    counting = Counting(CASES["excess"].data, CONTROL, 40.0, {"jes": -4.0})
    assert lowest_yield(workspace(counting, label="run")) > 0
