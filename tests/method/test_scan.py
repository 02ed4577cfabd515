"""What the scan finds, and what it says of it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.events import InMemory
from conrad_coffea.method.excess.strays import Surroundings
from conrad_coffea.method.global_test import global_scan
from conrad_coffea.method.scan.scan import Scan
from tests.synthetic import CUT, channel, events, joined, scan, search, signal


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_resonance_is_found_counted_and_placed(rng):
    outcome = search(joined(events(rng, 40_000), signal(rng, 200)), events(rng, 40_000))
    (excess,) = outcome.excesses
    assert 6.5 < outcome.z_global <= outcome.z_stat + 0.3
    assert excess.events == pytest.approx(200, abs=2.5 * excess.error)
    assert excess.error < 35
    assert excess.location["mass"].peak == pytest.approx(250, abs=15)
    assert excess.location["tau"].low < 0.45 < excess.location["tau"].high
    assert 1050 < excess.location["met"].peak < 1400
    assert all(check.passed for check in outcome.checks)


def inside(points, region):
    columns = dict(zip(("met", "mass", "tau"), (points.m, *points.x.T), strict=True))
    cuts = [(columns[name], low, high) for name, (low, high) in region.cuts.items()]
    return np.all([(x > (low or -np.inf)) & (x <= (high or np.inf)) for x, low, high in cuts], axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_region_can_be_counted_again_and_holds_the_core(seed):
    rng = np.random.default_rng(seed)
    lump = signal(rng, 300, rng.uniform(150, 300), rng.uniform(0.4, 0.8))
    data = joined(events(rng, 40_000), lump)
    excess, truth = search(data, events(rng, 40_000)).excesses[0], events(rng, 800_000)
    region = excess.region
    for one in (region, *excess.by_m):
        assert one.observed == inside(data, one).sum()
        assert one.expected == pytest.approx(inside(truth, one).sum() / 20, abs=3 * one.expected_error + 1)
    assert region.expected_error < 3 * np.sqrt(region.expected) + 1
    assert inside(lump, region).mean() > 0.5


def test_more_events_in_an_empty_place_are_more_significant_but_no_more_than_counting_allows(rng):
    data, control, lump = events(rng, 20_000), events(rng, 20_000), signal(rng, 1500, mass=1500, tau=0.2)
    found = [scan(joined(data, lump[:count]), control) for count in (60, 200, 1500)]
    assert 5 < found[0].z < found[1].z < found[2].z
    assert found[0].best.z_local < stats.norm.isf(0.5**60)


def test_a_point_like_clump_is_worth_its_count(rng):
    clump = signal(rng, 47)
    clump.x[:] = 100, 0.6
    found = scan(joined(events(rng, 20_000), clump), events(rng, 20_000))
    assert found.best.z_local < stats.norm.isf(0.5**47)


def test_a_signal_that_needs_five_features_at_once_is_found(rng):
    lump = events(rng, 130, 7)
    lump = replace(lump, m=lump.m + CUT - 700)
    lump.x[:, 1:6] = rng.normal(0.6 + 0.1 * np.array([1, -1, 0.8, -0.8, 1]), 0.025, (130, 5))
    found = scan(joined(events(rng, 60_000, 7), lump), events(rng, 60_000, 7))
    assert found.z > 5
    assert len(set(found.best.candidate.factors) & {1, 2, 3, 4, 5}) >= 4


def test_two_lumps_are_told_apart(rng):
    data = joined(events(rng, 40_000), signal(rng, 300), signal(rng, 200, mass=60, tau=0.75))
    excesses = search(data, events(rng, 40_000)).excesses
    assert sorted(one.location["mass"].peak for one in excesses[:2]) == pytest.approx([60, 250], rel=0.1)


def test_a_ridge_off_the_axes_is_found(rng):
    ridge, along = signal(rng, 700, features=3), rng.uniform(-0.12, 0.12, 700)
    ridge.x[:] = np.column_stack([events(rng, 700).x[:, 0] * 1.4, 0.6 + along, 0.62 - along + rng.normal(0, 0.01, 700)])
    assert scan(joined(events(rng, 40_000, 3), ridge), events(rng, 40_000, 3)).z > 4


def test_a_lump_is_found_among_features_of_noise(rng):
    found = scan(joined(events(rng, 20_000, 7), signal(rng, 150, features=7)), events(rng, 20_000, 7))
    assert found.z > 5
    assert {0, 1} <= set(found.best.candidate.factors)


def test_the_order_and_the_chunks_of_the_events_change_nothing(rng):
    whole = channel(joined(events(rng, 5000), signal(rng, 50)), events(rng, 5000, weight=0.3))
    parts = [load()[rows] for load in whole.chunks for rows in np.array_split(rng.permutation(len(load())), 3)]
    assert global_scan([replace(whole, chunks=tuple(map(InMemory, parts[::-1])))]).z == global_scan([whole]).z


@settings(max_examples=6)
@given(st.floats(-9, 9), st.integers(0, 1))
def test_a_features_unit_does_not_matter(log_unit, axis):
    rng = np.random.default_rng(0)
    data, control = joined(events(rng, 10_000), signal(rng, 70)), events(rng, 10_000)
    units = np.where(np.arange(2) == axis, 10**log_unit, 1).astype(np.float32)
    in_other_units = scan(replace(data, x=data.x * units), replace(control, x=control.x * units))
    assert in_other_units.z == pytest.approx(scan(data, control).z, abs=0.1)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.floats(30, 500), st.floats(0.2, 1))
def test_more_signal_never_gives_clearly_less(seed, mass, tau):
    rng = np.random.default_rng(seed)
    data, control, lump = events(rng, 10_000), events(rng, 10_000), signal(rng, 800, mass, tau)
    z = [scan(joined(data, lump[:count]), control).z for count in (50, 100, 200, 800)]
    assert np.all(np.diff(z) > -0.5)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([(1500, 0.6), (100, 1.5), (100, -0.3), (600, 0.15), (2, 0.6)]))
def test_a_hundred_events_that_no_calibration_could_bring_there_are_found(seed, place):
    rng = np.random.default_rng(seed)
    assert scan(joined(events(rng, 20_000), signal(rng, 100, *place)), events(rng, 20_000)).z > 5


def test_an_excess_in_a_whole_number_has_the_right_size_and_place(rng):
    data, control, lump = events(rng, 30_000), events(rng, 30_000), signal(rng, 150)
    for points in (data, control):
        points.x[:, 1] = rng.poisson(2, len(points))
    lump.x[:, 1] = 5
    (excess,) = search(joined(data, lump), control).excesses
    assert excess.events == pytest.approx(150, rel=0.25)
    assert (excess.location["mass"].peak, excess.location["tau"].peak) == (pytest.approx(250, rel=0.06), 5)


def test_events_stray_where_no_background_is_near_in_all_variables_together(rng):
    def on_a_ridge(count):
        points = events(rng, count, 3)
        points.x[:, 2] = points.x[:, 1] + rng.normal(0, 0.02, count)
        return points

    data, off_the_ridge = on_a_ridge(20_000), signal(rng, 3, features=3)
    off_the_ridge.x[:] = 110, 0.42, 0.78
    tested = search(data, on_a_ridge(20_000)).channels[0]
    surroundings = Surroundings.of(tested.sample, tested.fit.background)
    assert np.all(surroundings.remoteness(off_the_ridge.m, off_the_ridge.x) > 1)
    assert not np.any(surroundings.remoteness(data.m, data.x) > 1)


def whole_numbers(points, rng):
    points.x[:, 1] = rng.poisson(0.05, len(points))
    return points


@pytest.mark.parametrize(
    "kind", ["small data", "small control", "heavy weights", "rare heavy weights", "negative weights", "whole numbers"]
)
def test_background_alone_gives_valid_p_values(kind, rng):
    z = []
    for _ in range(8):
        data, control = (
            events(rng, size)
            for size in {"small data": (1500, 20_000), "small control": (15_000, 2000)}.get(kind, (5000, 6000))
        )
        if kind == "heavy weights":
            heavy = control.x[:, 1] < 0.55
            control = replace(control, weights=np.where(heavy, 8.0, 1.0))[~heavy | (rng.random(len(heavy)) < 1 / 8)]
        if kind == "rare heavy weights":
            heavy = control.x[:, 0] > 150
            control = replace(control, weights=np.where(heavy, 100.0, 1.0))[~heavy | (rng.random(len(heavy)) < 0.01)]
        if kind == "negative weights":
            control = replace(control, weights=rng.choice([-1.0, 1.0], len(control), p=[0.15, 0.85]))
        if kind == "whole numbers":
            data, control = whole_numbers(data, rng), whole_numbers(control, rng)
        z.append(scan(data, control).z)
    assert max(z) < stats.norm.isf(0.003 / len(z))
    assert np.mean(z) < 0.4


def test_negative_weights_that_cancel_a_bin_fake_nothing_even_without_systematics(rng):
    z = []
    for _ in range(4):
        control = events(rng, 20_000)
        signs = rng.choice([-1.0, 1.0], len(control), p=[0.35, 0.65])
        fitted = fit_channels([channel(events(rng, 20_000), replace(control, weights=signs))])
        z.append(Scan.of_tail(fitted.fits).run(enabled=[]).z)
    assert max(z) < 3
