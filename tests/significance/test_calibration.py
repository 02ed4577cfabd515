import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.significance.calibration import evidence, global_z, log_terms, skew_corrected
from conrad_coffea.significance.patterns import Products, Ridges, tail_profiles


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


def test_the_scans_own_patterns_give_valid_p_values():
    family, rng = Products("u", 2), np.random.default_rng(0)
    noise = rng.standard_normal((3000, 42**2), np.float32)
    z = family.smooth(noise) / np.sqrt(family.smooth(np.ones((1, 42**2), np.float32), 2))
    p = p_values(z, family.prior)
    assert_not_too_often(p, (0.5, 0.3, 0.1, 0.01, 0.001))
    assert np.mean(p <= 0.03) > 0.01


@pytest.mark.parametrize(("events", "chance"), [(20, 0.1), (40, 0.3), (200, 0.02), (3000, 0.01), (100, 0.5)])
def test_local_significances_follow_the_binomial_tail(events, chance):
    seen = np.arange(round(events * chance) + 2, events)
    exact = stats.norm.isf(stats.binom.sf(seen, events, chance) + stats.binom.pmf(seen, events, chance) / 2)
    found = skew_corrected(seen - events * chance, events * chance * (1 - chance), 1 - 2 * chance)
    rows = (exact > 2) & (exact < 7)
    assert rows.sum() > 5
    assert np.all(found[rows] < exact[rows] + 0.02)
    assert np.all(found[rows] > 0.85 * exact[rows])


@given(st.floats(-11, 2000), st.floats(0.01, 5))
def test_more_evidence_is_more_significant(first, more):
    assert -3.1 < global_z(first) < global_z(first + more) < 100


def test_one_certain_pattern_loses_only_the_margin():
    assert stats.norm.sf(global_z(evidence(log_terms(np.array([5.0]), 0.0)))) == pytest.approx(
        1.5 * stats.norm.sf(5), rel=1e-3
    )


@pytest.mark.parametrize(
    "prior", [Products("u", 3).prior, Products("z", 1).prior, Ridges(2, (0, 1)).prior, tail_profiles(np.ones(6))[1]]
)
def test_priors_sum_to_one(prior):
    assert prior.sum(dtype=float) == pytest.approx(1)
