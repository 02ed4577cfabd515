"""Plots of one variable's distribution: by dataset, as a latent, and in the signal region."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.errorbars import points, poisson_interval, say, steps, uncertainty_band
from conrad_coffea.report.panels.binning import ANYWHERE, Range, mark_overflow, shown_bins
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import BACKGROUND, PALETTE, plain_log_ticks, text

__all__ = ["plot_excess", "plot_feature", "plot_latent", "plot_latent_ratio"]

DASHES = ("-", ":", "--", "-.")
"""Datasets that agree lie on top of each other, and would hide each other as full lines."""
MARKERS = ("o", "s", "^")
ABOVE_THE_NORMAL = 0.47
"""A little more than the unit normal's peak."""


def plot_feature(histogram: Histogram, *, ax: Axes, log: bool = False) -> Axes:
    """Each dataset's share of events per bin, from a histogram with the axes `dataset` and `value`."""
    edges = histogram.axes["value"].edges
    drawn: list[float] = []
    for index, (dataset, sums) in enumerate(zip(histogram.axes["dataset"], histogram.values(flow=True), strict=True)):
        if sums.sum() > 0:
            shares = sums[1:-1] / sums.sum()
            colour = PALETTE[index % len(PALETTE)]
            dashes = DASHES[index % len(DASHES)]
            steps(shares, edges, ax=ax, label=text(dataset), edgecolor=colour, linestyle=dashes, linewidth=1.6)
            drawn += shares[shares > 0].tolist()
    if not drawn:
        say("No events", ax=ax)
    elif log:
        ax.set_ylim(max(min(drawn), 1e-6) / 1.5, 1.5 * max(1e-5, *drawn))
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.06 * max(drawn))
    ax.set(ylabel="Fraction of events", xlim=edges[[0, -1]])
    return ax


@dataclass(frozen=True, kw_only=True)
class _Density:
    """Of a latent in one zone of M."""

    zone: str
    index: int
    """Of the zone, which keeps its colour if another one is empty."""
    values: Array
    errors: Array


def _densities(histogram: Histogram) -> Iterator[_Density]:
    """Of each zone that has events."""
    for index, zone in enumerate(histogram.axes["zone"]):
        sums = histogram.view(flow=True)[index]
        total = sums["value"].sum()
        if total > 0:
            scale = 1 / (total * histogram.axes["value"].widths)
            errors = np.sqrt(sums["variance"][1:-1]) * scale
            yield _Density(zone=zone, index=index, values=sums["value"][1:-1] * scale, errors=errors)


def _normal(edges: Array) -> Array:
    return np.asarray(np.diff(ndtr(edges)) / np.diff(edges))


def plot_latent(histogram: Histogram, labels: Mapping[str, str], *, ax: Axes) -> Axes:
    """A latent's density in each slice of M, from a histogram with the axes `zone` and `value`."""
    edges = histogram.axes["value"].edges
    top = ABOVE_THE_NORMAL
    steps(_normal(edges), edges, 0.0, ax=ax, facecolor="0.87", label="Unit normal")
    for density in _densities(histogram):
        steps(density.values, edges, ax=ax, edgecolor=PALETTE[density.index], linewidth=1.4, label=labels[density.zone])
        top = max(top, 1.05 * density.values.max())
    ax.set(ylabel="Density", xlim=edges[[0, -1]], ylim=(0, top))
    return ax


def plot_latent_ratio(histogram: Histogram, *, ax: Axes) -> Axes:
    """The same densities over the unit normal's. The slices stand side by side within each bin."""
    axis = histogram.axes["value"]
    normal = _normal(axis.edges)
    ax.axhline(1, color="0.5", linewidth=0.8)
    for density in _densities(histogram):
        x = axis.centers + (density.index - 1) * axis.widths / 4
        ratio = np.where(density.errors > 0, density.values / normal, np.nan)
        interval = ratio - density.errors / normal, ratio + density.errors / normal
        points(x, ratio, interval, ax=ax, color=PALETTE[density.index], marker=MARKERS[density.index])
        ax.lines[-1].set_markersize(2.5)
    ax.set(ylabel="Ratio", xlim=axis.edges[[0, -1]], ylim=(0.4, 1.6), yticks=(0.5, 1, 1.5))
    return ax


def plot_excess(histogram: Histogram, *, ax: Axes, within: Range = ANYWHERE) -> Axes:
    """Selected events and their prediction, from a histogram with the axes `source` and `value`."""
    bins = shown_bins(histogram, "data", within)
    sources = list(histogram.axes["source"])
    sums = dict(zip(sources, bins.sums(histogram.values(flow=True)), strict=True))
    variances = dict(zip(sources, bins.sums(histogram.variances(flow=True)), strict=True))
    data = bins.scale * sums["data"]
    low, high = bins.scale * np.array(poisson_interval(sums["data"]))
    predicted = bins.scale * sums["predicted"]
    # A bin without a background event could have had one, of the typical weight.
    total = sums["predicted"].sum()
    typical_weight = variances["predicted"].sum() / total if total > 0 else 0.0
    error = bins.scale * np.where(variances["predicted"] > 0, np.sqrt(variances["predicted"]), typical_weight)
    injected = bins.scale * sums["injected"]

    edges = bins.edges
    is_filled = data > 0
    interval = low[is_filled], high[is_filled]
    points(bins.centres[is_filled], data[is_filled], interval, ax=ax, color="black", label="Data")
    if predicted.any():
        steps(predicted, edges, 0.0, ax=ax, facecolor=BACKGROUND, label="Background")
        uncertainty_band(predicted, error, edges, "Statistical uncertainty", ax=ax)
    if injected.any():
        steps(predicted + injected, edges, ax=ax, edgecolor=PALETTE[2], linestyle=":", label="With the injected events")
    mark_overflow(bins, ax=ax)
    top = max(high.max(), (predicted + np.maximum(error, injected)).max())
    ax.set(ylabel="Events", xlim=edges[[0, -1]], ylim=(0, 1.06 * top))
    return ax
