"""Plots of one variable's distribution: by dataset, as a latent, and in the signal region."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.errorbars import points, poisson_interval, say, steps, uncertainty_band
from conrad_coffea.report.panels.binning import ANYWHERE, Range, shown_bins
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import BACKGROUND, PALETTE, plain_log_ticks, text

__all__ = ["plot_excess", "plot_feature", "plot_latent", "plot_latent_ratio"]

DASHES = ("-", ":", "--", "-.")
"""Datasets that agree lie on top of each other, and would hide each other as full lines."""
MARKERS = ("o", "s", "^")


def plot_feature(histogram: Histogram, *, ax: Axes, log: bool = False) -> Axes:
    """Each dataset's share of events per bin, from a histogram with the axes `dataset` and `value`."""
    edges, drawn = histogram.axes["value"].edges, list[float]()
    for index, (dataset, sums) in enumerate(zip(histogram.axes["dataset"], histogram.values(flow=True), strict=True)):
        if sums.sum() > 0:
            shares = sums[1:-1] / sums.sum()
            colour, dashes = PALETTE[index % len(PALETTE)], DASHES[index % len(DASHES)]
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


def _densities(histogram: Histogram) -> list[tuple[int, str, Array, Array]]:
    """The index, name, density and error of each zone that has events."""
    found, widths = [], histogram.axes["value"].widths
    for index, zone in enumerate(histogram.axes["zone"]):
        view = histogram.view(flow=True)[index]
        if (total := view["value"].sum()) > 0:
            scale = 1 / (total * widths)
            found.append((index, zone, view["value"][1:-1] * scale, np.sqrt(view["variance"][1:-1]) * scale))
    return found


def _normal(edges: Array) -> Array:
    return np.asarray(np.diff(ndtr(edges)) / np.diff(edges))


def plot_latent(histogram: Histogram, labels: Mapping[str, str], *, ax: Axes) -> Axes:
    """A latent's density in each slice of M, from a histogram with the axes `zone` and `value`."""
    edges, top = histogram.axes["value"].edges, 0.47
    steps(_normal(edges), edges, 0.0, ax=ax, facecolor="0.87", label="Unit normal")
    for index, zone, density, _ in _densities(histogram):
        steps(density, edges, ax=ax, edgecolor=PALETTE[index], linewidth=1.4, label=labels[zone])
        top = max(top, 1.05 * density.max())
    ax.set(ylabel="Density", xlim=edges[[0, -1]], ylim=(0, top))
    return ax


def plot_latent_ratio(histogram: Histogram, *, ax: Axes) -> Axes:
    """The same densities over the unit normal's. The slices stand side by side within each bin."""
    axis = histogram.axes["value"]
    normal = _normal(axis.edges)
    ax.axhline(1, color="0.5", linewidth=0.8)
    for index, _, density, error in _densities(histogram):
        x, ratio = axis.centers + (index - 1) * axis.widths / 4, np.where(error > 0, density / normal, np.nan)
        interval = (ratio - error / normal, ratio + error / normal)
        points(x, ratio, interval, ax=ax, color=PALETTE[index], marker=MARKERS[index])
        ax.lines[-1].set_markersize(2.5)
    ax.set(ylabel="Ratio", xlim=axis.edges[[0, -1]], ylim=(0.4, 1.6), yticks=(0.5, 1, 1.5))
    return ax


def plot_excess(histogram: Histogram, *, ax: Axes, within: Range = ANYWHERE) -> Axes:
    """Selected events and their prediction, from a histogram with the axes `source` and `value`."""
    bins, order = shown_bins(histogram, "data", within), histogram.axes["source"].index
    counts, predicted, injected = bins.sums(histogram.values(flow=True))[order(["data", "predicted", "injected"])]
    error = np.sqrt(bins.sums(histogram.variances(flow=True))[order("predicted")])
    data, low, high, predicted, injected, error = bins.scale * np.array(
        [counts, *poisson_interval(counts), predicted, injected, error]
    )
    edges, seen = bins.edges, data > 0
    points(bins.centres[seen], data[seen], (low[seen], high[seen]), ax=ax, color="black", label="Data")
    if predicted.any():
        steps(predicted, edges, 0.0, ax=ax, facecolor=BACKGROUND, label="Background")
        uncertainty_band(predicted, error, edges, "Statistical uncertainty", ax=ax)
    if injected.any():
        steps(predicted + injected, edges, ax=ax, edgecolor=PALETTE[2], linestyle=":", label="With the injected events")
    top = max(high.max(), (predicted + np.maximum(error, injected)).max())
    ax.set(ylabel="Events", xlim=edges[[0, -1]], ylim=(0, 1.06 * top))
    return ax
