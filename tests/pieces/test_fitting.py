"""Stages that are fitted to tables, and called on tables."""

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from coffea.processor import column_accumulator

from conrad_coffea import AnomalyStage, InputError, LatentStage, run
from tests.analyses import table
from tests.searches import read_columns

ADDED = ["z_0", "z_1", "score", "fold"]


def arrays(frame):
    return {name: column.to_numpy() for name, column in frame.items()}


KINDS = {
    "pandas": lambda frame: frame.set_index(frame.index[::-1]),
    "polars": lambda frame: pytest.importorskip("polars").DataFrame(arrays(frame)),
    "arrow": lambda frame: pa.table(arrays(frame)),
    "batch": lambda frame: pa.record_batch(arrays(frame)),
    "dict": arrays,
    "awkward": lambda frame: ak.Array(arrays(frame)),
}


@pytest.fixture(scope="module")
def flow(control_frame, frame_config):
    return LatentStage.fit(control_frame, config=frame_config, seed=3)


def test_the_pieces_give_what_a_run_gives(fitted, flow, data_frame, control_frame, frame_config, inline, tmp_path):
    datasets = {"data": table("data", data_frame), "control": table("control", control_frame)}
    result = run(datasets, tmp_path, config=frame_config, seed=3, execution=inline)
    stored, scored = read_columns(tmp_path, "data"), fitted(data_frame)
    for name in ADDED:
        np.testing.assert_array_equal(scored[name], stored[name])
    np.testing.assert_array_equal(flow(data_frame).z_1, stored["z_1"])

    regions = fitted.regions(scored)
    for stage in (fitted, AnomalyStage.load(tmp_path)):
        for validation, points in ((False, result.working_points), (True, result.validation_points)):
            for point in points:
                found = stage.predict(regions, point.fpr, validation=validation)
                assert (found.observed, found.note) == (point.A, None)
                assert (found.expected, found.error, found.z_local, found.kappa) == pytest.approx(
                    (point.corrected, point.corrected_error, point.z_local, point.kappa)
                )
    with pytest.raises(InputError, match="holds a run's models"):
        fitted.save(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_table_gives_its_own_kind(kind, fitted, flow, data_frame, control_frame, frame_config):
    given, expected = KINDS[kind](data_frame), fitted(data_frame)
    scored = fitted(fitted(given))
    assert type(scored) is type(given)
    for name in ["jets", *ADDED]:
        np.testing.assert_array_equal(np.asarray(scored[name]), expected[name])
    assert fitted.regions(scored) == fitted.regions(expected)
    with pytest.raises(InputError, match='needs the column "score"'):
        fitted.regions(given)
    assert fitted.regions(fitted(KINDS[kind](data_frame[:0]))).sum().value == 0

    own_flow = LatentStage.fit(KINDS[kind](control_frame), config=frame_config, seed=3)
    np.testing.assert_array_equal(np.asarray(own_flow(given)["z_0"]), expected.z_0)


@pytest.mark.parametrize(("data_kind", "control_kind"), [("polars", "arrow"), ("awkward", "dict")])
def test_other_kinds_of_table_give_the_same_fit(
    data_kind, control_kind, fitted, data_frame, control_frame, frame_config
):
    data = KINDS[data_kind](data_frame)
    control = KINDS[control_kind](control_frame)
    stage = AnomalyStage.fit(data, control, config=frame_config, seed=3)
    assert stage.predict(stage.regions(stage(data)), 0.15) == fitted.predict(fitted.regions(fitted(data_frame)), 0.15)


def test_accumulators_stay_accumulators(fitted, data_frame):
    scored = fitted({name: column_accumulator(column) for name, column in arrays(data_frame[:5]).items()})
    assert len((scored["score"] + scored["score"]).value) == 10


def test_a_saved_stage_is_the_same(fitted, flow, data_frame, tmp_path):
    fitted.save(tmp_path / "new" / "model")
    loaded = AnomalyStage.load(tmp_path / "new" / "model")
    pd.testing.assert_frame_equal(loaded(data_frame), fitted(data_frame))
    regions = fitted.regions(fitted(data_frame))
    assert loaded.predict(regions, 0.15) == fitted.predict(regions, 0.15)

    flow.save(tmp_path / "flow")
    pd.testing.assert_frame_equal(LatentStage.load(tmp_path / "flow")(data_frame), flow(data_frame))
    with pytest.raises(InputError, match="a flow without trees"):
        AnomalyStage.load(tmp_path / "flow")


def test_coarse_values_are_told_apart_by_event_numbers(control_frame, frame_config):
    coarse = control_frame.round({"met": -1, "mass": -1, "tau": 1})
    with pytest.raises(InputError, match=r"have the same met, mass, tau as another.*event_number"):
        LatentStage.fit(coarse, config=frame_config)
    numbered = coarse.assign(event=coarse.index)
    flow = LatentStage.fit(numbered, config=frame_config)
    assert flow(numbered).z_1.std() == pytest.approx(1, abs=0.1)
    with pytest.raises(InputError, match='needs the column "event_number"'):
        flow(coarse)

    few_ties = control_frame.round({"met": 0, "mass": 0, "tau": 2})
    assert few_ties.duplicated().mean() > 0.002
    assert LatentStage.fit(few_ties, config=frame_config)(control_frame).z_1.notna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.to_numpy(), "ndarray, which is no table"),
        (lambda frame: frame.mass, "Series, which is no table"),
        (lambda frame: None, "NoneType, which is no table"),
        (lambda frame: ak.Array(frame.mass.to_numpy()), "without fields"),
        (lambda frame: frame.rename(columns={"mass": "Mass"}), 'column "mass".*Did you mean "Mass"'),
        (lambda frame: frame.assign(tau="high"), 'column "tau"'),
        (lambda frame: arrays(frame) | {"tau": np.ones(3)}, "lengths differ"),
    ],
)
def test_a_wrong_table_is_named(change, message, fitted, data_frame, control_frame, frame_config):
    calls = [
        fitted,
        lambda wrong: LatentStage.fit(wrong, config=frame_config),
        lambda wrong: AnomalyStage.fit(wrong, control_frame, config=frame_config),
        lambda wrong: AnomalyStage.fit(control_frame, wrong, config=frame_config),
    ]
    for call in calls:
        with pytest.raises(InputError, match=message):
            call(change(data_frame))


@pytest.mark.parametrize("rows", [0, 1, 100])
def test_too_few_events_are_named(rows, data_frame, control_frame, frame_config):
    with pytest.raises(InputError, match=r"too few data events|no events are left"):
        AnomalyStage.fit(data_frame[:rows], control_frame, config=frame_config)
    with pytest.raises(InputError, match=r"too few control events|no events are left"):
        LatentStage.fit(control_frame[:rows], config=frame_config)
