"""Events from known densities, and channels of them for the global test."""

from dataclasses import replace
from unittest import mock

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.method.events import Channel, Cuts, Events, InMemory
from conrad_coffea.method.excess import outcome as outcomes
from conrad_coffea.method.global_test import global_scan, global_test
from conrad_coffea.method.points import Points

CUT = 1000.0


def events(rng, count, features=2, fall=150, weight=1.0):
    """The mass is log-normal around a tenth of MET. All other features are normal around 0.6."""
    m = (700 + rng.exponential(fall, count)).astype(np.float32).astype(float)
    x = rng.normal(0.6, 0.1, (count, features))
    x[:, 0] = m / 10 * rng.lognormal(0, 0.5, count)
    return Points(m, x.astype(np.float32), rng.integers(2**64, size=count, dtype=np.uint64), np.full(count, weight))


def peak(rng, count, mass, tau, features=2, **spectrum):
    """A resonance, whose place does not move with MET."""
    points = events(rng, count, features, **spectrum)
    points.x[:, 0], points.x[:, 1] = mass * rng.normal(1, 0.07, count), rng.normal(tau, 0.04, count)
    return points


def signal(rng, count, mass=250, tau=0.45, features=2):
    """All in the tail."""
    return replace(peak(rng, count, mass, tau, features), m=rng.uniform(1050, 1400, count).round())


def ring(rng, count):
    """A thin ellipse in the bulk of the tail, around a mass of 120 and a tau of 0.6."""
    points = events(rng, count)
    on_a_circle = rng.normal(1, 0.015, count) * np.exp(1j * rng.uniform(0, 2 * np.pi, count))
    points.x[:, 0], points.x[:, 1] = 120 + 55 * on_a_circle.real, 0.6 + 0.11 * on_a_circle.imag
    return replace(points, m=points.m + CUT - 700)


def joined(*parts):
    return Points(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("m", "x", "keys", "weights")))


def source(points, role, name="", **variations):
    varied = {variation: source(changed, role, name) for variation, changed in variations.items()}
    return Events(points.m, points.x, points.weights, role, name, varied)


def channel(data, control, simulated=(), varied=None, blind=False, name="", **settings):
    """`control` may be a dict by control group, `simulated` are processes, and `varied` the control's variations."""
    groups = control if isinstance(control, dict) else {"": control}
    processes = {f"process {index}": points for index, points in enumerate(simulated)}
    sources = [
        source(data[data.m <= CUT] if blind else data, "data"),
        *(source(points, "control", group, **(varied or {})) for group, points in groups.items()),
        *(source(points, "background", process) for process, points in processes.items()),
    ]
    return Channel(
        name=name,
        tail_variable="met",
        features=("mass", "tau", *(f"x{axis}" for axis in range(2, data.x.shape[1]))),
        cuts=Cuts(860, CUT, blind),
        settings=BackgroundSettings(**settings),
        chunks=tuple(map(InMemory, sources)),
        groups=tuple(groups),
        processes=dict.fromkeys(processes, 0.5),
        variations=tuple(sorted({variation.rpartition("_")[0] for variation in varied or ()})),
    )


def search(*arguments, **options):
    """The whole test of one channel, but for the survey, on which nothing else depends."""
    with mock.patch.object(outcomes, "survey", return_value=[]):
        return global_test([channel(*arguments, **options)])


def scan(*arguments, **options):
    """Its significance and leading candidate alone."""
    return global_scan([channel(*arguments, **options)])


def failed(outcome):
    return {check.name: check.message for check in outcome.checks if not check.passed}
