"""The search for the amount of signal that gives 5σ and 3σ, against known curves."""

import math

import numpy as np
import pytest

from conrad_coffea.method.sensitivity import reach

AMOUNTS = np.geomspace(3, 10_000, 60)


def needed(truth):
    searches = []

    def search(amount):
        searches.append(amount)
        return truth(amount)

    return reach.events_needed(search, reach.Curve(AMOUNTS, np.sqrt(AMOUNTS) / 2), (5, 3)), len(searches)


@pytest.mark.parametrize(("factor", "count"), [(1.2, 2), (3, 3), (0.2, 3)])
def test_an_estimate_of_the_right_shape_takes_few_searches(factor, count):
    found, searches = needed(lambda amount: math.sqrt(amount * factor) / 2)
    assert found == pytest.approx([100 / factor, 36 / factor], rel=0.02)
    assert searches == count


def test_a_significance_that_saturates_is_searched_at_both_levels():
    found, _ = needed(lambda amount: math.log(amount) - 2)
    assert np.log(found) - 2 == pytest.approx([5, 3], abs=0.7)


def test_a_signal_that_never_gets_there_is_out_of_reach():
    (five, three), _ = needed(lambda amount: min(math.sqrt(amount) / 2, 4))
    assert five is None
    assert math.sqrt(three) / 2 == pytest.approx(3, abs=0.7)
