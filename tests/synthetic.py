"""Events from known densities, with the exact flow in place of a trained one."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.method.points import Points
from conrad_coffea.significance import global_test as tests
from conrad_coffea.significance.background.reference import prepare_reference
from conrad_coffea.method.events import Channel
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED, Pooled, Variation
from conrad_coffea.method.events import Cuts

CUT = 1000.0


@dataclass
class ExactFlow:
    """The mass is log-normal around a tenth of MET. All other features are normal around 0.6."""

    features: int

    @property
    def preprocessing(self):
        return SimpleNamespace(whole=(False,) * self.features)

    def __call__(self, points):
        z = (points.x - 0.6) / 0.1
        z[:, 0] = np.log(np.maximum(points.x[:, 0], 1) / (points.m / 10)) / 0.5
        return replace(points, x=z.astype(np.float32))


def events(rng, count, features=2, fall=150, weight=1.0):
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


def joined(*parts):
    return Points(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("m", "x", "keys", "weights")))


def search(channels):
    """Without the survey, on which nothing else depends."""
    with mock.patch.object(tests, "survey", return_value=[]):
        return tests.global_test(channels)


class Searchable(Channel):
    def run(self):
        return search([self])

    def scan(self):
        return tests.global_scan([self])


def global_test(data, control, simulated=(), varied=(), blind=False, flow=None, **settings):
    """`simulated` are the processes' events, and `varied` is (name, sign, source, events) for each variation."""
    features = data.x.shape[1]
    flow, names = flow or ExactFlow(features), ("mass", "tau", *(f"x{axis}" for axis in range(2, features)))
    processes = [(f"process {index}", 0.5, points) for index, points in enumerate(simulated)]
    reference = prepare_reference(flow, names, control, CUT, processes)

    def placed(points, source):
        return reference.place(points, flow(points).x, source)

    data = data[data.m <= CUT] if blind else data
    sources = [(data, DATA), (control, CONTROL), *((points, at) for at, points in enumerate(simulated, SIMULATED))]
    variations = tuple(Variation(name, sign, Pooled.join([placed(points, at)])) for name, sign, at, points in varied)
    pooled = Pooled.join([placed(*source) for source in sources])
    return Searchable(BackgroundSettings(**settings), reference, Cuts(860, CUT, blind), "met", pooled, variations)
