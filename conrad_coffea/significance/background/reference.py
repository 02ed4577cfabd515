"""All that the test takes from the control and the simulation before it looks at the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.flow.marginals import Marginal
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.trees.boosting import fit_forest
from conrad_coffea.method.trees.forest import Forest
from conrad_coffea.significance.background.drift import Drifts, measure_drifts
from conrad_coffea.significance.background.tilts import Tilt, measure_tilts
from conrad_coffea.significance.events import Pooled

__all__ = ["Process", "Reference", "prepare_reference"]

LEVELS = np.linspace(-3.75, 3.75, 31)
DRIFT_EVENTS = 60_000
"""In each of sideband and tail, times the number of features."""
RATIO_TREES = ClassifierSettings(rounds=40, leaves=8, min_leaf=40, learning_rate=0.2, l2=5, oversample=100)
RATIO_EVENTS = 30_000
MOST_TILTS = 12


@dataclass(frozen=True)
class Process:
    """A simulated background."""

    name: str
    uncertainty: float
    forest: Forest
    """Tells it from the control, in u and M. The background's shape comes from the events, and not from these trees."""


@dataclass(frozen=True)
class Reference:
    features: tuple[str, ...]
    flow: Flow
    scores: tuple[Marginal, ...]
    """For M, and then for each feature."""
    drifts: Drifts
    processes: tuple[Process, ...] = ()
    tilts: tuple[Tilt, ...] = ()

    def name_of(self, tilt: Tilt) -> str:
        return f"{self.processes[tilt.process].name} {self.features[tilt.axis]} {tilt.kind}"

    def normal_scores(self, points: Points) -> Array:
        columns = [score(values) for score, values in zip(self.scores, (points.m, *points.x.T), strict=True)]
        return np.asarray(np.clip(np.stack(columns, axis=1), LEVELS[0], LEVELS[-1]), np.float32)

    def place(self, points: Points, z: Array, source: int) -> Pooled:
        """These events, whose latents are `z`, in the test's coordinates."""
        scores = self.normal_scores(points)
        ratios = np.empty((len(points), len(self.processes)), np.float32)
        for column, process in zip(ratios.T, self.processes, strict=True):
            chance = np.minimum(process.forest(scores), 0.999)
            column[:] = chance / (1 - chance)
        sources = np.full(len(points), source, np.int16)
        return Pooled(
            points.m,
            points.x,
            z,
            np.ascontiguousarray(scores[:, 1:]),
            ratios,
            sources,
            points.weights,
            points.keys,
            points.keys,
            np.zeros(len(points), bool),
            np.zeros(len(points), np.int8),
        )


def _normal_score(values: Array) -> Marginal:
    """Through the quantiles. Equal values share one score, which keeps a rare whole number apart from a common one."""
    levels = LEVELS[np.minimum(ndtr(LEVELS), ndtr(-LEVELS)) * len(values) > 2]
    knots, group = np.unique(np.quantile(values.astype(float), ndtr(levels), method="nearest"), return_inverse=True)
    if len(knots) < 2:
        return Marginal(knots[0] + np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    return Marginal(knots, np.bincount(group, levels) / np.bincount(group))


def _by_weight(points: Points, count: int) -> Points:
    """At most `count` events, evenly spaced in their cumulative positive weight."""
    total = np.cumsum(np.maximum(points.weights, 0))
    count = min(count, len(points))
    return points[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]


def _tilts(reference: Reference, process: int, points: Points) -> Iterator[tuple[float, Tilt]]:
    some = _by_weight(points, RATIO_EVENTS)
    for size, tilt in measure_tilts(
        process, some.x, reference.drifts.ranges, lambda x: reference.normal_scores(replace(some, x=x))[:, 1:]
    ):
        yield size * float(points.weights.sum()), tilt


def prepare_reference(
    flow: Flow, features: tuple[str, ...], control: Points, cut: float, simulated: Sequence[tuple[str, float, Points]]
) -> Reference:
    """The events must be in an order of their own, such as that of a hash. `simulated` has names and uncertainties."""
    positive = control[control.weights > 0]
    tail = positive[positive.m > cut]
    scores = (_normal_score(control.m), *map(_normal_score, _by_weight(tail, len(tail)).x.T))
    count = DRIFT_EVENTS // min(len(features), 20)
    reference = Reference(features, flow, scores, measure_drifts(flow, positive, cut, count))
    template = reference.normal_scores(_by_weight(control, 2 * RATIO_EVENTS))
    processes = []
    for name, uncertainty, points in simulated:
        sample = Contrast(reference.normal_scores(_by_weight(points, RATIO_EVENTS)), template, np.ones(len(template)))
        processes.append(Process(name, uncertainty, fit_forest(sample, RATIO_TREES, np.random.default_rng(0), 1)))
    ranked = [pair for process, (*_, points) in enumerate(simulated) for pair in _tilts(reference, process, points)]
    tilts = [tilt for size, tilt in sorted(ranked, key=lambda pair: -pair[0])[:MOST_TILTS] if size > 0]
    return replace(reference, processes=tuple(processes), tilts=tuple(tilts))
