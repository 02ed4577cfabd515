import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.method.abcd.regions import (
    Estimate,
    Regions,
    closure_uncertainty,
    contamination,
    kappa,
    non_closure,
    plain_prediction,
)

counts = st.integers(1, 10**6)


def test_prediction_and_kappa_by_hand():
    regions = Regions(20, 100, 400, 4000)
    assert plain_prediction(regions).value == 10
    assert plain_prediction(regions).error == pytest.approx(10 * math.sqrt(1 / 100 + 1 / 400 + 1 / 4000))
    assert kappa(regions).value == pytest.approx(2)
    assert kappa(regions).error == pytest.approx(2 * math.sqrt(1 / 20 + 1 / 100 + 1 / 400 + 1 / 4000))


def test_kappa_error_is_the_spread_over_samples_with_signed_weights():
    rng = np.random.default_rng(1)
    means = np.array([500, 3000, 5000, 30000])
    positive, negative = rng.poisson(means, (2000, 4)), rng.poisson(0.2 * means, (2000, 4))
    estimates = [
        kappa(Regions(*(3.0 * (p - n)), tuple(9.0 * (p + n)))) for p, n in zip(positive, negative, strict=True)
    ]
    assert np.std([e.value for e in estimates]) == pytest.approx(np.mean([e.error for e in estimates]), rel=0.05)


@given(st.integers(0, 1000), counts, counts, counts, st.sampled_from([1e-12, 1e9]))
def test_kappa_ignores_the_scale_of_weights(a, b, c, d, weight):
    values = (a, b, c, d)
    scaled = kappa(Regions(*(weight * n for n in values), tuple(weight**2 * n for n in values)))
    plain = kappa(Regions(*values))
    assert (scaled.value, scaled.error) == pytest.approx((plain.value, plain.error), rel=1e-9, abs=0)


@given(counts, counts, counts, counts)
def test_symmetries(a, b, c, d):
    assert plain_prediction(Regions(a, b, c, d)) == plain_prediction(Regions(a, c, b, d))
    assert kappa(Regions(a, b, c, d)).value * kappa(Regions(b, a, d, c)).value == pytest.approx(1)


def test_empty_regions():
    assert plain_prediction(Regions(1, 2, 3, 0)) is None
    assert plain_prediction(Regions(1, 0, 30, 100)) == Estimate(0, 0.3)
    assert plain_prediction(Regions(1, 0, 0, 100)) == Estimate(0, 0.01)
    assert kappa(Regions(1, 0, 3, 4)) is None
    assert kappa(Regions(1, -1, 3, 4, (1, 1, 3, 4))) is None
    assert kappa(Regions(0, 10, 10, 100)) == Estimate(0, 1)
    assert kappa(Regions(-2, 10, 10, 100, (4, 10, 10, 100))) == Estimate(0, 2)


@pytest.mark.parametrize("arguments", [(math.nan, 1, 1, 1), (-1, 1, 1, 1), (1, 1, 1, 1, (1, math.inf, 1, 1))])
def test_impossible_yields_are_refused(arguments):
    with pytest.raises(ValueError, match="finite"):
        Regions(*arguments)


@given(st.floats(1, 500), st.floats(0, 1), st.floats(0, 3), st.floats(0, 3), st.floats(0.5, 2))
def test_contamination_recovers_a_known_bias(signal, b, c, d, factor):
    data = Regions(factor * 900 + signal, 6000 + b * signal, 90_000 + c * signal, 600_000 + d * signal)
    bias = contamination(data, Regions(7, 7 * b, 7 * c, 7 * d), factor)
    assert bias == pytest.approx(data.B * data.C / data.D / 900 - 1, abs=1e-9)


def test_contamination_without_a_solution():
    assert contamination(Regions(5, 100, 100, 1000), Regions(1, 1, 1, 1)) == 0
    assert contamination(Regions(50, 100, 100, 1000), Regions(0, 1, 1, 1)) is None
    assert contamination(Regions(50, 100, 100, 1000), Regions(1, 20, 0, 0)) is None
    assert contamination(Regions(50, 0, 100, 1000), Regions(1, 1, 1, 1)) is None


def test_an_imprecise_closure_is_an_uncertainty():
    modelled = Regions(10_000, 10_000, 10**6, 10**6)
    assert closure_uncertainty(non_closure(Regions(4, 4, 10**6, 10**6), modelled)) == pytest.approx(1.03, abs=0.01)
    assert closure_uncertainty(non_closure(Regions(13_000, 10_000, 10**6, 10**6), modelled)) == pytest.approx(0.3)
    assert closure_uncertainty(non_closure(Regions(0, 4, 10**6, 10**6), modelled)) == 1
