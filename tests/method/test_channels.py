"""Channels and control groups, on events of known densities."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.method.binning import make_binning
from conrad_coffea.method.events import InMemory
from conrad_coffea.method.global_test import global_scan, global_test
from conrad_coffea.method.sample import draw_sample
from conrad_coffea.method.scan import counter, residuals
from tests.synthetic import CUT, channel, events, failed, joined, scan, search, signal

EVENTS = 8000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def year(rng, name, count=0, scale=1.0, control_events=EVENTS, varied=False):
    data, control = joined(events(rng, EVENTS), signal(rng, count)), events(rng, control_events)
    for points in (data, control):
        points.x[:, 0] *= scale
    shift = np.float32([0, 0.01]) * (control.m > CUT)[:, None]
    sides = {"tau_up": replace(control, x=control.x + shift), "tau_down": replace(control, x=control.x - shift)}
    return channel(data, control, varied=sides if varied else None, name=name)


def test_a_signal_in_all_channels_adds_up(rng):
    outcome = global_test([year(rng, "a", 50), year(rng, "b", 50, 1.03, 2 * EVENTS), year(rng, "c", 50, 0.97, 4000)])
    (excess,) = outcome.excesses
    assert outcome.z_global > max(5, *(alone.z_global + 1 for alone in outcome.channels))
    assert outcome.candidates[0].channels == (0, 1, 2)
    assert excess.events == pytest.approx(150, rel=0.3)
    assert excess.agreement > 0.01
    assert sum(share.observed for share in excess.channels.values()) == excess.region.observed


def test_a_signal_in_one_channel_is_found_there(rng):
    channels = [year(rng, "a"), year(rng, "b", 90), year(rng, "c")]
    outcome, alone = global_test(channels), global_scan(channels[1:2]).z
    assert alone - 0.7 < outcome.z_global < alone + 0.3
    assert outcome.candidates[0].channels == (1,)
    assert outcome.excesses[0].agreement < 0.01
    assert [tested.z_global > 3 for tested in outcome.channels] == [False, True, False]


def test_channels_share_a_named_variation(rng):
    outcome = global_test([year(rng, name, 80, varied=True) for name in "ab"])
    model = outcome.candidates[0].model.as_one_channel()
    acts = np.abs(model.slopes[0]).reshape(2, -1, len(model.parameters)).max(axis=1) > 0
    assert [parameter.name for parameter, where in zip(model.parameters, acts.T, strict=True) if where.all()] == ["tau"]
    assert outcome.z_global > 5


def with_hole(points):
    return points[(points.m <= CUT) | (np.abs(points.x[:, 1] - 0.55) > 0.025)]


def test_a_hole_in_one_control_is_no_discovery_and_is_named(rng):
    data, first, second = events(rng, 80_000), with_hole(events(rng, 60_000)), events(rng, 20_000)
    assert scan(data, joined(first, second)).z > 5
    outcome = search(data, {"first": first, "second": second})
    assert outcome.z_global < 3
    assert max(outcome.losses, key=outcome.losses.get) == "controls"
    assert "< tau ≤ 0.5" in failed(outcome)["controls"]
    assert "controls" in failed(search(data, {"first": first, "second": second}, blind=True))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_hole_in_one_control_fakes_nothing_in_other_draws_either(seed):
    rng = np.random.default_rng(seed)
    data, first, second = events(rng, 80_000), with_hole(events(rng, 60_000)), events(rng, 20_000)
    assert scan(data, {"first": first, "second": second}).z < 3


def test_controls_that_differ_alike_at_every_m_agree(rng):
    data, first, second = joined(events(rng, 2 * EVENTS), signal(rng, 130)), events(rng, EVENTS), events(rng, EVENTS)
    second.x[:, 1] += 0.02
    outcome = search(data, {"first": first, "second": second})
    assert not failed(outcome)
    assert "at the excess" in next(check.message for check in outcome.checks if check.name == "controls")
    assert outcome.z_global > max(scan(data, control).z for control in (first, second))


def test_the_bounds_on_memory_change_no_result(rng, monkeypatch):
    channels = [year(rng, name, 40) for name in "ab"]
    unbounded = global_scan(channels)

    def in_three_chunks(whole):
        parts = [load()[start::3] for load in whole.chunks for start in range(3)]
        return replace(whole, chunks=tuple(map(InMemory, parts)))

    monkeypatch.setattr(counter, "MOST_KEPT", 5)
    monkeypatch.setattr(residuals, "MOST_PARTS", 2)
    bounded = global_scan(list(map(in_three_chunks, channels)))
    assert bounded.z == unbounded.z > 3
    np.testing.assert_array_equal(bounded.best.bins[0].background, unbounded.best.bins[0].background)


def test_the_slices_do_not_multiply_with_the_channels(rng):
    one = year(rng, "a")
    sample = draw_sample(one)
    cuts = [replace(one.cuts, validation_cut=one.cuts.validation_cut + shift) for shift in range(-10, 11)]
    alike = make_binning([sample] * len(cuts), [one.cuts] * len(cuts))
    binning = make_binning([sample] * len(cuts), cuts)
    np.testing.assert_array_equal(binning.slice_edges, alike.slice_edges)
    assert binning.nearest_sideband_edge(cuts[0].validation_cut) == one.cuts.validation_cut
