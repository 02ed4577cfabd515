"""Whatever values many events share, the flow sees a smooth density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from conrad_coffea.method.flow.sample import prepare_flow
from conrad_coffea.method.points import Points

RNG = np.random.default_rng(1)
M, TAU, SOME = 200 + RNG.exponential(80, 20_000), RNG.beta(5, 3, 20_000), RNG.uniform(size=20_000) < 0.3
FEATURES = {
    "continuous": (TAU, False),
    "finely rounded": (TAU.round(4), False),
    "whole numbers": ((10 * TAU).round(), True),
    "tenths": (TAU.round(1), True),
    "multiples of 25": (25 * (10 * TAU).round(), True),
    "thirds with an offset": ((10 * TAU).round() / 3 + 0.05, True),
    "uneven values": (2 ** (10 * TAU).round() / 7, False),
    "a stand-in": (np.where(SOME, -999, TAU), False),
    "two stand-ins": (np.where(SOME, np.where(TAU > 0.6, -1, 99), TAU), False),
    "a stand-in beside a grid": (np.where(SOME, -999, TAU.round(1)), True),
    "a spike inside": (np.where(SOME, 0.5, TAU), False),
    "saturation": (np.minimum(TAU, 0.7), False),
}


def prepared(x):
    keys = np.random.default_rng(2).integers(2**64, size=len(x), dtype=np.uint64)
    points = Points(M.astype(np.float32), x.astype(np.float32)[:, None], keys, np.ones(len(x)))
    return points, *prepare_flow(points, points)[:2]


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_becomes_normal_and_keeps_its_order(name):
    points, preprocessing, sample = prepared(FEATURES[name][0])
    inputs, (marginal,) = sample.inputs[:, 1], preprocessing.marginals
    assert preprocessing.whole == (FEATURES[name][1],)
    assert stats.kstest(inputs, "norm").statistic < 0.03
    assert np.isfinite(sample.log_jacobian).all() and np.diff(marginal.levels).min() > 0
    assert np.diff(points.x[np.lexsort((points.x[:, 0], inputs)), 0]).min() >= 0


def test_a_model_without_widths_spreads_whole_numbers_as_before():
    points, preprocessing, _ = prepared(FEATURES["whole numbers"][0])
    np.testing.assert_array_equal(replace(preprocessing, widths=(), ties=())(points), preprocessing(points))
