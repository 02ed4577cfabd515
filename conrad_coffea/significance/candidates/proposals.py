"""The search among the candidates. It only ranks them, by approximations: the likelihood gives each its p-value.

All bumps of a coarse set are tried on up to three features at a time. From the best of them, bumps and boxes climb to
a summit by changing one axis at a time, which also takes in further features.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.candidates.residuals import M_AXIS, Residuals
from conrad_coffea.significance.candidates.shapes import BOX, BUMP, MOST_AXES, RIDGE, Shape, kernels, log_prior_of_axes
from conrad_coffea.significance.grid import CELLS

__all__ = ["Candidate", "Summit", "climb", "nearest", "propose"]

SEEDS = 6
SIMILAR = 0.2
"""The overlap with a seed above which a bump is no new seed."""
BROAD_FROM = 12
"""In cells."""
MOST_AXES_IN_TRIPLES = 5
LEADING_PLANES = 3
MOST_SWEEPS = 4
MOST_RIDGES = 40
WORTH_CLIMBING = 6.0
"""How far below the best seed's score, or below zero, another may start."""


@dataclass(frozen=True, order=True)
class Candidate:
    shape: Shape
    profile: int
    sign: int = 1


def _smoothed(histogram: Array, values: Array, axes: int) -> Array:
    found = histogram.reshape(-1, CELLS) @ values.T
    for done in range(1, axes):
        found = values @ found.reshape(-1, CELLS, len(values) ** done)
    return np.asarray(found.ravel())


def _seeds_in(residuals: Residuals, axes: tuple[int, ...], count: int) -> Iterator[tuple[float, Candidate]]:
    """The best coarse bumps on these features that are unlike each other, and the best broad one."""
    bumps, profiles = kernels(BUMP), residuals.hypothesis.profiles
    values, shape = bumps.values[bumps.coarse], (len(bumps.coarse),) * len(axes)
    squares, best, which = values**2, np.full(np.prod(shape), -np.inf, np.float32), np.zeros(np.prod(shape), np.uint8)
    for profile, sums, variances in zip(profiles.coarse, *residuals.histograms(axes, profiles.coarse), strict=True):
        score = np.maximum(_smoothed(sums, values, len(axes)), 0) ** 2
        score /= _smoothed(2 * variances, squares, len(axes)) + np.float32(0.02)
        score += np.float32(profiles.log_prior[profile])
        np.putmask(which, score > best, profile)
        np.maximum(best, score, out=best)

    def outer(operation: np.ufunc, rows: Sequence[Array]) -> Array:
        return np.asarray(reduce(operation.outer, rows).ravel())

    best += outer(np.add, [bumps.log_prior[bumps.coarse].astype(np.float32)] * len(axes))
    best += log_prior_of_axes(BUMP, residuals.features)[
        outer(np.add, [np.sign(bumps.coarse).astype(np.uint8)] * len(axes))
    ]
    broad = outer(np.logical_and, [np.count_nonzero(values, axis=1) > BROAD_FROM] * len(axes))
    for turn in range(count + 1):
        place = int(np.argmax(best if turn < count else np.where(broad, best, -np.inf)))
        chosen = np.unravel_index(place, shape)
        found = Shape.product(BUMP, dict(zip(axes, bumps.coarse[list(chosen)].tolist(), strict=True)))
        if np.isfinite(best[place]):
            yield float(best[place]) if turn < count else np.inf, Candidate(found, int(which[place]))
        overlaps = [values @ values[one] / np.sqrt(squares.sum(axis=1) * squares[one].sum()) for one in chosen]
        np.putmask(best, outer(np.multiply, overlaps) > SIMILAR, -np.inf)


def nearest(family: str, values: Array) -> int:
    """The kernel that is most like these values by cell."""
    known = kernels(family).values
    return int(np.argmax(known @ values / np.linalg.norm(known, axis=1)))


@dataclass(frozen=True)
class Summit:
    best: Candidate
    score: float
    neighbours: Callable[[int], list[Candidate]]
    """Up to that many, the likeliest first."""


