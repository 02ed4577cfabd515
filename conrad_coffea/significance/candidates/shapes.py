"""The shapes that an excess may have in the features, each with its prior: bumps, boxes and ridges.

A shape is the ratio of signal to background, in steps: a box has one level, and the others have four.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.grid import CELLS, CENTRES

__all__ = [
    "BOX",
    "BUMP",
    "HEIGHTS",
    "MOST_AXES",
    "RIDGE",
    "THRESHOLDS",
    "Kernels",
    "Shape",
    "kernels",
    "levels",
    "log_prior_of_axes",
    "support",
]

BUMP, BOX, RIDGE = "bump", "box", "ridge"
SHARES = {BUMP: 0.55, BOX: 0.35, RIDGE: 0.1}
THRESHOLDS = {BUMP: (0.07, 0.2, 0.4, 0.68), BOX: (0.5,)}
HEIGHTS = {BUMP: np.array([0, 0.125, 0.29, 0.53, 0.83]), BOX: np.array([0.0, 1.0])}
THRESHOLDS[RIDGE], HEIGHTS[RIDGE] = THRESHOLDS[BUMP], HEIGHTS[BUMP]
BY_NUMBER_OF_AXES = (1.0, 1.3, 1.3, 0.8, 0.4, 0.2)
MOST_AXES = len(BY_NUMBER_OF_AXES)
BUMP_WIDTHS = {1.0: (1, 2), 1.8: (2, 1), 3.3: (3, 1), 6.0: (5, 1)}
"""In cells, with the step between their centres, and the stride with which a search starts among them."""
BOX_WIDTHS = {1: 1, 2: 1, 3: 1, 5: 1, 7: 2, 10: 2, 14: 3}
ONE_SIDED = 0.35
RIDGE_SIZES = ((0.12, 0.8), (0.3, 1.2))
"""Across and along, as normal scores."""


@dataclass(frozen=True)
class Kernels:
    """The shapes along one axis, or the ridges in a plane."""

    values: Array
    """By (kernel, cell). Along an axis, the first is flat: it does not look at that feature."""
    log_prior: Array
    coarse: Array
    """Those with which a search starts."""


def _prior_of(centres: Array, width: float) -> Array:
    """Half of it follows the background, and half is spread evenly to reach its outskirts."""
    density = np.exp(-(centres**2) / (2 * (1 + width**2)))
    return np.asarray(0.5 * density / density.sum() + 0.5 / len(centres))


def _gaussian(squares: Array) -> Array:
    return np.where(squares < -2 * np.log(THRESHOLDS[BUMP][0]), np.exp(-0.5 * np.minimum(squares, 20)), 0).astype(
        np.float32
    )


def _bumps() -> Kernels:
    values, priors, coarse, cell = [np.ones((1, CELLS), np.float32)], [np.ones(1)], [[True]], CENTRES[1] - CENTRES[0]
    for width, (step, stride) in BUMP_WIDTHS.items():
        centres = CENTRES[(CELLS - 1) % step // 2 :: step]
        values.append(_gaussian(((CENTRES - centres[:, None]) / (width * cell)) ** 2))
        priors.append(_prior_of(centres, width * cell) / len(BUMP_WIDTHS))
        coarse.append([place % stride == 0 for place in range(len(centres))])
    return Kernels(np.concatenate(values), np.log(np.concatenate(priors)), np.flatnonzero(np.concatenate(coarse)))


def _boxes() -> Kernels:
    cells, cell = np.arange(CELLS), CENTRES[1] - CENTRES[0]
    values, priors = [np.ones((1, CELLS), bool)], [np.ones(1)]
    for width, step in BOX_WIDTHS.items():
        first = np.arange(1, CELLS - width, step)
        values.append((cells >= first[:, None]) & (cells < first[:, None] + width))
        priors.append(
            _prior_of(CENTRES[first] + (width - 1) * cell / 2, width * cell / 3) * (1 - ONE_SIDED) / len(BOX_WIDTHS)
        )
    outer = cells[:, None] <= cells[None, :]
    for side in (outer[CELLS // 3 :], outer[CELLS // 3 :, ::-1]):
        values.append(side)
        priors.append(np.full(len(side), ONE_SIDED / 2 / len(side)))
    return Kernels(np.concatenate(values).astype(np.float32), np.log(np.concatenate(priors)), np.empty(0, int))


def _ridges() -> Kernels:
    values, priors, plane = [], [], np.array(list(product(CENTRES, repeat=2)), np.float32)
    for across, along in RIDGE_SIZES:
        turns = 2 * round(0.9 * along / across)
        angles = [np.pi * turn / turns for turn in range(turns) if turn % (turns // 2)]
        offsets, places = np.linspace(-2.7, 2.7, 2 * round(1.8 / across) + 1), 1.5 * along * np.arange(-1, 2)
        for angle, (place, chance) in product(angles, zip(places, _prior_of(places, along), strict=True)):
            first, second = plane @ [np.cos(angle), np.sin(angle)], plane @ [-np.sin(angle), np.cos(angle)]
            values.append(_gaussian(((first - offsets[:, None]) / across) ** 2 + ((second - place) / along) ** 2))
            priors.append(_prior_of(offsets, across) * chance / len(angles) / len(RIDGE_SIZES))
    return Kernels(np.concatenate(values), np.log(np.concatenate(priors)), np.empty(0, int))


@cache
def kernels(family: str) -> Kernels:
    return {BUMP: _bumps, BOX: _boxes, RIDGE: _ridges}[family]()


@cache
def log_prior_of_axes(family: str, features: int) -> Array:
    """Of the family and of one choice of features, by their number."""
    share, found = SHARES[family] / (1 - SHARES[RIDGE] * (features < 2)), np.full(MOST_AXES + 2, -np.inf)
    weights = {2: 1.0} if family == RIDGE else dict(enumerate(BY_NUMBER_OF_AXES[:features], 1))
    for count, weight in weights.items():
        found[count] = math.log(share * weight / sum(weights.values()) / max(math.comb(features, count), 1))
    return found


@dataclass(frozen=True, order=True)
class Shape:
    family: str
    axes: tuple[int, ...]
    kernels: tuple[int, ...]
    """One for each axis, or a ridge's one for both."""

    @classmethod
    def product(cls, family: str, chosen: dict[int, int]) -> "Shape":
        axes = tuple(sorted(axis for axis, kernel in chosen.items() if kernel))
        return cls(family, axes, tuple(chosen[axis] for axis in axes))

    def log_prior(self, features: int) -> float:
        own = kernels(self.family).log_prior
        return float(log_prior_of_axes(self.family, features)[len(self.axes)] + sum(own[one] for one in self.kernels))


