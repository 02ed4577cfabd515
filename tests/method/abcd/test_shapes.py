import numpy as np
import pytest

from conrad_coffea.method.abcd.agreement import agreement
from conrad_coffea.method.abcd.shapes import per_bin_prediction, thinned_by_score


def test_a_thinned_sample_stands_for_all_at_every_working_point():
    rng = np.random.default_rng(0)
    events = {"score": rng.random(200_000), "weight": rng.uniform(1, 2, 200_000)}
    thinned = thinned_by_score(events, rng.random(200_000), 10_000)
    assert len(thinned["weight"]) == 10_000
    for fpr in (1, 0.1, 0.01, 0.001):
        whole, kept = (table["weight"][table["score"] > 1 - fpr] for table in (events, thinned))
        assert kept.sum() == pytest.approx(whole.sum(), rel=0.05)
    assert len(kept) == len(whole)


def test_each_bin_has_its_own_abcd_and_an_empty_region_the_average():
    b, c, d = np.array([[400.0, 100, 50, 0, 0], [900, 3000, 0, 70, 0], [9000, 10_000, 0, 0, 0]])
    prediction, variance = per_bin_prediction(b, c, d)
    np.testing.assert_allclose(prediction, [40, 30, 50 * c.sum() / d.sum(), 70 * b.sum() / d.sum(), 0], rtol=1e-3)
    assert variance[0] == pytest.approx(40**2 * (1 / 400 + 1 / 900 + 1 / 9000), rel=1e-2)


def test_independent_samples_agree_as_often_as_the_p_value_says():
    rng = np.random.default_rng(0)
    edges = np.array([0, 0.001, 0.01, 0.1, 0.5, 1])
    shares = np.outer(np.diff(edges), [0.6, 0.2, 0.2])
    p = np.array([agreement(rng.poisson(2000 * shares), rng.poisson(20_000 * shares), edges) for _ in range(2000)])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.015)
