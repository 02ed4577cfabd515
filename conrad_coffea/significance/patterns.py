"""The shapes that an excess may have, each with its prior: products of bumps, ridges, and profiles in M."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.special import ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.bumps import CELLS, GRID

__all__ = ["Family", "Products", "Ridges", "tail_profiles"]

WIDTHS = {"u": (0.15, 0.4, 1.0), "z": (0.4, 1.0)}
"""A narrow peak lies at a fixed x. In z it would also move with the luck of the flow's training."""
SPACING, LEAST_STEP = 0.9, 0.2
"""Between neighbouring bumps: in widths, but no less than about a cell, below which nothing is gained."""
ALWAYS_EXACT_FROM = 1.0
MORE_EXACT_AN_AXIS = {1: 60, 2: 20, 3: 7}
RIDGE_SIZES = ((0.12, 0.8), (0.3, 1.2))
"""Across and along."""
EXACT_RIDGES = 150


def _centres(width: float, step: float, reach: float = 3.0) -> tuple[Array, Array]:
    """Centres and their prior. Half of it follows the background, and half is spread evenly to reach its outskirts."""
    centres = np.linspace(-reach, reach, 2 * round(reach / step) + 1)
    density = np.exp(-(centres**2) / (2 * (1 + width**2)))
    return centres, 0.5 * density / density.sum() + 0.5 / len(centres)


