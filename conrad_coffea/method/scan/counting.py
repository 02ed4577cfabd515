"""Counts all events in the levels of some candidates' shapes, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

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
)
from conrad_coffea.method.events import Events
from conrad_coffea.method.kernels import compiled
from conrad_coffea.method.scan.candidate import LEVELS, THRESHOLDS, Candidate

__all__ = ["Counts", "count_candidates"]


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


@dataclass(frozen=True)
class Shapes:
    """The candidates' shapes as tables on common cells. Their unused features come last, with the axis −1."""

    edges: list[Array]
    """By feature. Those of the fit's bins are among them."""
    axes: Array
    """By (shape, factor)."""
    heights: Array
    """By (shape, factor, cell)."""
    fit_bins: Array
    """The fit's bin of each cell, by (feature, cell)."""

    @classmethod
    def of(cls, candidates: Sequence[Candidate], fit_edges: Sequence[Array]) -> "Shapes":
        edges = [np.empty(0)] * len(fit_edges)
        for candidate in candidates:
            for axis, factor in candidate.factors.items():
                edges[axis] = np.unique(np.concatenate([edges[axis], factor.edges, fit_edges[axis]]))
        cell_count = max(map(len, edges)) + 1
        axes = np.full((len(candidates), max(len(candidate.factors) for candidate in candidates)), -1)
        heights = np.zeros((*axes.shape, cell_count), np.float32)
        for index, candidate in enumerate(candidates):
            for place, (axis, factor) in enumerate(candidate.factors.items()):
                axes[index, place] = axis
                heights[index, place, : len(edges[axis]) + 1] = factor.between(edges[axis])
        fit_bins = np.zeros((len(edges), cell_count), np.int64)
        for axis, axis_edges in enumerate(edges):
            fit_bins[axis, : len(axis_edges) + 1] = np.searchsorted(fit_edges[axis], np.append(axis_edges, np.inf))
        return cls(edges=edges, axes=axes, heights=heights, fit_bins=fit_bins)


@dataclass(frozen=True)
class Sums:
    by_level: Array
    """By (shape, slice, level, column). Until all chunks are added, level 0 holds every event."""
    inside: Array
    """The first columns for the events above level 0, by (shape, factor, slice, bin of the fit, column)."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.by_level + other.by_level, self.inside + other.inside)


@compiled
def _mark_in_range(cells: Array, first: int, last: int, is_near: Array) -> None:
    """Keep the marks of the rows whose cell lies in this range. It is simple enough to be vectorised."""
    for row in range(len(cells)):
        is_near[row] &= (cells[row] >= first) & (cells[row] <= last)


@compiled
def _add_rows(
    axes: Array,
    heights: Array,
    thresholds: Array,
    fit_bins: Array,
    slices: Array,
    cells: Array,
    values: Array,
    columns: Array,
    is_near: Array,
    by_level: Array,
    inside: Array,
) -> None:
    """Add each row that lies above level 0 of a shape to that shape's `Sums`. `is_near` is room for a mark a row."""
    for shape in range(len(axes)):
        is_near[:] = True
        factor_count = 0
        for factor, axis in enumerate(axes[shape]):
            if axis >= 0:
                factor_count += 1
                first, last = heights.shape[2], -1
                for cell, height in enumerate(heights[shape, factor]):
                    if height >= thresholds[0]:
                        first, last = min(first, cell), cell
                _mark_in_range(cells[axis], first, last, is_near)

        for row in range(len(slices)):
            if not is_near[row]:
                continue
            height = np.float32(1)
            for factor in range(factor_count):
                height *= heights[shape, factor, cells[axes[shape, factor], row]]
            if height < thresholds[0]:
                continue
            level = 1 + (height >= thresholds[1]) + (height >= thresholds[2])
            for place, column in enumerate(columns):
                by_level[shape, slices[row], level, column] += values[row, place]
                for factor in range(factor_count if column < inside.shape[4] else 0):
                    axis = axes[shape, factor]
                    inside[shape, factor, slices[row], fit_bins[axis, cells[axis, row]], column] += values[row, place]


def _add_entries(shapes: Shapes, entries: Entries, sums: Sums) -> None:
    tables = shapes.axes, shapes.heights, THRESHOLDS, shapes.fit_bins
    rows = entries.slices, entries.cells, np.ascontiguousarray(entries.values, float), np.array(entries.columns)
    _add_rows(*tables, *rows, np.empty(len(entries.slices), bool), sums.by_level, sums.inside)
    for column, values in zip(entries.columns, entries.values.T, strict=True):
        sums.by_level[:, :, 0, column] += np.bincount(entries.slices, values, sums.by_level.shape[1])


def _count_chunk(fit: BackgroundFit, shapes: Shapes, events: Events) -> Sums:
    slice_count, bin_count = fit.histograms[0].data.shape
    sums = Sums(
        by_level=np.zeros((len(shapes.axes), slice_count, LEVELS, column_count(fit.background))),
        inside=np.zeros((*shapes.axes.shape, slice_count, bin_count, SIZES + 1)),
    )
    for entries in entries_of(fit.background, events, shapes.edges, fit.steps):
        _add_entries(shapes, entries, sums)
    return sums


def _shape_key(candidate: Candidate) -> tuple[tuple[int, bytes, bytes], ...]:
    return tuple((axis, factor.edges.tobytes(), factor.values.tobytes()) for axis, factor in candidate.factors.items())


def count_candidates(fit: BackgroundFit, candidates: Sequence[Candidate]) -> list[Counts]:
    """Candidates that differ only in their profiles get the same object."""
    distinct = {_shape_key(candidate): candidate for candidate in candidates}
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
    return [counts[_shape_key(candidate)] for candidate in candidates]
