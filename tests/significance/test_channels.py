"""Channels and control groups, on events of known densities."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.significance.background import design
from conrad_coffea.significance.events import CONTROL
from conrad_coffea.method.global_test import global_scan
from tests.synthetic import CUT, events, global_test, joined, search, signal

EVENTS = 8000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def channel(rng, name, count=0, scale=1.0, control=EVENTS, varied=False):
    data, background = joined(events(rng, EVENTS), signal(rng, count)), events(rng, control)
    for points in (data, background):
        points.x[:, 0] *= scale
    sides = [
        (
            "tau",
            sign,
            CONTROL,
            replace(background, x=background.x + np.float32([0, sign * 0.01]) * (background.m > CUT)[:, None]),
        )
        for sign in (1, -1)
    ]
    return replace(global_test(data, background, varied=sides if varied else ()), name=name)


def test_a_signal_in_all_channels_adds_up(rng):
    channels = [channel(rng, "a", 50), channel(rng, "b", 50, 1.03, 2 * EVENTS), channel(rng, "c", 50, 0.97, 4000)]
    outcome = search(channels)
    (excess,) = outcome.excesses
    assert outcome.z > max(5, *(one.z + 1 for one in outcome.channels))
    assert outcome.leading.channels == (0, 1, 2)
    assert excess.events == pytest.approx(150, rel=0.3)
    assert excess.agreement > 0.01
    assert sum(one.observed for one in excess.channels.values()) == excess.region.observed


def test_a_signal_in_one_channel_is_found_there(rng):
    channels = [channel(rng, "a"), channel(rng, "b", 90), channel(rng, "c")]
    outcome, alone = search(channels), global_scan(channels[1:2]).z
    assert alone - 0.7 < outcome.z < alone + 0.3
    assert outcome.leading.channels == (1,)
    assert outcome.excesses[0].agreement < 0.01
    assert [one.z > 3 for one in outcome.channels] == [False, True, False]


def test_functions_that_are_too_many_to_store_give_the_same_result(rng, monkeypatch):
    channels = [channel(rng, "a", 90)]
    stored = global_scan(channels)
    monkeypatch.setattr(design, "MOST_STORED", 0)
    assert global_scan(channels).z == pytest.approx(stored.z, abs=1e-3)


def test_channels_share_a_named_variation(rng):
    outcome = search([channel(rng, name, 80, varied=True) for name in "ab"])
    likelihood, names = outcome.leading.likelihood, outcome.leading.likelihood.labels("ab").theta
    acts = np.abs(likelihood.model.shifts[0]).reshape(2, -1, len(names)).max(axis=1) > 0
    assert [name for name, own in zip(names, acts.T, strict=True) if own.all()] == ["tau", "tau_fitted"]
    assert outcome.z > 5


def two_controls(data, first, second, **options):
    test = global_test(data, joined(first, second), **options)
    group = np.isin(test.events.keys, second.keys).astype(np.int8)
    return replace(test, events=replace(test.events, group=group), groups=("first", "second"))


def with_hole(points):
    return points[(points.m <= CUT) | (np.abs(points.x[:, 1] - 0.55) > 0.012)]


def failed(outcome):
    return {one.name: one.message for one in outcome.checks if not one.passed}


def test_a_hole_in_one_control_is_no_discovery_and_is_named(rng):
    data, first, second = events(rng, 80_000), with_hole(events(rng, 60_000)), events(rng, 20_000)
    assert global_test(data, joined(first, second)).scan().z > 5
    outcome = two_controls(data, first, second).run()
    assert outcome.z < 3
    assert max(outcome.losses, key=outcome.losses.get) == "controls"
    assert "< tau ≤ 0.5" in failed(outcome)["controls"]
    assert "controls" in failed(two_controls(data, first, second, blind=True).run())


def test_controls_that_differ_alike_at_every_m_agree(rng):
    data, first, second = joined(events(rng, 2 * EVENTS), signal(rng, 130)), events(rng, EVENTS), events(rng, EVENTS)
    second.x[:, 1] += 0.02
    outcome = two_controls(data, first, second).run()
    assert not failed(outcome)
    assert "at the excess" in next(one.message for one in outcome.checks if one.name == "controls")
    assert outcome.z > max(global_test(data, one).scan().z for one in (first, second))
