"""ABCD with κ on the user's own histograms."""

import awkward as ak
import hist
import mplhep
import numpy as np
import pandas as pd
import pytest
import uproot
from coffea.nanoevents import BaseSchema
from coffea.processor import DaskExecutor, ProcessorABC, Runner
from matplotlib.figure import Figure
from scipy.stats import chi2

from conrad_coffea import AnomalyStage, InputError
from tests.analyses import background, resonance
from tests.execution.sites import local_client
from tests.searches import ROOT

AXES = {
    "mass": hist.axis.Regular(8, 0, 400, name="mass"),
    "met": hist.axis.Regular(8, 1000, 1800, name="met"),
    "jets": hist.axis.Integer(0, 6, name="jets"),
    "recoil": hist.axis.Regular(8, 1000, 1800, name="recoil"),
}


def predicted(stage, frame, fpr=0.15, axes=(), **options):
    return stage.predict(stage.regions(stage(frame), axes=axes), fpr, **options)


@pytest.fixture(scope="module")
def fresh():
    rng = np.random.default_rng(0)
    frame = background(11, 100_000)
    return frame.assign(jets=rng.poisson(frame.met / 400), recoil=frame.met + rng.normal(0, 30, len(frame)))


@pytest.mark.parametrize("name", AXES)
def test_the_shape_is_that_of_new_background_events(name, fitted, fresh):
    point = predicted(fitted, fresh, axes=[AXES[name]])
    assert point.shape.sum(flow=True).value == pytest.approx(point.expected)
    assert point.expected == predicted(fitted, fresh).expected
    assert (point.note is None) == (name in ("mass", "met"))

    scored = fitted(fresh)
    in_a = hist.Hist(AXES[name]).fill(scored[name][(scored.score > 0.85) & (scored.met > 1000)])
    np.testing.assert_array_equal(point.observed_shape.values(flow=True), in_a.values(flow=True))
    # The error of the total is common to all bins, and says nothing about the shape.
    expected = point.shape.values() * point.observed / point.expected
    variances = expected + point.shape.variances() - (point.shape.values() * point.error / point.expected) ** 2
    is_filled = expected > 5
    squared_pulls = (in_a.values() - expected)[is_filled] ** 2 / variances[is_filled]
    assert is_filled.sum() >= 4
    assert chi2.sf(squared_pulls.sum(), is_filled.sum()) > 1e-3
    assert mplhep.histplot(point.shape, ax=Figure().subplots(), flow="none")


def test_several_axes_and_categories(fitted, data_frame):
    eras = hist.axis.StrCategory([], name="era", growth=True)
    frame = data_frame.assign(era=np.where(data_frame.event % 4, "B", "C"))
    shape = predicted(fitted, frame, axes=[eras, AXES["jets"]]).shape.project("era")
    assert shape["B"].value / shape["C"].value == pytest.approx(3, rel=0.3)
    both = predicted(fitted, frame, axes=[AXES["mass"], AXES["met"]]).shape
    mass = predicted(fitted, frame, axes=[AXES["mass"]]).shape
    np.testing.assert_allclose(both.project("mass").values(), mass.values())


def test_kappa_is_said_not_to_apply_after_another_selection(fitted, data_frame, fresh, caplog):
    scored = fitted(data_frame)
    for selected in (data_frame[data_frame.mass > 100], data_frame[data_frame.met > 750]):
        point = predicted(fitted, selected)
        assert point.z_local is None
        assert "κ does not apply" in point.note
        assert "κ does not apply" in caplog.text
    caplog.clear()
    in_a = data_frame[(scored.score > 0.99) & (scored.met > 1000)]
    for frame in (data_frame[::3], fresh, fresh[:500], pd.concat([data_frame, resonance(5, 100), *[in_a] * 20])):
        assert predicted(fitted, frame).z_local is not None
    assert not caplog.text


def test_only_a_common_weight_is_taken(fitted, data_frame):
    assert predicted(fitted, data_frame.assign(weight=1e-12)) == predicted(fitted, data_frame)
    with pytest.raises(InputError, match="weighted"):
        predicted(fitted, data_frame.assign(weight=data_frame.tau))


def test_no_events_give_no_prediction(fitted, data_frame):
    point = predicted(fitted, data_frame[:0], axes=[AXES["mass"]])
    assert (point.observed, point.expected, point.z_local, point.shape) == (0, None, None, None)
    assert "D is empty" in point.note


def test_faults_are_named(fitted, data_frame):
    scored = fitted(data_frame)
    with pytest.raises(InputError, match=r"no κ at an FPR of 0\.07.*working_points"):
        fitted.predict(fitted.regions(scored, [0.07]), 0.07)
    with pytest.raises(InputError, match="not a DataFrame"):
        fitted.predict(scored, 0.01)
    with pytest.raises(InputError, match="first two must be fpr and zone"):
        fitted.predict(hist.Hist(AXES["mass"]), 0.01)
    with pytest.raises(InputError, match="must reach from 0 to 1"):
        fitted.predict(fitted.regions(scored)[:0.5j, :], 0.01)
    with pytest.raises(InputError, match="must be a list of axes"):
        fitted.regions(scored, axes=["mass"])
    with pytest.raises(InputError, match="needs the name of its column"):
        fitted.regions(scored, axes=[hist.axis.Regular(3, 0, 1)])
    with pytest.raises(InputError, match='needs the column "recoil"'):
        fitted.regions(scored, axes=[AXES["recoil"]])
    with pytest.raises(InputError, match="stored no κ"):
        AnomalyStage.load(ROOT / "tests/data/format2").predict(fitted.regions(scored), 0.01)


def test_under_a_runner_on_a_dask_cluster(fitted, data_frame, tmp_path):
    axis = AXES["mass"]

    class Analysis(ProcessorABC):
        def process(self, events):
            regions = fitted.regions(fitted(events), axes=[axis])
            if events.metadata["entrystart"] == 0:
                fitted(ak.Array({"met": events.met, "mass": events.mass * 1.01, "tau": events.tau}))
            return {"regions": regions, "observed": fitted.predict(regions, 0.15).observed}

        def postprocess(self, accumulator):
            return accumulator

    with uproot.recreate(tmp_path / "data.root") as file:
        file.mktree("Events", data_frame.dtypes.to_dict()).extend(dict(data_frame.items()))
    with local_client(n_workers=1, threads_per_worker=1) as client:
        runner = Runner(DaskExecutor(client=client, status=False), schema=BaseSchema, chunksize=2000, metadata_cache={})
        with pytest.warns(UserWarning, match="changed values"):
            output = runner({"data": {"files": {str(tmp_path / "data.root"): "Events"}}}, Analysis())
    point = fitted.predict(output["regions"], 0.15)
    assert point == predicted(fitted, data_frame, axes=[axis])
    assert point.observed == output["observed"]
