"""Training events that come back with changed values keep their folds, or there is a warning."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from conrad_coffea import AnomalyStage
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import UNNUMBERED, are_numbered
from conrad_coffea.method.trees.classifier import folds_of
from conrad_coffea.method.trees.landmarks import Landmarks
from tests.analyses import background, resonance
from tests.searches import read_columns

WARNING = "trained on, with changed values"


@pytest.mark.parametrize("factor", [1.0001, 1.01])
@pytest.mark.parametrize("column", ["mass", "met"])
def test_folds_follow_the_event_numbers(column, factor, fitted, data_frame, caplog):
    changed = data_frame.assign(**{column: data_frame[column] * factor})
    np.testing.assert_array_equal(fitted(changed).fold, fitted(data_frame).fold)
    assert not caplog.text
    for without_numbers in (changed.drop(columns="event"), changed.assign(event=changed.event + 1)[:200]):
        caplog.clear()
        fitted(without_numbers)
        assert WARNING in caplog.text


def test_unchanged_events_keep_their_scores_without_their_numbers(fitted, data_frame):
    for renumbered in (data_frame.drop(columns="event"), data_frame.assign(event=data_frame.event + 1)):
        np.testing.assert_array_equal(fitted(renumbered).score, fitted(data_frame).score)


@pytest.mark.parametrize("factor", [1.0001, 1.01])
def test_a_model_without_numbers_warns(factor, trained, caplog):
    stage = AnomalyStage.load(trained[0])
    for name in ("jets_met", "gamma_jets"):
        stage(read_columns(trained[0], name))
    assert not caplog.text
    data = pd.DataFrame(read_columns(trained[0], "jets_met"))
    stage(data.assign(mass=data.mass * factor)[:300])
    assert WARNING in caplog.text


def test_other_events_give_no_warning(fitted, control_frame, caplog):
    for frame in (control_frame, background(7, 50_000), resonance(8, 5000)):
        fitted(frame)
    assert not caplog.text


def test_a_placeholder_is_no_event_number():
    numbers, absent = np.arange(5000), np.full(5000, UNNUMBERED)
    assert are_numbered(numbers % 1000, absent)
    assert not any(are_numbered(*pair) for pair in [(absent, numbers), (numbers * 0, numbers), (numbers, numbers * 0)])


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(st.sampled_from([400, 3000]), st.sampled_from([0, 1, 30, 5000])),
    features=st.sampled_from([1, 3, 10]),
    width=st.sampled_from([1, 0.01, 0.5, 2]),
    step=st.sampled_from([1e-9, 0.1, 1]),
)
def test_independent_events_are_no_copies(seed, sizes, features, width, step):
    """Whatever their number and their shape, also with rounded features."""
    rng = np.random.default_rng(seed)

    def draw(count, scale):
        x = np.round(scale * rng.standard_normal((count, features)) / step).astype(np.float32)
        return Points(rng.exponential(1, count), x, rng.integers(2**64, size=count, dtype=np.uint64), np.ones(count))

    new = draw(sizes[1], width)
    assert not Landmarks.of(draw(sizes[0], 1), 5).have_strayed(new, folds_of(new, 5))
