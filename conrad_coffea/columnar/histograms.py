"""The four-region histogram, from which every yield is read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import awkward as ak
import hist
import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.method.abcd.regions import Regions

__all__ = ["ZONES", "abcd", "fill_lazily", "fill_regions", "fpr_axis", "fpr_bins", "region_histogram"]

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
    scored = np.isfinite(scores) & np.isfinite(weights)
    cells = fpr_bins(histogram, scores[scored]) * len(ZONES) + zones[scored]
    place = tuple(axis.index(name) for axis, name in zip(histogram.axes, categories, strict=False))
    view = histogram.view()[place]
    for field, power in (("value", 1), ("variance", 2)):
        view[field] += np.bincount(cells, weights[scored] ** power, view.size).reshape(view.shape)


def fill_lazily(empty: hist.Hist[Any], scores: ak.Array, zones: ak.Array, weights: ak.Array) -> hist.Hist[Any]:
    """As `fill_regions`, for dask-awkward arrays."""
    from hist.dask import Hist

    histogram: hist.Hist[Any] = Hist(*empty.axes, storage=empty.storage_type())
    # The axis has no overflow, and a score of zero would lie on its upper edge.
    fprs = np.minimum(1 - scores, np.nextafter(1, 0))
    for index, zone in enumerate(ZONES):
        rows = np.isfinite(scores) & np.isfinite(weights) & (zones == index)
        histogram.fill(fpr=fprs[rows], zone=zone, weight=weights[rows])
    return histogram


def abcd(histogram: hist.Hist[Any], fpr: float, *, validation: bool = False) -> Regions:
    """The yields at one working point, from a histogram with the axes `fpr` and `zone`.

    With `validation`, the validation region stands in for the tail, and the lower sideband for the sideband.
    """
    if list(histogram.axes.name) != ["fpr", "zone"]:
        raise InputError(
            'The histogram has further axes. Choose from them first, as in regions["data", "nominal", :, :].'
        )
    edges = histogram.axes["fpr"].edges
    (found,) = np.nonzero(np.isclose(edges, fpr, rtol=1e-12, atol=0))
    if not len(found):
        raise InputError(f"{fpr:g} is not an edge of the histogram. Add it to the working points, and fill again.")
    top = 1 if validation else 2

    def sums(cells: Array) -> tuple[float, float, float, float]:
        high, low = cells[: found[0]].sum(axis=0), cells[found[0] :].sum(axis=0)
        return float(high[top]), float(high[:top].sum()), float(low[top]), float(low[:top].sum())

    return Regions(*sums(histogram.values()), variances=sums(histogram.view()["variance"]))
