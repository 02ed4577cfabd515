"""What the scan finds, and what it says of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from conrad_coffea.significance.building import build_background
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.fit import fit
from conrad_coffea.significance.scan import above, scan
from conrad_coffea.significance.slicing import TAIL
from tests.synthetic import events, global_test, joined, signal


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_resonance_is_found_counted_and_placed(rng):
    outcome = global_test(joined(events(rng, 40_000), signal(rng, 200)), events(rng, 40_000)).run()
    (excess,) = outcome.excesses
    assert 7 < outcome.scan.z <= outcome.z_stat + 0.3
    assert excess.events == pytest.approx(200, abs=2.5 * excess.error)
    assert excess.error < 35
    assert excess.location["mass"].peak == pytest.approx(250, abs=15)
    assert excess.location["tau"].low < 0.45 < excess.location["tau"].high
    assert 1050 < excess.location["met"].peak < 1400
    assert all(check.passed for check in outcome.checks)


def test_two_lumps_are_told_apart(rng):
    data = joined(events(rng, 40_000), signal(rng, 300), signal(rng, 200, mass=60, tau=0.75))
    excesses = global_test(data, events(rng, 40_000)).run().excesses
    assert sorted(one.location["mass"].peak for one in excesses[:2]) == pytest.approx([60, 250], rel=0.1)


def test_a_ridge_off_the_axes_is_found_as_one(rng):
    ridge, along = signal(rng, 450, features=3), rng.uniform(-0.12, 0.12, 450)
    ridge.x[:] = np.column_stack([events(rng, 450).x[:, 0] * 1.4, 0.6 + along, 0.62 - along + rng.normal(0, 0.01, 450)])
    found = global_test(joined(events(rng, 40_000, 3), ridge), events(rng, 40_000, 3)).scan()
    assert found.z > 4
    assert np.count_nonzero(found.best.bump.shape[0, 1:]) == 2


def test_a_lump_is_found_among_features_of_noise(rng):
    found = global_test(joined(events(rng, 20_000, 7), signal(rng, 150, features=7)), events(rng, 20_000, 7)).scan()
    assert found.z > 5
    assert {0, 1} <= set(found.best.bump.axes)


def test_the_local_significance_is_that_of_a_plain_regression(rng):
    """The score test of the best pattern, from the whole design matrix and without cells."""
    test = global_test(joined(events(rng, 20_000), signal(rng, 70)), events(rng, 20_000))
    model = build_background(test.settings, test.reference, test.events, test.cuts)
    null = fit(model.design, model.free + model.systematics, len(model.design.slicing))
    best = scan(null, above(null, TAIL)).best
    columns = np.concatenate([block @ null.jacobian[index] for index, _, block in model.design.blocks(null.slices)])
    pattern = best.bump(test.events)
    columns = np.column_stack([columns, pattern, pattern * best.profile[model.design.slices(null.slices)]])
    curvature = (columns.T * null.information) @ columns + np.diag([*np.ones(len(null.theta)), 0, 0])
    row = np.linalg.inv(curvature)[-1]
    expected = row @ (columns.T @ null.residuals - np.append(null.theta, [0, 0])) / np.sqrt(row[-1])
    assert best.z_local == pytest.approx(expected, rel=0.06)


def test_the_order_of_the_events_changes_nothing(rng):
    test = global_test(events(rng, 5000), events(rng, 5000))
    parts = [test.events[rows] for rows in np.array_split(rng.permutation(len(test.events)), 3)]
    assert replace(test, events=Pooled.join(parts)).scan().evidence == test.scan().evidence


def whole_numbers(points, rng):
    points.x[:, 1] = rng.poisson(0.05, len(points))
    return points


@pytest.mark.parametrize("kind", ["small data", "small control", "heavy weights", "negative weights", "whole numbers"])
def test_background_alone_gives_valid_p_values(kind, rng):
    z = []
    for _ in range(25):
        data, control = (
            events(rng, size)
            for size in {"small data": (1500, 20_000), "small control": (15_000, 2000)}.get(kind, (5000, 6000))
        )
        if kind == "heavy weights":
            heavy = control.x[:, 1] < 0.55
            control = replace(control, weights=np.where(heavy, 8.0, 1.0))[~heavy | (rng.random(len(heavy)) < 1 / 8)]
        if kind == "negative weights":
            control = replace(control, weights=rng.choice([-1.0, 1.0], len(control), p=[0.15, 0.85]))
        if kind == "whole numbers":
            data, control = whole_numbers(data, rng), whole_numbers(control, rng)
        z.append(global_test(data, control).scan().z)
    assert max(z) < stats.norm.isf(0.003 / len(z))
    assert -1.6 < np.mean(z) < 0.4
