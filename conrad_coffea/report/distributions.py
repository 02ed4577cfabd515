"""Plots of one variable's distribution: by dataset, as a latent, and in the signal region."""

from collections.abc import Mapping

import hist
import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.errorbars import points, poisson_interval, say
from conrad_coffea.report.plot_data import Histogram, select
from conrad_coffea.report.style import PALETTE, axis_label, plain_log_ticks, text

__all__ = ["plot_excess", "plot_feature", "plot_latent", "plot_latent_ratio"]

DASHES = ("-", ":", "--", "-.")
"""Datasets that agree lie on top of each other, and would hide each other as full lines."""
MARKERS = ("o", "s", "^")
FEW_EVENTS = 1000
"""Below this many, a plot of the signal region has half as many bins."""


def plot_feature(histogram: Histogram, *, ax: Axes, log: bool = False) -> Axes:
    """Each dataset's share of events per bin, from a histogram with the axes `dataset` and `value`."""
    axis, drawn = histogram.axes["value"], False
    for index, (dataset, sums) in enumerate(zip(histogram.axes["dataset"], histogram.values(flow=True), strict=True)):
        if sums.sum() > 0:
            ax.stairs(
                sums[1:-1] / sums.sum(),
                axis.edges,
                label=text(dataset),
                color=PALETTE[index % len(PALETTE)],
                linestyle=DASHES[index % len(DASHES)],
                linewidth=1.6,
            )
            drawn |= bool((sums[1:-1] > 0).any())
    if not drawn:
        say("No events", ax=ax)
    elif log:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    ax.set(xlabel=axis_label(axis.label), ylabel="Fraction of events", xlim=axis.edges[[0, -1]])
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
    edges = histogram.axes["value"].edges
    ax.stairs(_normal(edges), edges, fill=True, color="0.87", label="Unit normal")
    for index, zone, density, _ in _densities(histogram):
        ax.stairs(density, edges, color=PALETTE[index], linewidth=1.4, label=labels[zone])
    ax.set(ylabel="Density", xlim=edges[[0, -1]], ylim=(0, max(0.47, ax.get_ylim()[1])))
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
    for line in ax.lines:
        line.set_markersize(2.5)
    ax.set(ylabel="Ratio", xlim=axis.edges[[0, -1]], ylim=(0.4, 1.6), yticks=(0.5, 1, 1.5))
    return ax


def _with_overflow(sums: Array) -> Array:
    inner = sums[1:-1].copy()
    inner[0] += sums[0]
    inner[-1] += sums[-1]
    return inner


def plot_excess(histogram: Histogram, *, ax: Axes, within: tuple[float, float] = (-np.inf, np.inf)) -> Axes:
    """The events in A and their prediction, from a histogram with the axes `source` and `value`.

    The outer bins take in the overflow, since an excess may lie where the background has run out. Bins are
    cut back to the range `within` which the region lies.
    """
    axis = histogram.axes["value"]
    one_number_a_bin = np.allclose(axis.widths, 1)
    if (
        select(histogram, source="data").values(flow=True).sum() < FEW_EVENTS
        and axis.size % 2 == 0
        and not one_number_a_bin
    ):
        histogram = select(histogram, value=hist.rebin(2))
    edges = np.clip(histogram.axes["value"].edges, *within)
    centres = (edges[:-1] + edges[1:]) / 2
    data, predicted, injected = (
        _with_overflow(select(histogram, source=source).values(flow=True))
        for source in ("data", "predicted", "injected")
    )
    seen = data > 0
    points(centres[seen], data[seen], poisson_interval(data[seen]), ax=ax, color="black", label="Data")
    if predicted.any():
        error = np.sqrt(_with_overflow(np.asarray(select(histogram, source="predicted").variances(flow=True))))
        ax.stairs(predicted, edges, fill=True, color=PALETTE[5], alpha=0.6, linewidth=0, label="Predicted background")
        ax.stairs(
            predicted + error,
            edges,
            baseline=predicted - error,
            fill=True,
            facecolor="none",
            edgecolor="0.55",
            hatch="////",
            linewidth=0,
            label="Control statistics",
        )
    if injected.any():
        ax.stairs(
            predicted + injected,
            edges,
            baseline=predicted,
            fill=True,
            color=PALETTE[1],
            alpha=0.6,
            linewidth=0,
            zorder=0.5,
            label="Injected signal",
        )
    filled = np.flatnonzero(seen | (predicted != 0))
    if len(filled) and edges[filled[0]] < edges[filled[-1] + 1]:
        ax.set_xlim(edges[filled[0]], edges[filled[-1] + 1])
    ax.set(xlabel=axis_label(axis.label), ylabel="Events", ylim=(0, None))
    return ax
