"""The fitted background by component against the data, from a histogram with the axes `component` and `value`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.errorbars import arrowheads, points, poisson_interval, quotient, say, steps, uncertainty_band
from conrad_coffea.report.panels.binning import ANYWHERE, Range, shown_bins
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import BACKGROUND, PALETTE, plain_log_ticks, text

__all__ = ["plot_difference", "plot_n_minus_one", "plot_stack", "plot_stack_ratio"]

EXCESS = PALETTE[3]
SIMULATED = (PALETTE[1], PALETTE[2], PALETTE[0], "#f0e442", "#a96b59", "#b9ac70", PALETTE[6], "#92dadd")
LEARNED = (PALETTE[4], "#832db6", "#5d3a66", "#e7c3f5")
STEEP, STEEP_AMONG_FEW, FEW_BINS = 0.3, 0.8, 10
"""If one bin holds more than this share of the data, the others only show on a logarithmic axis."""
LARGEST_RATIO = 5
LINE_HEIGHT = 0.085
"""Of a line of words in a panel, as a share of the panel's height."""


@dataclass(frozen=True)
class _Stack:
    edges: Array
    centres: Array
    data: Array
    interval: Array
    parts: list[tuple[str, str, Array]]
    """Label, colour and events, from the bottom up."""
    total: Array
    error: Array
    error_label: str
    excess: Array


def _stack(histogram: Histogram, band: Histogram | None, within: Range, pairs: bool) -> _Stack:
    keys = list(histogram.axes["component"])
    bins = shown_bins(histogram, "data", within, pairs)
    values = bins.sums(histogram.values(flow=True))
    variances = bins.sums(histogram.variances(flow=True))
    events = dict(zip(keys, values * bins.scale, strict=True))

    def of_kind(kind: str, prefix: str, colours: tuple[str, ...]) -> list[tuple[str, str, Array]]:
        chosen = [key for key in keys if key.startswith(kind)]
        return [
            (prefix + text(key.removeprefix(kind)), colours[index % len(colours)], events[key])
            for index, key in enumerate(chosen)
        ]

    parts = [
        *sorted(of_kind("background:", "Simulated ", SIMULATED), key=lambda part: part[2].sum()),
        ("Control", BACKGROUND, events["control"]),
        *of_kind("learned:", "Learned component ", LEARNED),
    ]
    total = np.sum([part[2] for part in parts], axis=0)
    # A learned component only reweights the events of the others, and so shares their relative error.
    sampled = [key == "control" or key.startswith("background:") for key in keys]
    relative = quotient(np.sqrt(variances[sampled].sum(axis=0)), values[sampled].sum(axis=0))
    error, label = np.nan_to_num(relative) * np.abs(total), "Statistical uncertainty"
    if band is not None:
        # Neighbouring bins move together, so their systematic errors add up where they are joined.
        systematic = bins.scale * bins.sums(np.sqrt(np.asarray(band.variances(flow=True))))
        error, label = np.hypot(error, systematic), "Total uncertainty"
    interval = bins.scale * np.array(poisson_interval(values[keys.index("data")]))
    return _Stack(bins.edges, bins.centres, events["data"], interval, parts, total, error, label, events["excess"])


def plot_stack(
    histogram: Histogram,
    band: Histogram | None = None,
    *,
    ax: Axes,
    within: Range = ANYWHERE,
    log: bool = False,
    pairs: bool = True,
) -> Axes:
    """`band` has the systematic variance. A negative component is hatched over what it takes from those below it."""
    stack = _stack(histogram, band, within, pairs)
    edges, seen, (low, high) = stack.edges, stack.data > 0, stack.interval
    top = max(high.max(), (stack.total + np.maximum(stack.excess, 0)).max())
    if log or stack.data.max() > (STEEP if len(seen) > FEW_BINS else STEEP_AMONG_FEW) * stack.data.sum():
        ax.set_ylim(max(0.5, min(top / 300, stack.data[seen].min(initial=top) / 3)), 2 * top)
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.08 * top)
    ax.set(xlim=edges[[0, -1]], ylabel="Events")
    if not seen.any() and not stack.total.any():
        say("No events", ax=ax)
        return ax
    points(stack.centres[seen], stack.data[seen], (low[seen], high[seen]), ax=ax, color="black", label="Data")
    below = np.zeros_like(stack.total)
    for label, colour, events in stack.parts:
        # Stray negative weights are drawn, but do not earn a line in the legend.
        lacking = events.clip(max=0).sum() < -0.1 * np.abs(events).sum()
        if (events > 0).any():
            steps(below + events.clip(min=0), edges, below, ax=ax, facecolor=colour, label=label)
        if (events < 0).any():
            hatched = {"facecolor": "white", "edgecolor": colour, "hatch": "xxxxx", "zorder": 1.2}
            steps(
                below + events.clip(max=0), edges, below, ax=ax, label=f"{label}, negative" * bool(lacking), **hatched
            )
        below = below + events
    steps(stack.total, edges, ax=ax, edgecolor="0.2", linewidth=0.9, zorder=2, label="Fitted background")
    uncertainty_band(stack.total, stack.error, edges, stack.error_label, ax=ax)
    if stack.excess.any():
        steps(
            stack.total + stack.excess, edges, stack.total, ax=ax, facecolor=EXCESS, zorder=1.5, label="Fitted excess"
        )
    return ax


