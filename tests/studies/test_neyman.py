"""The limit's arithmetic, on a search of one signal pattern and many others, whose every distribution is known."""

import math

import numpy as np
import pytest

from conrad_coffea.significance.trials import evidence, log_terms
from conrad_coffea.studies.neyman import Belt

AMOUNTS = np.array([1.5, 3, 4.5, 6, 7.5, 9])
"""In standard errors of the signal's pattern."""


def experiment(rng, amounts):
    z = rng.standard_normal(200)
    return [evidence(log_terms(z + amount * (np.arange(200) == 0), np.log(1 / 200))) for amount in amounts]


def belt(rng, amounts=AMOUNTS, toys=40):
    rows = np.array([experiment(rng, [0, *amounts]) for _ in range(toys)])
    return Belt(amounts, rows[:, 1:], np.append(rows[:, 0], [experiment(rng, [0])[0] for _ in range(60)]))


@pytest.mark.parametrize("truth", [3, 4, 6])
def test_the_limit_covers_the_truth(truth):
    rng = np.random.default_rng(truth)
    limits = [
        one.limits(experiment(rng, [truth])[0]).observed for one in (belt(rng) for _ in range(10)) for _ in range(40)
    ]
    assert np.mean(np.array(limits) >= truth) >= 0.95 - 2 * math.sqrt(0.95 * 0.05 / len(limits))
    assert np.median(limits) == pytest.approx(truth + 1.645, abs=0.8)


def test_a_deficit_excludes_no_more_than_the_search_could_see():
    found = belt(np.random.default_rng(0)).limits(-12.0)
    assert found.observed == found.expected[0] > 1.96
    assert list(found.expected) == sorted(found.expected)


def test_injections_that_are_all_too_small_exclude_nothing():
    assert belt(np.random.default_rng(0), np.array([0.1, 0.2])).limits(10.0).observed == math.inf
