"""Signals that are no lumps along the features' axes, and backgrounds that must not be taken for them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.formats.frozen import FROZEN_FILE, dump_frozen, load_frozen
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.confirmation import freeze
from conrad_coffea.method.excess.description import FittedCandidate, describe
from conrad_coffea.method.excess.regions import best_box
from conrad_coffea.method.scan.learned.ridges import Ridge
from conrad_coffea.method.scan.learned.tracing import trace_onwards, trace_ridges
from conrad_coffea.method.scan.tail import Learned, TailScan
from tests.synthetic import CUT, channel, events, joined, ring, scan, search, signal

SIZE = 15_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def in_tail(rng, count):
    points = events(rng, count)
    return replace(points, m=points.m + CUT - 700)


def with_mass(points, mass):
    points.x[:, 0] = mass
    return points


def line(rng, count, mass=120.0):
    return with_mass(in_tail(rng, count), rng.normal(mass, 0.15, count))


def following_m(rng, points):
    return with_mass(points, points.m * rng.normal(0.12, 0.0006, len(points)))


@settings(max_examples=20)
@given(st.floats(-3, 3), st.sampled_from([0.0, -2.0, 1e-3, 0.7]), st.floats(-1, 1), st.floats(-0.02, 0.02))
def test_a_ridges_coordinates_are_those_of_its_circle(angle, curvature, along, across):
    ridge = Ridge(middle=(0.3, -1.0), angle=angle, curvature=curvature, length=2.0, width=0.01)
    point = np.array([ridge.at(along, across)])
    assert (ridge.along(point)[0], ridge.across(point)[0]) == pytest.approx((along, across), abs=1e-3)
    if curvature:
        centre = 0.3 - 1j + 1j * np.exp(1j * angle) / curvature
        assert abs(point[0] - centre) == pytest.approx(abs(1 / curvature - across))


def test_an_arc_is_traced_with_its_radius_and_width(rng):
    arc = rng.normal(1.2, 0.02, 400) * np.exp(1j * rng.uniform(0, 2, 400))
    first, *_ = trace_ridges(np.append(rng.normal(size=8000) + 1j * rng.normal(size=8000), arc), has_m=False)
    assert np.abs(first.course(9)) == pytest.approx(1.2, abs=0.02)
    assert (first.width, first.length) == pytest.approx((0.02, 2.4), rel=0.25)


def test_what_is_learned_does_not_depend_on_which_events_are_data(rng):
    fitted = fit_channels([channel(joined(events(rng, SIZE), ring(rng, 300)), events(rng, SIZE))])
    (sample,), (fit,) = fitted.samples, fitted.fits
    unmoved = replace(fit, background=replace(fit.background, parameters=0 * fit.background.parameters))
    swapped = replace(sample, data=replace(sample.control, role="data"), control=replace(sample.data, role="control"))
    first, second = (Learned.of(replace(fitted, fits=[unmoved], samples=[one])).ridges for one in (sample, swapped))
    assert first
    for ridges, others in zip(first, second, strict=True):
        assert ridges.extent() == pytest.approx(others.extent())


def test_a_narrow_line_is_found_counted_and_framed(rng):
    data = joined(events(rng, SIZE), line(rng, 80))
    outcome = search(data, events(rng, SIZE))
    (excess,) = outcome.excesses
    low, high = excess.region.cuts["mass"]
    assert outcome.z_global > 5
    assert excess.events == pytest.approx(80, abs=2.5 * excess.error)
    highest = max(excess.slides["mass"], key=lambda slide: slide.z_local)
    assert low < highest.position < high
    assert highest.z_local == pytest.approx(excess.z_local, abs=0.5)
    assert max(slide.z_local for slide in excess.slides["mass"] if abs(slide.position - highest.position) > 5) < 3.5
    assert 119.3 < low < 120 < high < 120.7
    (projection,) = excess.shape.projections
    assert sum(projection.observed) - sum(projection.expected) == pytest.approx(80, rel=0.35)
    assert all(check.passed for check in outcome.checks)


def test_a_mass_that_follows_m_is_found_in_any_unit(rng):
    data, control = joined(events(rng, SIZE), following_m(rng, in_tail(rng, 130))), events(rng, SIZE)
    found = scan(data, control)
    units = np.float32([1e6, 3])
    assert found.z > 5
    assert found.best.candidate.ridges.plane.variables == (0, 1)
    assert scan(replace(data, x=data.x * units), replace(control, x=control.x * units)).z == pytest.approx(
        found.z, abs=0.2
    )


def test_a_far_larger_control_does_not_drown_a_ring(rng):
    assert scan(joined(events(rng, SIZE), ring(rng, 300)), events(rng, 10 * SIZE)).z > 5


@pytest.mark.parametrize("kind", ["line", "following M"])
def test_a_thin_shape_that_the_sideband_shares_is_no_signal(kind, rng):
    extra = events(rng, 900)
    extra = with_mass(extra, rng.normal(120, 0.15, 900)) if kind == "line" else following_m(rng, extra)
    tail_scan = TailScan(fit_channels([channel(joined(events(rng, SIZE), extra), events(rng, SIZE))]))
    on_ridges = [tested for tested in tail_scan.search((0,), GROUPS, dips=False) if tested.candidate.ridges]
    assert on_ridges
    assert max(tested.z_local for tested in on_ridges) < 3.5


def test_a_curve_that_the_sideband_shares_is_no_signal_although_its_width_differs_there(rng):
    extra = events(rng, 3000)
    extra = with_mass(extra, rng.normal(1, 3e-4, 3000) * 1.2e5 / extra.m)
    tail_scan = TailScan(fit_channels([channel(joined(events(rng, SIZE), extra), events(rng, SIZE))]))
    on_ridges = tail_scan.search_ridges((0,), GROUPS)
    assert on_ridges
    assert max(tested.z_local for tested in on_ridges) < 3.5


def test_a_ridge_is_not_followed_onto_another_structure(rng):
    ridge = Ridge(middle=(1.5, 1.0), angle=0.5, curvature=0.0, length=2.0, width=0.1)
    flat = rng.uniform(-3, 0.5, 5000) + 1j * rng.uniform(-2, 2, 5000)
    crossing = rng.uniform(-3, 0.5, 3000) + 1j * rng.normal(0.3, 0.05, 3000)
    crossing = 0.3j + (crossing - 0.3j) * np.exp(-0.4j)
    onwards = np.array([ridge.at(along, across) for along, across in rng.normal([-2, 0], [0.6, 0.1], (1500, 2))])
    assert not trace_onwards(ridge, np.append(flat, crossing))
    assert trace_onwards(ridge, np.append(flat, onwards))


def test_a_narrow_peak_of_the_background_that_drifts_is_no_signal(rng):
    data, control = (joined(events(rng, SIZE), line(rng, 150)) for _ in range(2))
    data.x[data.m > CUT, 0] *= 1.015
    assert scan(data, control).z < 3


def test_data_that_are_rounded_more_coarsely_than_the_control_are_no_signal(rng):
    data = events(rng, SIZE)
    assert scan(with_mass(data, 4 * np.round(data.x[:, 0] / 4)), events(rng, SIZE)).z < 3


def test_a_control_with_many_equal_events_is_not_thinned_into_holes(rng):
    def coarse(points):
        return replace(points, m=50 * np.ceil(points.m / 50), x=np.round(points.x / [25, 0.05]).astype(np.float32))

    fitted = fit_channels([channel(coarse(events(rng, SIZE)), coarse(events(rng, 4 * SIZE)))])
    tail_scan = TailScan(fitted)
    assert tail_scan.learned.background_share == 1
    assert tail_scan.run().z < 3


def test_shapes_are_learned_from_a_bounded_sample_of_all_channels(rng, monkeypatch):
    monkeypatch.setattr("conrad_coffea.method.background.channels.MOST_EVENTS", 4000)
    years = [channel(joined(events(rng, SIZE // 2), line(rng, 60)), events(rng, 2 * SIZE), name=name) for name in "ab"]
    fitted = fit_channels(years)
    sources = [source for sample in fitted.joint_samples for source in (sample.data, sample.control)]
    assert np.bincount(np.concatenate([source.m > CUT for source in sources])) == pytest.approx(4000, abs=2)

    leading = FittedCandidate.best_of(TailScan(fitted).run())
    excess = describe(fitted, leading, best_box(leading.fits, leading.candidate))
    assert leading.candidate.ridges
    assert leading.background_share == pytest.approx(1.5 / 4, rel=0.2)
    assert excess.events == pytest.approx(120, abs=2.5 * excess.error)
    assert [share.events for share in excess.channels.values()] == pytest.approx([60, 60], abs=25)


def test_a_lump_is_found_in_features_that_are_mixed_with_noise(rng, tmp_path):
    rotation = stats.special_ortho_group.rvs(5, random_state=1)

    def mixed(points):
        skewed = np.column_stack([points.x[:, 0] / 50, np.exp(5 * points.x[:, 1]) / 11])
        return replace(points, x=np.float32(np.column_stack([skewed, rng.normal(size=(len(points), 3))]) @ rotation))

    fitted = fit_channels([channel(mixed(joined(events(rng, SIZE), signal(rng, 150))), mixed(events(rng, SIZE)))])
    result = TailScan(fitted).run()
    leading = FittedCandidate.best_of(result)
    excess = describe(fitted, leading, best_box(leading.fits, leading.candidate))
    (tmp_path / FROZEN_FILE).parent.mkdir()
    (tmp_path / FROZEN_FILE).write_text(dump_frozen(freeze(leading, excess.region.cuts)))
    data = fitted.samples[0].data
    assert np.array_equal(load_frozen(tmp_path, None).candidate(data.m, data.x), leading.candidate(data.m, data.x))
    assert result.z > 5
    assert excess.events == pytest.approx(150, abs=3 * excess.error)
    unmixed = np.abs([rotation @ list(cut.weights.values()) for cut in excess.shape.components])
    assert sorted(unmixed.argmax(axis=1)) == [0, 1]
    assert excess.region.observed > excess.region.expected + 3 * excess.region.expected_error
