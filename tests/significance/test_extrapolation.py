"""The sideband as a prediction of the tail, with a trained flow."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.config.settings import FlowSettings
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.flow.inverse import features_at
from conrad_coffea.method.flow.sample import prepare_flow
from conrad_coffea.method.flow.training import train_member
from conrad_coffea.significance.background.extrapolation import extrapolate
from tests.synthetic import CUT, events, global_test, joined, signal


def trained(points, **settings):
    preprocessing, *samples = prepare_flow(points, points[:1000])
    return Flow(preprocessing, (train_member(*samples, FlowSettings(**settings), 1, 0),))


@pytest.fixture(scope="module")
def flow():
    return trained(events(np.random.default_rng(0), 40_000), epochs=4, hidden=32)


def helped(data, control, flow):
    test = global_test(data, control, flow=flow)
    return replace(test, extrapolation=extrapolate(test.reference, test.events, CUT))


@pytest.mark.parametrize("layers", [1, 3])
def test_the_inverse_inverts(layers):
    points = events(np.random.default_rng(1), 5000, features=3)
    flow = trained(points, epochs=1, hidden=16, layers=layers)
    assert features_at(flow, flow(points)) == pytest.approx(points.x, rel=2e-3)


def test_a_good_flow_is_trusted_and_an_untrained_one_is_not(flow):
    rng = np.random.default_rng(1)
    data, control = events(rng, 3000), events(rng, 40_000)
    good, bad = (helped(data, control, one).extrapolation for one in (flow, trained(control, epochs=0)))
    size, pull = np.array(300.0), np.array(0.0)
    assert good.trust(size, pull)[0] > 0.4 > 0.15 > bad.trust(size, pull)[0]
    assert good.trust(size, np.array(5.0))[0] < 0.05


def test_it_raises_the_significance(flow):
    rng = np.random.default_rng(2)
    tests = [helped(joined(events(rng, 20_000), signal(rng, 60)), events(rng, 10_000), flow) for _ in range(5)]
    assert np.mean([test.scan().z - replace(test, extrapolation=None).scan().z for test in tests]) > 0.5


def test_a_lump_of_the_background_that_the_flow_lacks_fakes_nothing(flow):
    rng = np.random.default_rng(3)
    samples = [
        [joined(events(rng, 10_000), signal(rng, rng.poisson(size))) for _ in range(2)]
        for size in (10, 20, 40, 80, 400)
    ]
    assert max(helped(*pair, flow).scan().z for pair in samples) < 3
