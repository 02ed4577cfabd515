"""The test on two tables, and what a verdict says of the events that went into it."""

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from conrad_coffea import InputError, global_test, run
from tests.analyses import CONFIG, background, resonance, table


@pytest.fixture(scope="module")
def data():
    return pd.concat([background(1, 6000), resonance(3, 90)], ignore_index=True)


@pytest.fixture(scope="module")
def control():
    return background(2, 6000)


@pytest.fixture(scope="module")
def outcome(data, control):
    return global_test(data, control, config=CONFIG)


def test_it_gives_what_a_run_with_any_seed_quotes(outcome, data, control, quick, inline, tmp_path):
    datasets = {"data": table("data", data), "control": table("control", control)}
    result = run(datasets, tmp_path, config=quick | CONFIG, seed=7, execution=inline)
    assert outcome.z_global == result.z_global > 5
    assert (outcome.z_stat, outcome.excesses, outcome.verdict) == (result.z_stat, result.excesses, result.verdict)
    assert outcome.checks == [check for check in result.checks if check.name != "independence"]


@pytest.mark.parametrize(
    "convert", [pa.table, lambda frame: dict(frame.items()), lambda frame: ak.Array(dict(frame.items()))]
)
def test_it_takes_every_kind_of_table_in_any_order(convert, outcome, data, control):
    shuffled = data.sample(frac=1, random_state=0, ignore_index=True)
    assert global_test(convert(shuffled), convert(control), config=CONFIG).z_global == outcome.z_global


def test_a_missing_column_is_named(data, control):
    with pytest.raises(InputError, match='no column "tau"'):
        global_test(data.drop(columns="tau"), control, config=CONFIG)


@pytest.mark.parametrize("factor", [1, -1000])
def test_two_identical_features_are_named_as_the_cause(factor, data, control):
    data, control = (frame.assign(copy=factor * frame.tau) for frame in (data, control))
    with pytest.raises(InputError, match='"tau" and "copy" are identical'):
        global_test(data, control, config={"features": ["mass", "tau", "copy"]})


def test_the_verdict_says_when_undefined_features_drop_many_events(outcome, data, control):
    data, control = (frame.assign(tau=frame.tau.where(np.arange(len(frame)) % 4 > 0)) for frame in (data, control))
    verdict = global_test(data, control, config=CONFIG).verdict
    assert "25% of data" in verdict
    assert "To keep them" in verdict
    assert "undefined" not in outcome.verdict
