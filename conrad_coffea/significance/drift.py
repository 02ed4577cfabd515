"""What a change of one feature's scale, offset or resolution does to the background's density.

Control events are moved and sent through the flow again. The change in the mean of each polynomial then gives the
change of the log density, as a sum of those polynomials (score matching).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.models.points import Points
from conrad_coffea.significance.misses import KNOTS, SIZES, measure_miss
from conrad_coffea.significance.polynomials import candidate_terms, hermite

__all__ = ["KINDS", "SMEARING", "Drifts", "measure_drifts", "spread_of", "within_range"]

KINDS = ("scale", "offset", "resolution")
SCALE_STEP, OFFSET_STEP = 0.01, 0.05
SMEARING = 1 / 3
"""A drift of one in `resolution` adds this share of the feature's variance: 3% is a smearing by 10% of its spread."""
EDGE = 3
"""In steps: how near the end of its range a feature stops drifting."""
LARGEST = np.array([5.0, 3.0, 2.0])
"""Of each kind, the r.m.s. change of the log density for a drift of one. More would be no small deformation."""
TERMS_A_FEATURE, MORE_TERMS = 4, 40


@dataclass(frozen=True)
class Drifts:
    terms: Array
    """The polynomials in use."""
    effects: Array
    """Their coefficients for a drift of one, by (sideband or tail, feature, kind, term)."""
    limits: Array
    """The factor on the prior, by (feature, kind): below one where the density is too sharp to drift that far."""
    misses: Array
    """Of scale and offset, by (sideband or tail, feature, kind, size times the limit, knot of the feature's latent)."""


def spread_of(values: Array) -> float:
    """Half of the central 68%, or else the standard deviation."""
    low, high = np.quantile(values, [0.16, 0.84])
    return float((high - low) / 2 or values.std())


def within_range(values: Array, step: Array | float) -> Array:
    """A threshold or a kinematic limit stays where it is, so steps shrink towards the ends of a feature's range."""
    room = np.minimum(values - values.min(axis=0), values.max(axis=0) - values) / EDGE
    return np.asarray(np.clip(step, -room, room))


def _responses(flow: Flow, points: Points, z: Array, spreads: Array, terms: Array) -> Iterator[list[Array]]:
    share = (points.weights / points.weights.sum()).astype(np.float32)
    nominal = hermite(z, terms)

    def change(axis: int, step: Array | float) -> tuple[Array, Array]:
        """Its odd and even part."""
        x, means = points.x.copy(), []
        values = points.x[:, axis]
        if not flow.preprocessing.whole[axis]:
            step = within_range(values, step)
        for sign in (1, -1):
            x[:, axis] = np.where(flow.preprocessing.tied(values, axis), values, values + sign * step)
            means.append((hermite(flow(replace(points, x=x)).x, terms) - nominal) @ share)
        return (means[0] - means[1]) / 2.0, (means[0] + means[1]) / 2.0

    for axis, spread in enumerate(spreads):
        scale, _ = change(axis, SCALE_STEP * points.x[:, axis])
        offset, smearing = change(axis, OFFSET_STEP * spread)
        yield [scale / SCALE_STEP, offset / OFFSET_STEP, smearing / OFFSET_STEP**2 * SMEARING]


def _misses(flow: Flow, points: Points, z: Array, spreads: Array, modelled: Array, limits: Array) -> Array:
    """Whole numbers do not move by a part of a step, so for them the linear model is all that a drift means."""
    misses = np.zeros((len(spreads), 2, len(SIZES), len(KNOTS)))
    for axis, kind, at in np.ndindex(misses.shape[:3]):
        if not flow.preprocessing.whole[axis]:
            size, x = SIZES[at] * limits[axis, kind], points.x.copy()
            step = within_range(x[:, axis], size * (spreads[axis] if kind else x[:, axis]))
            x[:, axis] += np.where(flow.preprocessing.tied(x[:, axis], axis), 0, step)
            after = flow(replace(points, x=x)).x[:, axis]
            misses[axis, kind, at] = measure_miss(z[:, axis], after, points.weights, size * modelled[axis, kind])
    return misses


def measure_drifts(flow: Flow, sideband: Points, tail: Points) -> Drifts:
    """From control events of positive weight. With many features, only the polynomials that respond most are kept."""
    terms = candidate_terms(tail.x.shape[1])
    free = [~flow.preprocessing.tied(values, axis) for axis, values in enumerate(tail.x.T)]
    spreads = np.array([spread_of(x[rows] if rows.any() else x) for x, rows in zip(tail.x.T, free, strict=True)])
    zones = [(points, flow(points).x) for points in (sideband, tail)]
    responses = np.array([list(_responses(flow, points, z, spreads, terms)) for points, z in zones])
    importance = np.sum(responses[:, :, :2] ** 2, axis=(0, 1, 2))
    importance[np.count_nonzero(terms, axis=1) == 1] = np.inf
    kept = np.sort(np.argsort(-importance, kind="stable")[: TERMS_A_FEATURE * terms.shape[1] + MORE_TERMS])
    effects, sizes = [], []
    for (points, z), response in zip(zones, responses[..., kept], strict=True):
        covariance = np.cov(hermite(z, terms[kept]), aweights=points.weights)
        effect = response @ np.linalg.inv(covariance + 0.03 * np.eye(len(kept)))
        size = np.sqrt(np.einsum("fki,ij,fkj->fk", effect, covariance, effect))
        effects.append(effect)
        sizes.append(size)
    limits = 1 / np.maximum(np.max(sizes, axis=0) / LARGEST, 1)
    misses = [
        _misses(flow, points, z, spreads, effect @ hermite(z, terms[kept]), limits)
        for (points, z), effect in zip(zones, effects, strict=True)
    ]
    return Drifts(terms[kept], np.array(effects), limits, np.array(misses))
