"""The search for the amount of signal that gives 5σ and 3σ, against known curves."""

import math

import numpy as np
import pytest

from conrad_coffea.significance.sensitivity import reach

AMOUNTS = np.geomspace(3, 10_000, 60)


def needed(monkeypatch, truth):
    searches = []
    monkeypatch.setattr(reach, "median_z", lambda _, __, amount: searches.append(amount) or truth(amount))
    return reach.events_needed([], [], reach.Curve(AMOUNTS, np.sqrt(AMOUNTS) / 2)), len(searches)


@pytest.mark.parametrize(("factor", "count"), [(1.2, 1), (3, 2), (0.2, 2)])
def test_an_estimate_of_the_right_shape_takes_few_searches(monkeypatch, factor, count):
    found, searches = needed(monkeypatch, lambda amount: math.sqrt(amount * factor) / 2)
    assert found == pytest.approx([100 / factor, 36 / factor], rel=0.02)
    assert searches == count


def test_a_significance_that_saturates_is_searched_at_both_levels(monkeypatch):
    found, _ = needed(monkeypatch, lambda amount: math.log(amount) - 2)
    assert np.log(found) - 2 == pytest.approx([5, 3], abs=0.7)


def test_a_signal_that_never_gets_there_is_out_of_reach(monkeypatch):
    (five, three), _ = needed(monkeypatch, lambda amount: min(math.sqrt(amount) / 2, 4))
    assert five is None
    assert math.sqrt(three) / 2 == pytest.approx(3, abs=0.7)
