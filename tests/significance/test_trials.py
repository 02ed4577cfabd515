import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.significance.candidates.profiles import profiles
from conrad_coffea.significance.candidates.shapes import BOX, BUMP, RIDGE, kernels, log_prior_of_axes
from conrad_coffea.significance.trials import evidence, global_z, log_terms


def p_values(z, prior):
    return stats.norm.sf([global_z(evidence(log_terms(row, np.log(prior)))) for row in z])


def assert_not_too_often(p, levels):
    for level in levels:
        assert stats.binom.sf(np.sum(p <= level) - 1, len(p), level) > 0.003, level


@pytest.mark.parametrize("patterns", [1, 30, 500])
def test_independent_patterns_give_valid_p_values(patterns):
    p = p_values(np.random.default_rng(patterns).standard_normal((3000, patterns)), np.full(patterns, 1 / patterns))
    assert_not_too_often(p, (0.1, 0.01, 0.001))
    assert np.mean(p <= 0.03) > 0.01


@pytest.mark.parametrize("family", [BUMP, BOX])
def test_the_scans_own_shapes_give_valid_p_values(family):
    values = kernels(family).values[1:]
    z = np.random.default_rng(0).standard_normal((3000, values.shape[1])) @ values.T / np.linalg.norm(values, axis=1)
    p = p_values(z, np.exp(kernels(family).log_prior[1:]))
    assert_not_too_often(p, (0.5, 0.3, 0.1, 0.01, 0.001))
    assert np.mean(p <= 0.03) > 0.01


@given(st.floats(-11, 2000), st.floats(0.01, 5))
def test_more_evidence_is_more_significant(first, more):
    assert -3.1 < global_z(first) < global_z(first + more) < 100


def test_one_certain_pattern_loses_only_the_margin():
    assert stats.norm.sf(global_z(evidence(log_terms(np.array([5.0]), 0.0)))) == pytest.approx(
        1.5 * stats.norm.sf(5), rel=1e-3
    )


@pytest.mark.parametrize("features", [1, 2, 3, 5, 20])
def test_the_priors_of_all_shapes_sum_to_one(features):
    total = 0.0
    for family, first in ((BUMP, 1), (BOX, 1), (RIDGE, 0)):
        along = np.exp(kernels(family).log_prior[first:]).sum()
        for axes, log_prior in enumerate(log_prior_of_axes(family, features)):
            total += math.comb(features, axes) * math.exp(log_prior) * along ** (1 if family == RIDGE else axes)
    assert total == pytest.approx(1)


@pytest.mark.parametrize("slices", [1, 2, 7, 18])
def test_the_priors_of_the_profiles_sum_to_one(slices):
    assert np.exp(profiles(slices).log_prior).sum() == pytest.approx(1)
