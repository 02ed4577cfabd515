"""Drifts that are not small, of densities that are not smooth."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.significance import building
from conrad_coffea.significance.misses import KNOTS, SIZES, measure_miss, miss_at
from conrad_coffea.significance.tilts import measure_tilts
from tests.synthetic import CUT, events, global_test


def test_a_shifted_normal_is_missed_only_where_the_model_is_wrong():
    before = np.random.default_rng(0).standard_normal(400_000)
    weights, inner = np.ones(len(before)), np.abs(KNOTS) < 2.5
    np.testing.assert_allclose(measure_miss(before, before + 0.2, weights, 0.2 * before)[inner], 0, atol=0.02)
    unmodelled = measure_miss(before, before + 0.2, weights, 0 * before)
    np.testing.assert_allclose(unmodelled[inner], 0.2 * KNOTS[inner] - 0.02, atol=0.03)


@pytest.mark.parametrize("size", [-0.2, -0.05, 0, 0.01, 0.09])
def test_a_miss_in_proportion_to_the_drift_stays_so_at_any_size(size):
    np.testing.assert_allclose(miss_at(np.outer(SIZES, KNOTS), size), size * KNOTS, atol=1e-12)


def test_a_process_responds_by_its_own_shape():
    """A Laplace density around 10 changes by 10·sign(x − 10) for a scale of one, where a normal one would be linear."""
    x = np.random.default_rng(0).laplace(10, 1, (400_000, 1))
    (_, tilt), *_ = measure_tilts(0, x, lambda x: x)
    places = np.array([[7.0], [8.5], [11.5], [13.0]])
    np.testing.assert_allclose(tilt(places), [-8, -9.5, 10.5, 12], atol=1.5)


def test_a_drift_of_a_shoulder_is_no_discovery(monkeypatch):
    rng = np.random.default_rng(0)

    def with_shoulder(points, drift):
        tau = rng.uniform(0.45, 0.7, len(points)) + rng.normal(0, 0.02, len(points))
        return replace(points, x=np.stack([points.x[:, 0], tau * (1 + drift * (points.m > CUT))], 1, dtype=np.float32))

    test = global_test(with_shoulder(events(rng, 60_000), 0.02), with_shoulder(events(rng, 60_000), 0))
    assert test.scan().z < 2.5
    monkeypatch.setattr(building, "remainders", lambda *_: [])
    assert test.scan().z > 4
