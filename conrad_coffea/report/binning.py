"""Which bins of a histogram with the axes (category, `value`) a plot shows."""

import math
from typing import TypeAlias

import hist
import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.plot_data import Histogram, select

__all__ = ["ANYWHERE", "Range", "coarsened", "shown_bins"]

Range: TypeAlias = tuple[float, float]
ANYWHERE: Range = (-math.inf, math.inf)
FEW_EVENTS, MANY_BINS = 1000, 16


def coarsened(histogram: Histogram, data: int) -> Histogram:
    """With half as many bins if the category at `data` has few events in many, unless each bin is one whole number."""
    axis, events = histogram.axes["value"], histogram.values(flow=True)[data]
    sparse = events.sum() < FEW_EVENTS and np.count_nonzero(events) > MANY_BINS
    if sparse and axis.size % 2 == 0 and not np.allclose(axis.widths, 1):
        return select(histogram, value=hist.rebin(2))
    return histogram


def shown_bins(histogram: Histogram, within: Range) -> tuple[Array, Array, Array]:
    """The edges, values and variances from the first filled bin to the last, cut back to the range `within`.

    The outer bins take in the overflow, since an excess may lie where the background has run out.
    """
    edges, sums = histogram.axes["value"].edges, (histogram.values(flow=True), histogram.variances(flow=True))
    starts = [0, *range(2, len(edges))]
    values, variances = (np.add.reduceat(np.asarray(one), starts, axis=1) for one in sums)
    filled = np.flatnonzero(values.any(axis=0))
    first, end = (filled[0], filled[-1] + 1) if len(filled) else (0, len(starts))
    edges = edges[first : end + 1]
    clipped = np.clip(edges, *within)
    return clipped if clipped[0] < clipped[-1] else edges, values[:, first:end], variances[:, first:end]
