"""The four-region histogram, from which every yield is read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

import awkward as ak
import hist
import numpy as np

from conrad_coffea.core.arrays import Array, add_events
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.graphs import is_lazy
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.events import TAIL, VALIDATION

__all__ = [
    "ZONES",
    "abcd",
    "edge_index",
    "fill_entries",
    "fill_regions",
    "fpr_axis",
    "fpr_bins",
    "region_histogram",
    "split_regions",
]

ZONES = ("lower", "validation", "tail")
"""The sideband is the first two together."""
USUAL_FPRS = tuple(float(f"{digit}e{power}") for power in range(-4, 0) for digit in (1, 2, 3, 5))


def fpr_axis(working_points: Iterable[float]) -> hist.axis.Variable:
    """The fraction of background that scores higher. Each working point is a bin edge."""
    return hist.axis.Variable(sorted({0.0, *USUAL_FPRS, *working_points, 1.0}), name="fpr", flow=False)


def region_histogram(working_points: Iterable[float], *categories: hist.axis.StrCategory) -> hist.Hist[Any]:
    zone = hist.axis.StrCategory(ZONES, name="zone", overflow=False)
    return hist.Hist(*categories, fpr_axis(working_points), zone, storage=hist.storage.Weight())


def fpr_bins(histogram: hist.Hist[Any], scores: Array) -> Array:
    return np.asarray(np.searchsorted(histogram.axes["fpr"].edges[1:-1], 1 - scores, side="right"))


def fill_regions(histogram: hist.Hist[Any], scores: Array, zones: Array, weights: Array, *categories: str) -> None:
    """Events without a score or a weight are left out."""
    is_scored = np.isfinite(scores) & np.isfinite(weights)
    cells = (fpr_bins(histogram, scores[is_scored]), zones[is_scored])
    category_bins = tuple(axis.index(name) for axis, name in zip(histogram.axes, categories, strict=False))
    plane = histogram.view()[category_bins]
    add_events(plane["value"], cells, weights[is_scored])
    add_events(plane["variance"], cells, weights[is_scored] ** 2)


def fill_entries(axes: Sequence[Any], entries: ak.Array) -> hist.Hist[Any]:
    """A histogram over `fpr`, `zone` and further axes, from `score`, `zone`, `weight` and a field for each of those.

    Events without a score or a weight are left out. Dask-awkward entries give a `hist.dask.Hist`.
    """
    kind: Any = import_module("hist.dask").Hist if is_lazy(entries) else hist.Hist
    histogram: hist.Hist[Any] = kind(*axes, storage=hist.storage.Weight())
    scores, zones, weights, *further = ak.unzip(entries)
    # The axis has no overflow, and a score of zero would lie on its upper edge.
    fprs = np.minimum(1 - scores, np.nextafter(1, 0))
    for index, zone in enumerate(ZONES):
        rows = np.isfinite(scores) & np.isfinite(weights) & (zones == index)
        histogram.fill(fprs[rows], zone, *(values[rows] for values in further), weight=weights[rows])
    return histogram


def edge_index(histogram: hist.Hist[Any], fpr: float) -> int:
    """How many bins of the axis `fpr` make up the high scores."""
    (matches,) = np.nonzero(np.isclose(histogram.axes["fpr"].edges, fpr, rtol=1e-12, atol=0))
    if not len(matches):
        raise InputError(f"{fpr:g} is not an edge of the histogram. Add it to the working points, and fill again.")
    return int(matches[0])


def split_regions(cells: Array, edge: int, zone: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D from cells by (bin of the FPR, zone, …). A and B lie below `edge`, and A and C in `zone`."""
    high_scores = cells[:edge].sum(axis=0)
    low_scores = cells[edge:].sum(axis=0)
    return high_scores[zone], high_scores[:zone].sum(axis=0), low_scores[zone], low_scores[:zone].sum(axis=0)


def abcd(histogram: hist.Hist[Any], fpr: float, *, validation: bool = False) -> Regions:
    """The yields at one working point, from a histogram with the axes `fpr` and `zone`.

    With `validation`, the validation region stands in for the tail, and the lower sideband for the sideband.
    """
    if list(histogram.axes.name) != ["fpr", "zone"]:
        raise InputError(
            'The histogram has further axes. Choose from them first, as in regions["data", "nominal", :, :].'
        )
    edge = edge_index(histogram, fpr)
    zone = VALIDATION if validation else TAIL

    def sums(cells: Array) -> tuple[float, float, float, float]:
        a, b, c, d = map(float, split_regions(cells, edge, zone))
        return a, b, c, d

    return Regions(*sums(histogram.values()), variances=sums(histogram.view()["variance"]))