def _neighbours(scores: dict[int, Array], count: int) -> list[dict[int, int]]:
    """The best choices of a kernel on each axis, if the losses from changing one axis at a time add up."""
    choices, losses = np.zeros((1, 0), int), np.zeros(1)
    for along in scores.values():
        best = np.argsort(-along, kind="stable")[: min(count, int(np.isfinite(along).sum()))]
        total = (losses[:, None] + along[best[0]] - along[best]).ravel()
        kept = np.argsort(total, kind="stable")[:count]
        choices, losses = np.column_stack([choices[kept // len(best)], best[kept % len(best)]]), total[kept]
    return [dict(zip(scores, row, strict=True)) for row in choices.tolist()]


def climb(residuals: Residuals, start: Candidate, allowed: Array | None = None) -> Summit:
    """From a product. `allowed` says which profiles it may take."""
    family, own, cells = start.shape.family, kernels(start.shape.family), residuals.cells
    by_axes, by_profile = log_prior_of_axes(family, residuals.features), residuals.hypothesis.profiles.log_prior
    by_profile = by_profile if allowed is None else np.where(allowed, by_profile, -np.inf)
    chosen = dict(zip(start.shape.axes, start.shape.kernels, strict=True)) | {M_AXIS: start.profile}
    factors = {
        axis: (residuals.profiles if axis == M_AXIS else own.values)[one].take(cells[axis])
        for axis, one in chosen.items()
    }

    def scores_along(axes: Sequence[int]) -> Iterator[Array]:
        """With all else as it is. Several axes must all be flat so far."""
        others = [axis for axis in chosen if axis not in axes]
        weights = reduce(np.multiply, [factors[axis] for axis in others])
        rows = np.flatnonzero(weights != 0)
        weights, looked_at = weights[rows], [axis for axis in others if axis != M_AXIS]
        information = weights * residuals.information[rows]
        parts = weights * residuals.values[rows], information.clip(0), weights * information
        prior = sum(own.log_prior[chosen[axis]] for axis in looked_at)
        for axis in axes:
            table, places = residuals.profiles if axis == M_AXIS else own.values, cells[axis, rows].astype(np.intp)
            first, second, third = (np.bincount(places, part, table.shape[1]) for part in parts)
            score = prior + residuals.score(table @ first, table.clip(0) @ second, table**2 @ third)
            if axis == M_AXIS:
                yield score + by_profile + by_axes[len(looked_at)]
            else:
                numbers = len(looked_at) + np.sign(np.arange(len(table)))
                yield score + own.log_prior + by_axes[numbers] + by_profile[chosen[M_AXIS]]

    def move(axis: int, kernel: int) -> None:
        chosen[axis] = kernel
        factors[axis] = (residuals.profiles if axis == M_AXIS else own.values)[kernel].take(cells[axis])
        if axis != M_AXIS and not kernel:
            del chosen[axis]

    for _ in range(MOST_SWEEPS):
        before, scores = dict(chosen), {}
        for axis in sorted(chosen):
            (scores[axis],) = scores_along([axis])
            if (kernel := int(np.argmax(scores[axis]))) != chosen[axis]:
                move(axis, kernel)
        if flat := [axis for axis in range(residuals.features) if axis not in scores and len(chosen) <= MOST_AXES]:
            further = sorted(zip(flat, scores_along(flat), strict=True), key=lambda pair: -pair[1][1:].max())
            scores |= dict(further[:2])
            move(further[0][0], int(np.argmax(further[0][1])))
        if chosen == before:
            break

    def candidates(choices: list[dict[int, int]]) -> list[Candidate]:
        found = (Candidate(Shape.product(family, one | {M_AXIS: 0}), one[M_AXIS], start.sign) for one in choices)
        return [one for one in found if 0 < len(one.shape.axes) <= MOST_AXES]

    (best,) = candidates([chosen])
    return Summit(
        best,
        max(float(one.max()) for one in scores.values()),
        lambda count: list(dict.fromkeys([best, *candidates(_neighbours(scores, count))])),
    )


def _ridges_in(residuals: Residuals, plane: tuple[int, ...], sign: int) -> Summit:
    ridges, profiles = kernels(RIDGE), residuals.hypothesis.profiles
    sums, variances = residuals.histograms(plane, np.arange(len(profiles.values)))
    filled = np.flatnonzero(variances.any(axis=0))

    def scores(values: Array, chosen: Array) -> Array:
        first, second = sums[np.ix_(chosen, filled)] @ values.T, variances[np.ix_(chosen, filled)] @ values.T**2
        return np.asarray(first.clip(0) ** 2 / (2 * second + 0.02) + profiles.log_prior[chosen, None])

    values = ridges.values.take(filled, axis=1)
    leading = np.argsort(-scores(values, profiles.coarse).max(axis=0) - ridges.log_prior, kind="stable")[:30]
    fine = scores(values[leading], np.arange(len(sums))) + ridges.log_prior[leading]
    order = zip(*np.unravel_index(np.argsort(-fine, axis=None, kind="stable")[:MOST_RIDGES], fine.shape), strict=True)
    found = [Candidate(Shape(RIDGE, plane, (int(leading[at]),)), int(profile), sign) for profile, at in order]
    return Summit(
        found[0], float(fine.max() + log_prior_of_axes(RIDGE, residuals.features)[2]), lambda count: found[:count]
    )


def _starts(start: Candidate) -> Iterator[Candidate]:
    """A product, as a bump and as a box."""
    known = kernels(start.shape.family).values
    for family in (BUMP, BOX):
        chosen = {
            axis: nearest(family, known[one]) for axis, one in zip(start.shape.axes, start.shape.kernels, strict=True)
        }
        if (shape := Shape.product(family, chosen)).axes:
            yield replace(start, shape=shape)


def propose(residuals: Residuals, sign: int, given: Sequence[Candidate], floor: float) -> list[Summit]:
    """The summits whose score is above `floor`. `given` are further places to start."""
    residuals, features = residuals if sign > 0 else residuals.flipped(), residuals.features
    size = min(features, 3 if features <= MOST_AXES_IN_TRIPLES else 2)
    views = {
        axes: list(_seeds_in(residuals, axes, SEEDS if features <= 3 else 2))
        for axes in combinations(range(features), size)
    }
    leading = sorted(views, key=lambda axes: -views[axes][0][0])[: SEEDS + 2]
    ranked = sorted(((score, one) for axes in leading for score, one in views[axes] if score < np.inf), reverse=True)
    seeds = list(
        dict.fromkeys(one for score, one in ranked if score > max(min(ranked[0][0], 0), floor) - WORTH_CLIMBING)
    )[: SEEDS + 2]
    seeds += [one for axes in leading[:2] for score, one in views[axes] if score == np.inf and floor == -np.inf]
    starts = dict.fromkeys(
        one for seed in (*seeds, *given) if seed.shape.family != RIDGE for one in _starts(replace(seed, sign=sign))
    )
    summits = {summit.best: summit for summit in (climb(residuals, start) for start in starts)}
    planes = list(dict.fromkeys(plane for axes in leading for plane in combinations(axes, 2)))
    planes = planes if features <= MOST_AXES_IN_TRIPLES else planes[:LEADING_PLANES]
    ridges = [_ridges_in(residuals, plane, sign) for plane in planes]
    return [one for one in (*summits.values(), *sorted(ridges, key=lambda one: -one.score)[:1]) if one.score > floor]
