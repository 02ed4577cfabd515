"""The control events on which the flows train, made ready for the network."""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.ensemble import Preprocessing
from conrad_coffea.method.flow.marginals import Marginal
from conrad_coffea.method.flow.ties import grid_step, stand_ins, tied_values
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import Stream, uniform

__all__ = ["FlowSample", "prepare_flow"]

WEIGHT_STEP = 0.25
WEIGHT_SLICES = 20
HAIR = 1e-6
"""Of a feature's size: far below any resolution, and far above that of double precision."""


@dataclass(frozen=True)
class FlowSample:
    inputs: Array
    weights: Array
    log_jacobian: Array
    """Of the preprocessing, so that losses are those of the features themselves."""


def level_weights(points: Points) -> Array:
    """Weights of one size at every M, rounded up or down at random to a multiple of WEIGHT_STEP.

    Neither change moves the expected p(x|M). The first keeps the light events of a simulated tail from being ignored.
    The second makes training blind to the last digits of the weights, and so to a common factor on them.
    """
    edges = np.quantile(points.m, np.arange(1, WEIGHT_SLICES) / WEIGHT_SLICES)
    slices = np.searchsorted(edges, points.m)
    sizes = np.bincount(slices, np.abs(points.weights))[slices] / np.bincount(slices)[slices]
    steps = points.weights / np.where(sizes > 0, sizes, 1) / WEIGHT_STEP
    return np.asarray(np.floor(steps + uniform(points.keys, Stream.ROUND)) * WEIGHT_STEP)


def _spreading(x: Array) -> tuple[bool, float, Array]:
    """Whether a feature lies on a grid, the width over which it is spread, and the ties that its marginal must know."""
    if step := grid_step(x):
        return True, step, np.array(stand_ins(x))
    ties = tied_values(x)
    return False, float(min(HAIR * np.abs(ties).max(initial=x.std()), np.diff(ties).min(initial=np.inf) / 2)), ties


def prepare_flow(training: Points, held_out: Points) -> tuple[Preprocessing, FlowSample, FlowSample]:
    training, held_out = (replace(points, weights=level_weights(points)) for points in (training, held_out))
    whole, widths, ties = zip(*map(_spreading, training.x.T), strict=True)
    blank = Preprocessing(Marginal.to_unit_scale(training.m), (), whole, widths, ties)
    spread = zip(blank.spread(training), ties, widths, strict=True)
    marginals = tuple(Marginal.around_ties(x, training.weights, tied, width) for x, tied, width in spread)
    preprocessing = replace(blank, marginals=marginals)
    first, second = (
        FlowSample(preprocessing(points).T, points.weights.astype(np.float32), preprocessing.log_jacobian(points))
        for points in (training, held_out)
    )
    return preprocessing, first, second