@dataclass(frozen=True)
class _Dictionary:
    centres: Array
    shapes: Array
    prior: Array
    powers: tuple[Array, ...]
    """The values by (pattern, cell), their squares and their cubes."""

    def coarse(self, patterns: Array, information: Array) -> Array:
        """The mean of some patterns over the events in cells of twice the size. Whole numbers fill those unevenly."""
        halves = (CELLS // 2, 2) * information.ndim
        weights, inner = information.reshape(halves).clip(0) + np.float32(1e-9), range(1, len(halves), 2)
        weights = weights / weights.sum(axis=tuple(inner), keepdims=True)
        values = self.powers[0][patterns].reshape(-1, *halves) * weights
        return np.asarray(values.sum(axis=tuple(axis + 1 for axis in inner)).reshape(len(patterns), -1))


def _dictionary(centres: list[Array], shapes: list[Array], prior: list[float]) -> _Dictionary:
    size = len(centres[0])
    cells = np.array(list(product(GRID, repeat=size)), np.float32)
    distances = (cells - np.array(centres, np.float32)[:, None]) @ np.array(shapes, np.float32).transpose(0, 2, 1)
    squares = np.einsum("pci,pci->pc", distances, distances)
    # Cutting the tails off keeps their powers from becoming denormal numbers, which are slow.
    values = np.where(squares < 14, np.exp(-0.5 * np.minimum(squares, 14)), np.float32(0))
    powers = (values, values**2, values**3)
    return _Dictionary(np.array(centres), np.array(shapes), np.array(prior) / sum(prior), powers)


@cache
def _along_one_axis(space: str) -> _Dictionary:
    """Each width has the same prior, and so has no bump at all."""
    centres, shapes, prior = [np.zeros(1)], [np.zeros((1, 1))], [1.0]
    for width in WIDTHS[space]:
        for centre, chance in zip(*_centres(width, max(SPACING * width, LEAST_STEP), 3.2), strict=True):
            centres.append(np.array([centre]))
            shapes.append(np.array([[1 / width]]))
            prior.append(chance)
    return _dictionary(centres, shapes, prior)


@cache
def _ridges() -> _Dictionary:
    centres, shapes, prior = [], [], []
    for across, along in RIDGE_SIZES:
        turns = 2 * round(0.9 * along / across)
        angles = [np.pi * turn / turns for turn in range(turns) if turn % (turns // 2)]
        rows, columns = _centres(across, 1.5 * across, 2.7), _centres(along, 1.5 * along, 1.5 * along)
        for angle, (offset, first), (place, second) in product(
            angles, zip(*rows, strict=True), zip(*columns, strict=True)
        ):
            rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            centres.append(np.array([offset, place]) @ rotation)
            shapes.append(rotation / np.array([[across], [along]]))
            prior.append(first * second / len(angles))
    return _dictionary(centres, shapes, prior)


@dataclass(frozen=True)
class Products:
    """Every product of bumps along the axes of a histogram. Patterns are numbered as the cells of an array."""

    space: str
    size: int

    @property
    def prior(self) -> Array:
        return np.asarray(
            reduce(np.multiply.outer, [_along_one_axis(self.space).prior.astype(np.float32)] * self.size).ravel()
        )

    def smooth(self, histograms: Array, power: int = 1) -> Array:
        """Σ content · pattern^power, from (row, cell) to (row, pattern)."""
        kernels = _along_one_axis(self.space).powers[power - 1]
        values = histograms.reshape(-1, CELLS) @ kernels.T
        for done in range(1, self.size):
            values = kernels @ values.reshape(-1, CELLS, len(kernels) ** done)
        return np.asarray(values.reshape(len(histograms), -1))

    def leading(self, coarse: Array, information: Array, weights: Array) -> tuple[Array, Array]:
        """The broad patterns and those of most weight, and Σ content · pattern for them.

        From (slice, coarse cell, function) to (slice, pattern, function).
        """
        known = _along_one_axis(self.space)
        weights = weights.reshape((len(known.prior),) * self.size)
        slices = len(coarse)
        broad, chosen = known.shapes[:, 0, 0] <= 1 / ALWAYS_EXACT_FROM, []
        for axis in range(self.size):
            marginal = np.where(broad, np.inf, np.moveaxis(weights, axis, 0).reshape(len(broad), -1).sum(axis=1))
            chosen.append(np.argsort(-marginal, kind="stable")[: broad.sum() + MORE_EXACT_AN_AXIS[self.size]])
            along = np.moveaxis(information, axis, 0).reshape(CELLS, -1).sum(axis=1)
            coarse = known.coarse(chosen[-1], along) @ coarse.reshape(slices * len(chosen[0]) ** axis, CELLS // 2, -1)
        patterns = np.ravel_multi_index(np.ix_(*chosen), weights.shape).ravel()
        return patterns, coarse.reshape(slices, len(patterns), -1)

    def bump(self, pattern: int) -> tuple[Array, Array]:
        """Its centre and shape."""
        known = _along_one_axis(self.space)
        each = list(np.unravel_index(pattern, (len(known.prior),) * self.size))
        return known.centres[each, 0], np.diag(known.shapes[each, 0, 0])


@dataclass(frozen=True)
class Ridges:
    """Long bumps that follow no axis, in the plane of two of a histogram's axes."""

    size: int
    plane: tuple[int, int]

    @property
    def prior(self) -> Array:
        return _ridges().prior

    @property
    def _others(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(self.size) if axis not in self.plane)

    def smooth(self, histograms: Array, power: int = 1) -> Array:
        flat = histograms.reshape(-1, *(CELLS,) * self.size).sum(axis=tuple(axis + 1 for axis in self._others))
        return np.array([_ridges().powers[power - 1] @ row.ravel() for row in flat])

    def leading(self, coarse: Array, information: Array, weights: Array) -> tuple[Array, Array]:
        patterns = np.argsort(-weights, kind="stable")[:EXACT_RIDGES]
        flat = coarse
        for other in self._others:
            flat = np.ones(CELLS // 2, np.float32) @ flat.reshape(len(coarse) * (CELLS // 2) ** other, CELLS // 2, -1)
        return patterns, _ridges().coarse(patterns, information.sum(axis=self._others)) @ flat.reshape(
            len(coarse), (CELLS // 2) ** 2, -1
        )

    def bump(self, pattern: int) -> tuple[Array, Array]:
        centre, shape = np.zeros(self.size), np.zeros((self.size, self.size))
        centre[list(self.plane)], shape[:2, list(self.plane)] = _ridges().centres[pattern], _ridges().shapes[pattern]
        return centre, shape


Family = Products | Ridges


def tail_profiles(shares: Array) -> tuple[Array, Array]:
    """Signal over background by (profile, slice), and each profile's prior, for slices with these shares of the tail.

    One is flat and one rises. The others peak at the foot of the tail, in its middle, high up, and at its end.
    """
    if len(shares) == 1:
        return np.ones((1, 1)), np.ones(1)
    rank = ndtri((np.cumsum(shares) - shares / 2) / shares.sum())
    peaks = np.exp(-0.5 * ((rank - np.array([[-1.0], [0.3], [1.3], [3.0]])) / 0.9) ** 2)
    profiles = np.vstack([np.ones_like(rank), np.exp(0.6 * rank), peaks])
    return profiles / profiles.max(axis=1, keepdims=True), np.array([0.25, 0.2, 0.1, 0.15, 0.15, 0.15])
