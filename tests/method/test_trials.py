import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.method.binning import Binning
from conrad_coffea.method.scan.family import Family
from conrad_coffea.method.scan.trials import evidence, global_z, log_terms


def family(features=1, cells=60, slices=10):
    edges = np.arange(float(slices))
    binning = Binning(0.0, edges, edges, (np.arange(cells - 1.0),) * features)
    return Family(binning, binning.tail_slices)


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


def test_the_scans_own_shapes_give_valid_p_values():
    curves = family().curves(0)
    noise = np.random.default_rng(0).standard_normal((3000, curves.values.shape[1]))
    p = p_values(noise @ curves.values.T / np.linalg.norm(curves.values, axis=1), np.exp(curves.log_priors))
    assert_not_too_often(p, (0.5, 0.3, 0.1, 0.01, 0.001))
    assert np.mean(p <= 0.03) > 0.01


@given(st.floats(-11, 2000), st.floats(0.01, 5))
def test_more_evidence_is_more_significant(first, more):
    assert -3.1 < global_z(first) < global_z(first + more) < 100


def test_one_certain_pattern_loses_only_the_margin():
    assert stats.norm.sf(global_z(evidence(log_terms(np.array([5.0]), 0.0)))) == pytest.approx(
        1.5 * stats.norm.sf(5), rel=1e-3
    )


@given(st.integers(1, 30), st.integers(1, 90), st.integers(1, 30))
def test_the_priors_of_all_candidates_sum_to_one(features, cells, slices):
    candidates = family(features, cells, slices)
    along_one = np.exp(candidates.curves(0).log_priors).sum()
    by_count = [
        math.comb(features, count) * math.exp(candidates.log_prior_of_features(count)) * along_one**count
        for count in range(features + 1)
    ]
    assert sum(by_count) * np.exp(candidates.profiles.log_priors).sum() == pytest.approx(1)
    assert len(candidates.curves(0).coarse)
