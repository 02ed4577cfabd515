"""Counts all events in the levels of some candidates' shapes, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import takewhile

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit, Histogram, Posterior
from conrad_coffea.method.background.yields import (
    BACKGROUND,
    DATA,
    DATA_VARIANCE,
    SIZES,
    Entries,
    Yields,
    column_count,
    entries_of,
    sum_rows,
)
from conrad_coffea.method.coordinates import Coordinate, DerivedAxis
from conrad_coffea.method.events import Events
from conrad_coffea.method.kernels import compiled
from conrad_coffea.method.scan.candidate import LEVELS, THRESHOLDS, Candidate, StepFunction

__all__ = ["Counts", "ShapeKey", "count_candidates", "shape_key"]

WORD = 64
"""Bits."""

ShapeKey = tuple[tuple[int | Coordinate, bytes, bytes], ...]


@dataclass(frozen=True)
class Counts:
    """Of one candidate in one channel."""

    yields: Yields
    """By (slice, level)."""
    outside: list[Histogram]
    """The fit's histograms of the candidate's features, with only the events that lie outside its shape."""
    _posteriors: dict[bytes, Posterior] = field(default_factory=dict)

    def posterior(self, fit: BackgroundFit, parameters: Array) -> Posterior:
        """Of these parameters, from the events outside. It is kept, as many candidates share a shape."""
        key = parameters.tobytes()
        if key not in self._posteriors:
            self._posteriors[key] = fit.combine(self.outside, parameters)
        return self._posteriors[key]

    def forget_posteriors(self) -> None:
        """They are far larger than the counts."""
        self._posteriors.clear()


@dataclass(frozen=True)
class Shapes:
    """The candidates' shapes as tables on common cells. Their unused features come last, with the axis −1."""

    edges: list[Array]
    """By feature. Those of the fit's bins are among them."""
    derived: list[DerivedAxis]
    """Their numbers as axes follow those of the features."""
    axes: Array
    """By (shape, factor)."""
    heights: Array
    """By (shape, factor, cell)."""
    fit_bins: Array
    """The fit's bin of each cell, by (axis, cell). It is zero on a derived axis."""

    @cached_property
    def reaching(self) -> Array:
        """By (word, axis, cell), a bit for each shape that can rise above level 0 there.

        An event then meets only the shapes whose bits are set in all its cells.
        """
        shape_count, _, cell_count = self.heights.shape
        can_rise = np.zeros((shape_count + -shape_count % WORD, len(self.fit_bins), cell_count), bool)
        can_rise[:shape_count] = True
        shapes, factors = np.nonzero(self.axes >= 0)
        can_rise[shapes, self.axes[shapes, factors]] = self.heights[shapes, factors] >= THRESHOLDS[0]
        bits = can_rise.reshape(-1, WORD, *can_rise.shape[1:]).astype(np.uint64)
        return np.asarray(np.sum(bits << np.arange(WORD, dtype=np.uint64)[:, None, None], axis=1))

    @classmethod
    def of(cls, candidates: Sequence[Candidate], fit_edges: Sequence[Array]) -> "Shapes":
        coordinates = list(dict.fromkeys(coordinate for candidate in candidates for coordinate in candidate.derived))
        numbers = {coordinate: axis for axis, coordinate in enumerate(coordinates, len(fit_edges))}
        shapes = [
            candidate.factors | {numbers[coordinate]: factor for coordinate, factor in candidate.derived.items()}
            for candidate in candidates
        ]
        all_fit_edges = [*fit_edges, *[np.empty(0)] * len(coordinates)]
        edges = [np.empty(0)] * len(all_fit_edges)
        for factors in shapes:
            for axis, factor in factors.items():
                edges[axis] = np.unique(np.concatenate([edges[axis], factor.edges, all_fit_edges[axis]]))
        cell_count = max(map(len, edges)) + 1
        axes = np.full((len(shapes), max(map(len, shapes))), -1)
        heights = np.zeros((*axes.shape, cell_count), np.float32)
        for index, factors in enumerate(shapes):
            for place, (axis, factor) in enumerate(factors.items()):
                axes[index, place] = axis
                heights[index, place, : len(edges[axis]) + 1] = factor.between(edges[axis])
        fit_bins = np.zeros((len(edges), cell_count), np.int64)
        for axis, axis_edges in enumerate(edges):
            fit_bins[axis, : len(axis_edges) + 1] = np.searchsorted(all_fit_edges[axis], np.append(axis_edges, np.inf))
        derived = list(map(DerivedAxis, coordinates, edges[len(fit_edges) :]))
        return cls(edges=edges[: len(fit_edges)], derived=derived, axes=axes, heights=heights, fit_bins=fit_bins)


