"""The control's sideband, carried into the tail by the flow, and how far the control's tail shows that to be right.

The control counts m events in a region of the tail, and the carried events predict c. The better estimate is
m + β·(c − m) (method.md, eq. 6). The flow has trained on part of m, so c shares some of its noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.threads import one_thread
from conrad_coffea.method.flow.inverse import features_at
from conrad_coffea.method.points import Points
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.events import CONTROL, Pooled
from conrad_coffea.significance.grid import Grid, random_blocks

__all__ = ["Extrapolation", "extrapolate"]

CARRIED_AN_EVENT = 4
MOST_NUMBERS = 1_200_000
"""Carried events times features."""
SIZES = np.array([1.0, 5.0, 25.0, 125.0, 625.0, 3125.0])
"""The edges between classes of regions, in control events."""
RANGES_OF_M = ((), (0.5,), (0.4, 0.8), (0.3, 0.6, 0.85, 0.96), (0.7, 0.95, 0.99))
PARTITIONS = 40
OVERLAP = 3
"""How many of the partitions count as independent."""


@dataclass(frozen=True)
class Extrapolation:
    events: Pooled
    sizes: Array
    """The typical number of control events in each class of regions."""
    mismatch: Array
    """The variance of c − m over that of m, by class."""
    shared: Array
    """The covariance of c and m over the variance of m."""

    def trust(self, size: Array, pull: Array) -> tuple[Array, Array]:
        """β, and the share of m's variance that it removes, for regions where c − m is `pull` of m's errors."""
        mismatch, shared = (
            np.interp(np.log1p(size), np.log1p(self.sizes), one) for one in (self.mismatch, self.shared)
        )
        beta = (1 - shared) / np.maximum(mismatch, pull**2)
        return beta, beta * (1 - shared)


@one_thread
def _carried(reference: Reference, sideband: Pooled, tail: Pooled) -> Pooled:
    """Each event keeps its latents, and takes the M of an event of the tail."""
    count = min(len(sideband), CARRIED_AN_EVENT * len(tail), MOST_NUMBERS // tail.x.shape[1])
    chosen, total = sideband[np.argsort(sideband.keys, kind="stable")[:count]], np.cumsum(np.abs(tail.weights))
    m = tail.m[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
    x = features_at(reference.flow, Points(m, chosen.z, chosen.keys, chosen.weights))
    for values, known, span in zip(x.T, np.concatenate([tail.x, chosen.x]).T, reference.drifts.ranges, strict=True):
        grid = np.unique(known)
        rounded = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, values)] if 2 * len(grid) < len(known) else values
        values[:] = np.clip(rounded, grid[0], grid[-1])
        for mass in span.point_masses:
            values[np.isclose(values, mass, 1e-4, 1e-4 * span.spread)] = mass
    return reference.place(Points(m, x, chosen.keys, chosen.weights), chosen.z, CONTROL)


def _moments(carried: Pooled, tail: Pooled) -> Array:
    """Sums over random regions, by (quantity, class): regions, size, variance of m, (c − m)², and their covariance."""
    m, fraction = np.append(carried.m, tail.m), float(np.clip(tail.trained.mean(), 0.01, 0.99))
    unit = float(np.sum(tail.weights**2) / tail.weights.sum())
    contrast = tail.weights * np.where(tail.trained, 1.0, -fraction / (1 - fraction))
    cells, sums = Grid.of(tail.x)(np.concatenate([carried.x, tail.x])), np.zeros((5, len(SIZES) + 1))
    ranges = [np.searchsorted(np.quantile(tail.m, fractions), m) for fractions in RANGES_OF_M]
    for turn, (labels, size) in enumerate(random_blocks(cells, PARTITIONS)):
        part = ranges[turn % len(ranges)]
        first, second = np.split(part * size + labels, [len(carried)])
        shape = (part.max() + 1, size)
        c = np.bincount(first, carried.weights, size * shape[0]).reshape(shape)
        counted, squares, split = (
            np.bincount(second, values, c.size).reshape(shape) for values in (tail.weights, tail.weights**2, contrast)
        )
        c *= counted.sum(axis=1, keepdims=True) / np.maximum(c.sum(axis=1, keepdims=True), 1e-300)
        filled = (c != 0) | (squares > 0)
        c, counted, squares, split = c[filled], counted[filled], squares[filled], split[filled]
        classes = np.searchsorted(SIZES, c / unit)
        for row, values in zip(sums, (None, c / unit, squares, (c - counted) ** 2, split * (c - counted)), strict=True):
            row += np.bincount(classes, values, len(row))
    return sums


def extrapolate(reference: Reference, events: Pooled, cut: float) -> Extrapolation:
    """Both figures are taken one standard error on the side of less trust."""
    control, above = events.source == CONTROL, events.m > cut
    tail = events[control & above]
    carried = _carried(reference, events[control & ~above], tail)
    carried = replace(carried, weights=carried.weights * tail.weights.sum() / carried.weights.sum())
    sums = _moments(carried, tail)
    regions, sizes, variance, mismatch, shared = sums[:, sums[2] > 0]
    error = np.sqrt(2 / np.maximum(regions * OVERLAP / PARTITIONS, 1))
    mismatch, shared = mismatch / variance, shared / variance
    shared = np.clip(shared + error * np.sqrt(mismatch * tail.trained.mean() / 2), 0, 1)
    # The carried events' own noise is part of the mismatch, whatever chance has made of its measurement.
    least = 1 - shared + len(tail) / len(carried)
    return Extrapolation(carried, sizes / regions, np.maximum(mismatch * (1 + error), least), shared)
