"""Drifts of a feature's scale, offset or resolution: how they move events, and what they do to the density.

Control events are moved and sent through the flow again. The change in the mean of each cosine then gives the change
of the log density, as a sum of those cosines (score matching). That steers the fit, which then moves the events.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array, mix
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.points import Points
from conrad_coffea.significance.background.cosines import along_axes, cosines, in_planes

__all__ = ["KINDS", "SMEARING", "Drifts", "Range", "displaced", "has_hard_end", "measure_drifts", "spread_of"]

KINDS = ("scale", "offset", "resolution")
SCALE_STEP, OFFSET_STEP = 0.01, 0.05
SMEARING = 1 / 3
"""A drift of one in `resolution` adds this share of the feature's variance: 3% is a smearing by 10% of its spread."""
ORDER, TERMS_IN_PLANES = 10, 30
RIDGE = 2e-3
LAST_EVENTS, OUTER_EVENTS = 20, 200
POINT_MASS = 5
"""A value this much more frequent than its neighbours is a default, such as zero for a failed fit."""
RAREST_MASS = 5e-4
"""The share of the events below which such a value has no bearing on a drift's response."""


def spread_of(values: Array) -> float:
    """Half of the central 68%, or else the standard deviation."""
    low, high = np.quantile(values, [0.16, 0.84])
    return float((high - low) / 2 or values.std())


def has_hard_end(values: Array) -> bool:
    """Whether these values stop at their largest, as at a cut, and do not peter out.

    In an exponential tail the last twenty span three times the mean excess of the last two hundred.
    """
    outer = np.sort(np.partition(values, -min(OUTER_EVENTS, len(values)))[-OUTER_EVENTS:]).astype(float)
    return bool(outer[-1] - outer[-min(LAST_EVENTS, len(outer))] <= 0.75 * np.mean(outer - outer[0]))


def _stand_out(counts: Array) -> Array:
    """Which of a feature's distinct values, in their order, are point masses."""
    return np.asarray(counts > POINT_MASS * np.maximum(np.append(counts[1:], 1), np.append(1, counts[:-1])))


@dataclass(frozen=True)
class Range:
    """Of one feature. Thresholds, kinematic limits and point masses stay where they are when it drifts."""

    spread: float
    hard_ends: Array
    point_masses: Array
    whole: bool

    @classmethod
    def of(cls, values: Array, tail: Array, whole: bool) -> "Range":
        distinct, counts = np.unique(values, return_counts=True)
        masses = distinct[_stand_out(counts) & (counts > RAREST_MASS * len(values)) & (not whole)]
        rest = values[~np.isin(values, masses)]
        ends = [sign * (sign * rest).max() for sign in (-1, 1) if len(rest) and has_hard_end(sign * rest)]
        tail = tail[~np.isin(tail, masses)]
        return cls(
            (len(tail) and spread_of(tail)) or spread_of(values), np.array([] if whole else ends, float), masses, whole
        )

    def velocity(self, values: Array, kind: str) -> Array:
        """How far a drift of one in `scale` or `offset` moves these values."""
        speed = values.astype(float) if kind == "scale" else np.full(len(values), self.spread)
        for end in self.hard_ends:
            speed *= np.tanh(np.abs(values - end) / self.spread)
        return np.asarray(speed * ~np.isin(values, self.point_masses))


def displaced(values: Array, steps: Array, keys: Array) -> Array:
    """Point masses stay, and rounded values stay on their grid. Else a small step would carry many across a cut."""
    if not steps.any():
        return values
    grid, places, counts = np.unique(values.astype(float), return_inverse=True, return_counts=True)
    moved = values + steps.astype(float) * ~_stand_out(counts)[places]
    if 2 * len(grid) > len(values) or len(grid) < 2:
        return np.asarray(moved, np.float32)
    place = np.interp(moved, grid, np.arange(len(grid))) + mix(keys + np.uint64(1)) / 2.0**64
    on_grid = grid[np.minimum(place.astype(int), len(grid) - 1)]
    return np.asarray(np.where((moved < grid[0]) | (moved > grid[-1]), moved, on_grid), np.float32)


@dataclass(frozen=True)
class Drifts:
    ranges: tuple[Range, ...]
    terms: Array
    """The cosines of the latents that are in use."""
    effects: Array
    """Their coefficients for a drift of one, by (sideband or tail, feature, kind, term)."""


def _responses(flow: Flow, points: Points, ranges: tuple[Range, ...], terms: Array) -> Iterator[list[Array]]:
    share = (points.weights / points.weights.sum()).astype(np.float32)
    nominal = cosines(flow(points).x, terms)

    def change(axis: int, step: Array) -> tuple[Array, Array]:
        """Its odd and even part."""
        x, means = points.x.copy(), []
        for sign in (1, -1):
            x[:, axis] = points.x[:, axis] + sign * step
            means.append(share @ (cosines(flow(replace(points, x=x)).x, terms) - nominal))
        return (means[0] - means[1]) / 2.0, (means[0] + means[1]) / 2.0

    for axis, (one, values) in enumerate(zip(ranges, points.x.T, strict=True)):
        # A feature that lies far from zero takes a smaller step.
        step = min(SCALE_STEP, 3 * OFFSET_STEP * one.spread / (float(np.abs(values).mean()) + 1e-30))
        scale, _ = change(axis, step * one.velocity(values, "scale"))
        offset, smearing = change(axis, OFFSET_STEP * one.velocity(values, "offset"))
        yield [scale / step, offset / OFFSET_STEP, smearing / OFFSET_STEP**2 * SMEARING]


def measure_drifts(flow: Flow, control: Points, cut: float, count: int) -> Drifts:
    """From `count` events of positive weight in each zone. Of the planes' cosines, those that respond most are kept."""
    zones, axes = [control[control.m <= cut][:count], control[control.m > cut][:count]], control.x.shape[1]
    columns = zip(control.x.T, control.x[control.m > cut].T, flow.preprocessing.whole, strict=True)
    ranges = tuple(Range.of(values, tail, whole) for values, tail, whole in columns)
    terms = np.concatenate([along := along_axes(axes, ORDER), in_planes(axes)])
    responses = np.array([list(_responses(flow, points, ranges, terms)) for points in zones])
    # A product also responds through each of its factors alone, which says nothing about the plane.
    single = cosines(flow(zones[1]).x, along).mean(axis=0, dtype=float)
    own = responses[:, :, :2].copy()
    for at, term in enumerate(terms[len(along) :], len(along)):
        first, second = ((term[axis] - 1) * axes + axis for axis in np.flatnonzero(term))
        own[..., at] -= own[..., first] * single[second] + own[..., second] * single[first]
    importance = np.where(np.arange(len(terms)) < len(along), np.inf, np.sum(own**2, axis=(0, 1, 2)))
    kept = np.sort(np.argsort(-importance, kind="stable")[: len(along) + TERMS_IN_PLANES])
    effects = []
    for points, response in zip(zones, responses[..., kept], strict=True):
        covariance = np.cov(cosines(flow(points).x, terms[kept]).T, aweights=points.weights)
        effects.append(response @ np.linalg.inv(covariance + RIDGE * np.eye(len(kept))))
    return Drifts(ranges, terms[kept], np.array(effects))
