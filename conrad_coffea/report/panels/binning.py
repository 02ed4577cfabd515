"""Which bins of a histogram with the axes (category, `value`) a plot shows."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.plot_data import Histogram

__all__ = ["ANYWHERE", "Bins", "Range", "mark_overflow", "shown_bins"]

Range: TypeAlias = tuple[float, float]
ANYWHERE: Range = (-math.inf, math.inf)
FEW_EVENTS = 1000
MANY_BINS = 16
NOTABLE_OVERFLOW = 0.5
"""As a share of the data in an outer bin."""
FEW_BEYOND = 3
"""Events. An overflow of no more cannot look like a bump."""


@dataclass(frozen=True, kw_only=True)
class Bins:
    edges: Array
    starts: Array
    """Where each begins among the histogram's bins, its underflow included."""
    scale: Array
    """What brings a bin's events to the usual width, where a cut has changed it."""
    overflowing: list[int]
    """The outer bins that owe so much of their data to the overflow that they would look like a bump."""

    @property
    def centres(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)

    def sums(self, with_flow: Array | None) -> Array:
        return np.asarray(np.add.reduceat(np.asarray(with_flow), self.starts, axis=-1))


def _bins_to_join(histogram: Histogram, data: str) -> int:
    """Two if a few events are spread over many bins, unless each bin is one whole number."""
    axis = histogram.axes["value"]
    events = histogram.values(flow=True)[histogram.axes[0].index(data)]
    is_sparse = events.sum() < FEW_EVENTS and np.count_nonzero(events) > MANY_BINS
    return 2 if is_sparse and axis.size % 2 == 0 and not math.isclose(axis.widths[0], 1) else 1


def _filled_edges(histogram: Histogram, step: int) -> Array:
    """The indices of every `step`-th edge, from below the first filled bin to above the last."""
    bin_count = histogram.axes["value"].size
    is_filled = histogram.values(flow=True).any(axis=0)
    filled = np.clip(np.flatnonzero(is_filled) - 1, 0, bin_count - 1) // step
    first, last = filled[[0, -1]] if len(filled) else (0, bin_count // step - 1)
    return step * np.arange(first, last + 2)


def shown_bins(histogram: Histogram, data: str, within: Range, pairs: bool = True) -> Bins:
    """From the first filled bin to the last, cut back to the range `within`, and in `pairs` if the `data` are few.

    The outer bins take in the overflow, since an excess may lie where the background has run out.
    """
    axis = histogram.axes["value"]
    step = _bins_to_join(histogram, data) if pairs else 1
    width = step * axis.widths[0]
    indices = _filled_edges(histogram, step)
    all_edges = axis.edges[indices]
    low, high = np.clip(all_edges[[0, -1]], *within)
    if low >= high:
        low, high = all_edges[[0, -1]]
    # What a cut leaves of a bin joins its neighbour if it is less than half.
    is_inner = (all_edges > low + width / 2) & (all_edges < high - width / 2)
    edges = np.array([low, *all_edges[is_inner], high])
    scale = np.round(width / np.diff(edges), 9) if is_inner.any() else np.ones(1)
    starts = np.array([0, *(indices[is_inner] + 1)])
    events = histogram.values(flow=True)[histogram.axes[0].index(data)]
    shown = np.add.reduceat(events, starts)
    overflowing = [end % len(shown) for end in (0, -1) if events[end] > max(NOTABLE_OVERFLOW * shown[end], FEW_BEYOND)]
    return Bins(edges=edges, starts=starts, scale=scale, overflowing=overflowing)


def mark_overflow(bins: Bins, *, ax: Axes) -> None:
    for index in bins.overflowing:
        low, high = bins.edges[index : index + 2]
        ax.axvspan(low, high, color="#fdf0c4", linewidth=0, zorder=0, label="Includes the overflow")