@dataclass(frozen=True)
class Sums:
    by_level: Array
    """By (shape, slice, level, column). Until all chunks are added, level 0 holds every event."""
    inside: Array
    """The first columns for the events above level 0, by (shape, factor, slice, bin of the fit, column)."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.by_level + other.by_level, self.inside + other.inside)


@compiled
def _add_rows(
    tables: tuple[Array, Array, Array, Array, Array],
    slices: Array,
    cells: Array,
    values: Array,
    by_level: Array,
    inside: Array,
) -> None:
    """Add each row to every shape in which it lies above level 0. `inside` takes the first columns of `values`."""
    reaching, axes, heights, thresholds, fit_bins = tables
    for word in range(len(reaching)):
        for row in range(len(slices)):
            near = reaching[word, 0, cells[0, row]]
            for axis in range(1, len(cells)):
                near &= reaching[word, axis, cells[axis, row]]

            slice_index = np.uint64(slices[row])
            while near:
                shape = np.uint64(word * WORD) + trailing_zeros(near)
                near &= near - np.uint64(1)

                height = np.float32(1)
                factor_count = 0
                while factor_count < axes.shape[1] and axes[shape, factor_count] >= 0:
                    height *= heights[shape, factor_count, cells[np.uint64(axes[shape, factor_count]), row]]
                    factor_count += 1
                if height < thresholds[0]:
                    continue

                level = np.uint64(1 + (height >= thresholds[1]) + (height >= thresholds[2]))
                for column in range(values.shape[1]):
                    by_level[shape, slice_index, level, column] += values[row, column]
                for factor in range(factor_count if inside.shape[4] else 0):
                    factor_axis = np.uint64(axes[shape, factor])
                    fit_bin = np.uint64(fit_bins[factor_axis, cells[factor_axis, row]])
                    for column in range(inside.shape[4]):
                        inside[shape, factor, slice_index, fit_bin, column] += values[row, column]


def _add_entries(shapes: Shapes, entries: Entries, sums: Sums) -> None:
    inside_columns = list(takewhile(lambda column: column < sums.inside.shape[-1], entries.columns))
    by_level = np.zeros((*sums.by_level.shape[:-1], len(entries.columns)))
    inside = np.zeros((*sums.inside.shape[:-1], len(inside_columns)))
    tables = shapes.reaching, shapes.axes, shapes.heights, THRESHOLDS, shapes.fit_bins
    values = np.ascontiguousarray(entries.values, float)
    _add_rows(tables, entries.slices, entries.cells, values, by_level, inside)

    by_level[:, :, 0] = sum_rows(entries.slices, values, by_level.shape[1])
    sums.by_level[..., entries.columns] += by_level
    sums.inside[..., inside_columns] += inside


def _count_chunk(fit: BackgroundFit, shapes: Shapes, events: Events) -> Sums:
    slice_count, bin_count = fit.histograms[0].data.shape
    sums = Sums(
        by_level=np.zeros((len(shapes.axes), slice_count, LEVELS, column_count(fit.background))),
        inside=np.zeros((*shapes.axes.shape, slice_count, bin_count, SIZES + 1)),
    )
    for entries in entries_of(fit.background, events, shapes.edges, fit.steps, shapes.derived):
        _add_entries(shapes, entries, sums)
    return sums


def shape_key(candidate: Candidate) -> ShapeKey:
    """The same for candidates that differ only in their profiles."""
    factors: list[tuple[int | Coordinate, StepFunction]] = [*candidate.factors.items(), *candidate.derived.items()]
    return tuple((axis, factor.edges.tobytes(), factor.values.tobytes()) for axis, factor in factors)


def count_candidates(fit: BackgroundFit, candidates: Sequence[Candidate]) -> list[Counts]:
    """Candidates that differ only in their profiles get the same object."""
    distinct = {shape_key(candidate): candidate for candidate in candidates}
    shapes = Shapes.of(list(distinct.values()), fit.background.binning.fit_edges)
    sums = fit.background.channel.total(partial(_count_chunk, fit, shapes))
    sums.by_level[:, :, 0] -= sums.by_level[:, :, 1:].sum(axis=2)

    counts = {}
    for (key, candidate), by_level, inside in zip(distinct.items(), sums.by_level, sums.inside, strict=True):
        outside = [
            fit.histograms[axis].less(
                data=bins[..., DATA],
                background=bins[..., BACKGROUND],
                variance=bins[..., DATA_VARIANCE] + bins[..., SIZES],
            )
            for axis, bins in zip(candidate.factors, inside, strict=False)
        ]
        counts[key] = Counts(yields=Yields.of(fit.background, by_level), outside=outside)
    return [counts[shape_key(candidate)] for candidate in candidates]