def _factors(shapes: Sequence[Shape]) -> dict[int, Array]:
    """Of products of one family, by axis: their values by (shape, cell)."""
    chosen = [dict(zip(shape.axes, shape.kernels, strict=True)) for shape in shapes]
    axes = sorted({axis for shape in shapes for axis in shape.axes})
    return {axis: kernels(shapes[0].family).values[[one.get(axis, 0) for one in chosen]] for axis in axes}


def levels(shapes: Sequence[Shape], cells: Array) -> Array:
    """By (shape, event), and zero outside. The shapes are of one family, and ridges are of one plane."""
    family = shapes[0].family
    if family == RIDGE:
        first, second = cells[list(shapes[0].axes)].astype(np.intp)
        values = kernels(RIDGE).values[[shape.kernels[0] for shape in shapes]].take(first * CELLS + second, axis=1)
    else:
        values = np.ones((len(shapes), cells.shape[1]), np.float32)
        for axis, factor in _factors(shapes).items():
            values *= factor.take(cells[axis], axis=1)
    found = np.zeros(values.shape, np.uint8)
    for threshold in THRESHOLDS[family]:
        found += values >= threshold
    return found


def support(shapes: Sequence[Shape], cells: Array) -> Array:
    """The rows of the events in the smallest box that holds all these shapes."""
    if shapes[0].family == RIDGE:
        plane = kernels(RIDGE).values[[shape.kernels[0] for shape in shapes]].any(axis=0).reshape(CELLS, CELLS)
        reached = dict(zip(shapes[0].axes, (plane.any(axis=1), plane.any(axis=0)), strict=True))
    else:
        reached = {axis: factor.any(axis=0) for axis, factor in _factors(shapes).items()}
    inside = np.ones(cells.shape[1], bool)
    for axis, row in reached.items():
        first, last = np.flatnonzero(row)[[0, -1]].tolist()
        inside &= (cells[axis] >= first) & (cells[axis] <= last)
    return np.flatnonzero(inside)
