"""Which bins of a histogram with the axes (category, `value`) a plot shows."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.plot_data import Histogram

__all__ = ["ANYWHERE", "Bins", "Range", "shown_bins"]

Range: TypeAlias = tuple[float, float]
ANYWHERE: Range = (-math.inf, math.inf)
FEW_EVENTS, MANY_BINS = 1000, 16


@dataclass(frozen=True)
class Bins:
    edges: Array
    starts: Array
    """Where each begins among the histogram's bins, its underflow included."""
    scale: Array
    """What brings a bin's events to the usual width, where a cut has changed it."""

    @property
    def centres(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)

    def sums(self, with_flow: Array | None) -> Array:
        return np.asarray(np.add.reduceat(np.asarray(with_flow), self.starts, axis=-1))


def shown_bins(histogram: Histogram, data: str, within: Range, pairs: bool = True) -> Bins:
    """From the first filled bin to the last, cut back to the range `within`, and in `pairs` if the `data` are few.

    The outer bins take in the overflow, since an excess may lie where the background has run out.
    """
    axis, values = histogram.axes["value"], histogram.values(flow=True)
    events, usual = values[histogram.axes[0].index(data)], axis.widths[0]
    sparse = pairs and events.sum() < FEW_EVENTS and np.count_nonzero(events) > MANY_BINS
    step = 2 if sparse and axis.size % 2 == 0 and not math.isclose(usual, 1) else 1
    filled = np.clip(np.flatnonzero(values.any(axis=0)) - 1, 0, axis.size - 1) // step
    first, last = (filled[0], filled[-1]) if len(filled) else (0, axis.size // step - 1)
    kept = step * np.arange(first, last + 2)
    low, high = np.clip(axis.edges[kept[[0, -1]]], *within)
    if low >= high:
        low, high = axis.edges[kept[[0, -1]]]
    # What a cut leaves of a bin joins its neighbour if it is less than half.
    margin = step * usual / 2
    inner = kept[(axis.edges[kept] > low + margin) & (axis.edges[kept] < high - margin)]
    edges = np.array([low, *axis.edges[inner], high])
    scale = np.round(step * usual / np.diff(edges), 9) if len(inner) else np.ones(1)
    return Bins(edges, np.array([0, *(inner + 1)]), scale)
