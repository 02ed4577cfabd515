"""Candidates as places in physical M and x, which hold events wherever those come from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below
from conrad_coffea.significance.candidates.profiles import Hypothesis, group_of
from conrad_coffea.significance.candidates.proposals import Candidate
from conrad_coffea.significance.candidates.shapes import BOX, HEIGHTS, RIDGE, THRESHOLDS, kernels
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.grid import CELLS, Grid
from conrad_coffea.significance.slicing import TAIL, Slicing

__all__ = ["Bounds", "Factor", "Outside", "Pattern", "Place"]

Bounds = dict[str, tuple[float | None, float | None]]
"""By variable: low < value ≤ high, where None leaves an end open."""


@dataclass(frozen=True)
class Factor:
    """A function of one or two features, with a value between each two edges. One on an edge belongs below it."""

    axes: tuple[int, ...]
    edges: tuple[Array, ...]
    values: Array

    @classmethod
    def of(cls, grid: Grid, axes: tuple[int, ...], by_cell: Array) -> "Factor":
        edges, values = [], by_cell.reshape((CELLS,) * len(axes))
        for axis in axes:
            distinct, labels = grid.labelled[axis]
            values = values[labels]
            changes = (values[1:] != values[:-1]).reshape(len(distinct), -1).any(axis=1)
            edges.append(distinct[changes])
            values = values[np.append(True, changes)].T
        return cls(axes, tuple(edges), values)

    def __call__(self, x: Array) -> Array:
        places = tuple(
            count_below(edges.astype(np.float32), x[:, axis]) for axis, edges in zip(self.axes, self.edges, strict=True)
        )
        return np.asarray(self.values.astype(np.float32)[places])


@dataclass(frozen=True)
class Pattern:
    """A ratio of signal to background, in steps. A run stores that of its leading candidate, so these are a format."""

    factors: tuple[Factor, ...]
    thresholds: Array
    """An event's level is the number of these that the product of the factors reaches."""
    heights: Array
    """By level."""
    m_edges: Array
    profile: Array
    """Between those edges."""

    @classmethod
    def box(cls, bounds: Bounds, names: Sequence[str], tail_cut: float) -> "Pattern":
        """`names` are those of M and the features. The box lies in the tail."""

        def window(low: float | None, high: float | None) -> tuple[Array, Array]:
            inside = [0.0] * (low is not None) + [1.0] + [0.0] * (high is not None)
            return np.array([end for end in (low, high) if end is not None], float), np.array(inside)

        cut = {axis: window(*bounds[name]) for axis, name in enumerate(names[1:]) if name in bounds}
        low, high = bounds.get(names[0], (None, None))
        factors = tuple(Factor((axis,), (edges,), values) for axis, (edges, values) in cut.items())
        return cls(factors, np.array(THRESHOLDS[BOX]), HEIGHTS[BOX], *window(tail_cut if low is None else low, high))

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for factor in self.factors for axis in factor.axes)

    def levels(self, x: Array) -> Array:
        values, found = np.ones(len(x), np.float32), np.zeros(len(x), np.uint8)
        for factor in self.factors:
            values *= factor(x)
        for threshold in self.thresholds.tolist():
            found += values >= threshold
        return found

    def steps(self, m: Array) -> Array:
        return np.asarray(self.profile.astype(np.float32)[np.searchsorted(self.m_edges, m)])

    def __call__(self, events: Pooled) -> Array:
        """Its height at each event."""
        return np.asarray(self.heights.astype(np.float32)[self.levels(events.x)] * self.steps(events.m))

    def groups(self, slicing: Slicing) -> Array:
        """By slice. One that holds several steps of the profile takes the highest."""
        ends = np.append(np.union1d(slicing.slice_edges, self.m_edges), np.inf)
        steps = np.zeros(len(slicing))
        np.maximum.at(steps, slicing.slices(ends), self.steps(ends))
        return np.asarray(group_of(steps) * (slicing.zones == TAIL))

    def counted_levels(self, m: Array, x: Array, slicing: Slicing) -> Array:
        """Where the profile ends inside a slice, the events beyond its end are of level zero."""
        searched = (self.groups(slicing) > group_of(np.zeros(1)))[slicing.slices(m)]
        return np.asarray(self.levels(x) * ~(searched & (self.steps(m) == 0)))

    def bins(self, m: Array, x: Array, slicing: Slicing) -> Array:
        """Each event's bin of the likelihood."""
        groups = self.groups(slicing)[slicing.slices(m)]
        return np.asarray(groups * len(self.heights) + self.counted_levels(m, x, slicing))


@dataclass(frozen=True)
class Place:
    """A pattern, with the cells and slices in which it is described."""

    pattern: Pattern
    grid: Grid
    slicing: Slicing
    sign: int = 1

    @classmethod
    def of(cls, candidate: Candidate, grid: Grid, slicing: Slicing, hypothesis: Hypothesis) -> "Place":
        """One that was found without a sideband holds every M."""
        shape, known = candidate.shape, kernels(candidate.shape.family).values
        axes: Mapping[tuple[int, ...], int] = (
            {shape.axes: shape.kernels[0]}
            if shape.family == RIDGE
            else {(axis,): kernel for axis, kernel in zip(shape.axes, shape.kernels, strict=True)}
        )
        factors = tuple(Factor.of(grid, one, known[kernel]) for one, kernel in axes.items())
        edges, profile = np.empty(0), np.ones(1)
        if hypothesis.first:
            steps = np.append(0, hypothesis.profiles.values[candidate.profile])
            edges, profile = slicing.tail_edges[np.diff(steps) != 0], steps[np.diff(steps, prepend=-1) != 0]
        pattern = Pattern(factors, np.array(THRESHOLDS[shape.family]), HEIGHTS[shape.family], edges, profile)
        return cls(pattern, grid, slicing, candidate.sign)

    @property
    def at_every_m(self) -> bool:
        return bool(self.pattern.profile[0])

    def __call__(self, events: Pooled) -> Array:
        return self.pattern(events)


@dataclass(frozen=True)
class Outside:
    """Tells which events lie in none of some places."""

    places: Sequence[Callable[[Pooled], Array]] = ()

    def __call__(self, events: Pooled) -> Array:
        outside = np.ones(len(events), bool)
        for place in self.places:
            outside &= place(events) == 0
        return outside