def plot_n_minus_one(
    histogram: Histogram,
    band: Histogram,
    own_cuts: Sequence[float],
    other_cuts: Sequence[str],
    *,
    ax: Axes,
    within: Range = ANYWHERE,
) -> Axes:
    """A stack with a line at each of this variable's cuts. The other cuts, which are applied, are written above it."""
    plot_stack(histogram, band, ax=ax, within=within, pairs=False)
    filled_share = max(0.97 - LINE_HEIGHT * len(other_cuts), 0.5)
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log":
        ax.set_ylim(low, low * (high / low) ** (1 / filled_share))
    else:
        ax.set_ylim(low, high / filled_share)
    ax.text(0.04, 0.955, "\n".join(other_cuts), transform=ax.transAxes, va="top", fontsize=10, linespacing=1.1)
    for cut in own_cuts:
        ax.axvline(cut, 0, filled_share, color="0.25", linestyle="--", linewidth=1.1, label="Cut of the region")
    return ax


def plot_stack_ratio(
    histogram: Histogram, band: Histogram | None = None, *, ax: Axes, within: Range = ANYWHERE
) -> Axes:
    """The data and the fitted excess over the fitted background. An arrowhead marks a point beyond the frame."""
    stack = _stack(histogram, band, within, pairs=True)
    ratio, excess = quotient(stack.data, stack.total), quotient(stack.excess, stack.total)
    low, high = (quotient(end, stack.total) for end in stack.interval)
    # The frame follows most errors and the significant departures, not the bins with a handful of events.
    typical = float(np.quantile((high - low)[np.isfinite(ratio)], 0.8)) if np.isfinite(ratio).any() else math.inf
    departure = np.abs(ratio - 1)
    needed = np.nanmax([0.07, 1.7 * typical, *(1.25 * departure[departure > 1.5 * (high - low)])])
    floor, ceiling = max(1 - needed, 0), min(1 + needed, LARGEST_RATIO)
    ax.set(xlim=stack.edges[[0, -1]], ylim=(floor, ceiling), ylabel="Data / fit")
    ax.axhline(1, color="0.2", linewidth=0.9)
    points(stack.centres, ratio, (low, high), ax=ax, color="black", label="Data")
    spread = np.nan_to_num(quotient(stack.error, stack.total))
    uncertainty_band(np.ones_like(ratio), spread, stack.edges, stack.error_label, ax=ax)
    if stack.excess.any():
        steps(1 + np.nan_to_num(excess), stack.edges, 1.0, ax=ax, facecolor=EXCESS, zorder=0.9, label="Fitted excess")
    above = (ratio > ceiling) | (np.isnan(ratio) & (stack.data > 0))
    arrowheads(stack.centres[above], up=True, ax=ax)
    arrowheads(stack.centres[ratio < floor], up=False, ax=ax)
    return ax


def plot_difference(histogram: Histogram, band: Histogram, *, ax: Axes, within: Range = ANYWHERE) -> Axes:
    """The data less the background, below `plot_n_minus_one`. A ratio says little where the background is small."""
    stack = _stack(histogram, band, within, pairs=False)
    low, high = stack.interval - stack.total
    zeros = np.zeros_like(stack.total)
    ax.axhline(0, color="0.2", linewidth=0.9)
    points(stack.centres, stack.data - stack.total, (low, high), ax=ax, color="black", label="Data")
    uncertainty_band(zeros, stack.error, stack.edges, stack.error_label, ax=ax)
    steps(stack.excess, stack.edges, zeros, ax=ax, facecolor=EXCESS, zorder=0.9, label="Fitted excess")
    floor = min(low.min(), -stack.error.max())
    ceiling = max(high.max(), stack.excess.max())
    margin = 0.08 * (ceiling - floor)
    ax.set(xlim=stack.edges[[0, -1]], ylim=(floor - margin, ceiling + margin), ylabel="Data − fit")
    return ax
