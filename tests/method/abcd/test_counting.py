import math
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.core.errors import InputError
from conrad_coffea.method.abcd.counting import Counting, evaluate
from conrad_coffea.method.abcd.regions import Regions

counts = st.one_of(st.integers(0, 3), st.integers(0, 10**7))
regions = st.builds(Regions, counts, counts, counts, counts)
DATA = Regions(1100, 6000, 90_000, 600_000)


@pytest.mark.parametrize("table", [[[1100, 6000], [90_000, 600_000]], [[2, 60], [90, 600]], [[4, 0], [90, 600]]])
def test_plain_significance_is_the_g_test(table):
    test = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    expected = math.copysign(math.sqrt(test.statistic), table[0][0] - test.expected_freq[0, 0])
    result = evaluate(Counting(Regions(*table[0], *table[1]), None))
    assert result.z_plain == result.z_local == pytest.approx(expected)


def test_corrected_prediction_by_hand():
    result = evaluate(Counting(DATA, Regions(110, 1000, 10_000, 100_000), 0.05))
    variance = sum(1 / n for n in (6000, 90_000, 600_000, 110, 1000, 10_000, 100_000)) + math.log(1.05) ** 2
    assert (result.predicted, result.kappa, result.corrected) == pytest.approx((900, 1.1, 990))
    assert result.s_over_sqrt_b == pytest.approx(200 / 30)
    assert result.corrected_error == pytest.approx(990 * math.sqrt(variance))
    assert result.z_local == pytest.approx(math.log(1100 / 990) / math.sqrt(variance + 1 / 1100), rel=0.03)
    assert result.note is None


def test_systematics_add_in_quadrature_whatever_their_sign():
    plain, varied = (evaluate(Counting(DATA, None, 0.0, shifts)) for shifts in ({}, {"jes": -0.03, "abcd_top": 0.04}))
    assert (varied.corrected, varied.z_plain) == (plain.corrected, plain.z_plain)
    assert varied.corrected_error == pytest.approx(math.hypot(plain.corrected_error, 0.05 * 900))
    assert varied.z_local < 0.6 * plain.z_local


@given(regions, st.none() | regions, st.sampled_from([0, 0.1, 5]))
def test_every_number_is_finite_or_explained(data, control, non_closure):
    result = evaluate(Counting(data, control, non_closure))
    assert all(math.isfinite(value) for value in astuple(result)[:-1] if value is not None)
    if None in (result.z_local, result.s_over_sqrt_b):
        assert result.note
    if result.z_local is not None:
        assert result.corrected_error > 0
        assert result.z_local * (data.A - result.corrected) >= -1e-6


@given(regions)
def test_tiny_control_weights_change_nothing(control):
    scaled = Regions(*(1e-12 * n for n in control.values), tuple(1e-24 * n for n in control.values))
    assert astuple(evaluate(Counting(DATA, scaled))) == pytest.approx(astuple(evaluate(Counting(DATA, control))))


@given(regions, regions)
def test_non_closure_only_lowers_the_significance(data, control):
    exact, loose = (evaluate(Counting(data, control, size)).z_local for size in (0, 0.2))
    assert exact is None or abs(loose) <= abs(exact) + 1e-6


@pytest.mark.parametrize("in_control", [0.5, 2, 3, 10, 300])
def test_background_is_rarely_significant_even_with_a_small_control(in_control):
    rng = np.random.default_rng(2)
    means = np.array([1.3, 60, 1000, 60_000])
    data, control = rng.poisson(30 * means, (3000, 4)), rng.poisson(in_control * means, (3000, 4))
    z = np.array([evaluate(Counting(Regions(*d), Regions(*c))).z_local for d, c in zip(data, control, strict=True)])
    # The asymptotic formula is at its worst where an empty control A is a 2σ fluctuation.
    assert np.mean(z > 2) < (3.5 if in_control == 2 else 1.7) * stats.norm.sf(2)
    assert np.mean(z > 3) < 3 * stats.norm.sf(3)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="weighted"):
        Counting(Regions(1e-12, 2e-12, 3e-12, 4e-12, (1e-24, 2e-24, 3e-24, 4e-24)), None)
    with pytest.raises(ValueError, match="non-closure"):
        Counting(DATA, None, -0.1)
    with pytest.raises(ValueError, match="jes"):
        Counting(DATA, None, 0.0, {"jes": math.nan})
    with pytest.raises(ValueError, match="variance"):
        Counting(DATA, Regions(1, 1, 1, 1, (0, 0, 0, 0)))
    assert evaluate(Counting(Regions(*DATA.values, DATA.values), None)) == evaluate(Counting(DATA, None))
