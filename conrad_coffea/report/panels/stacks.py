"""The fitted background by component against the data, from a histogram with the axes `component` and `value`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from conrad_coffea.core.arrays import Array
from conrad_coffea.report.errorbars import arrowheads, points, poisson_interval, quotient, say, steps, uncertainty_band
from conrad_coffea.report.panels.binning import ANYWHERE, Bins, Range, mark_overflow, shown_bins
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import BACKGROUND, PALETTE, plain_log_ticks, text

__all__ = ["plot_difference", "plot_n_minus_one", "plot_stack", "plot_stack_ratio"]

EXCESS = PALETTE[3]
SIMULATED = (PALETTE[1], PALETTE[2], PALETTE[0], "#f0e442", "#a96b59", "#b9ac70", PALETTE[6], "#92dadd")
LEARNED = (PALETTE[4], "#832db6", "#5d3a66", "#e7c3f5")
STEEP = 0.3
STEEP_AMONG_FEW = 0.8
"""If one bin holds more than this share of the data, the others only show on a logarithmic axis."""
FEW_BINS = 10
LARGEST_RATIO = 5
LINE_HEIGHT = 0.085
"""Of a line of words in a panel, as a share of the panel's height."""


@dataclass(frozen=True, kw_only=True)
class _Component:
    label: str
    colour: str
    events: Array


@dataclass(frozen=True, kw_only=True)
class _Stack:
    bins: Bins
    data: Array
    interval: Array
    """Of the data, by (low or high, bin)."""
    components: list[_Component]
    """From the bottom up."""
    total: Array
    error: Array
    error_label: str
    excess: Array


def _components_of_kind(events: Mapping[str, Array], kind: str, title: str, colours: Sequence[str]) -> list[_Component]:
    """Those whose keys are `kind:NAME`."""
    keys = [key for key in events if key.startswith(f"{kind}:")]
    return [
        _Component(label=f"{title} {text(key.partition(':')[2])}", colour=colour, events=events[key])
        for key, colour in zip(keys, cycle(colours))
    ]


def _components(events: Mapping[str, Array]) -> list[_Component]:
    simulated = _components_of_kind(events, "background", "Simulated", SIMULATED)
    return [
        *sorted(simulated, key=lambda component: component.events.sum()),
        _Component(label="Control", colour=BACKGROUND, events=events["control"]),
        *_components_of_kind(events, "learned", "Learned component", LEARNED),
    ]


def _stack(histogram: Histogram, band: Histogram | None, within: Range, pairs: bool) -> _Stack:
    keys = list(histogram.axes["component"])
    bins = shown_bins(histogram, "data", within, pairs)
    sums = bins.sums(histogram.values(flow=True))
    variances = bins.sums(histogram.variances(flow=True))
    events = dict(zip(keys, sums * bins.scale, strict=True))
    components = _components(events)
    total = np.sum([component.events for component in components], axis=0)

    # A learned component only reweights the events of the others, and so shares their relative error.
    is_sampled = [key == "control" or key.startswith("background:") for key in keys]
    relative_error = quotient(np.sqrt(variances[is_sampled].sum(axis=0)), sums[is_sampled].sum(axis=0))
    error = np.nan_to_num(relative_error) * np.abs(total)
    if band is not None:
        # Neighbouring bins move together, so their systematic errors add up where they are joined.
        systematic_error = bins.scale * bins.sums(np.sqrt(np.asarray(band.variances(flow=True))))
        error = np.hypot(error, systematic_error)
    return _Stack(
        bins=bins,
        data=events["data"],
        interval=bins.scale * np.array(poisson_interval(sums[keys.index("data")])),
        components=components,
        total=total,
        error=error,
        error_label="Statistical uncertainty" if band is None else "Total uncertainty",
        excess=events["excess"],
    )


def _set_frame(stack: _Stack, log: bool, ax: Axes) -> None:
    top = max(stack.interval.max(), (stack.total + np.maximum(stack.excess, 0)).max())
    steep_share = STEEP if len(stack.data) > FEW_BINS else STEEP_AMONG_FEW
    if log or stack.data.max() > steep_share * stack.data.sum():
        fewest = stack.data[stack.data > 0].min(initial=top)
        ax.set_ylim(max(0.5, min(top / 300, fewest / 3)), 2 * top)
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.08 * top)
    ax.set(xlim=stack.bins.edges[[0, -1]], ylabel="Events")


def _plot_components(stack: _Stack, ax: Axes) -> None:
    """A negative one is hatched over what it takes from those below it."""
    below = np.zeros_like(stack.total)
    for component in stack.components:
        added = component.events.clip(min=0)
        taken = component.events.clip(max=0)
        if added.any():
            steps(below + added, stack.bins.edges, below, ax=ax, facecolor=component.colour, label=component.label)
        if taken.any():
            # Stray negative weights are drawn, but do not earn a line in the legend.
            is_notable = -taken.sum() > 0.1 * np.abs(component.events).sum()
            label = f"{component.label}, negative" if is_notable else ""
            hatched = {"facecolor": "white", "edgecolor": component.colour, "hatch": "xxxxx", "zorder": 1.2}
            steps(below + taken, stack.bins.edges, below, ax=ax, label=label, **hatched)
        below = below + component.events


def plot_stack(
    histogram: Histogram,
    band: Histogram | None = None,
    *,
    ax: Axes,
    within: Range = ANYWHERE,
    log: bool = False,
    pairs: bool = True,
) -> Axes:
    """`band` has the systematic variance."""
    stack = _stack(histogram, band, within, pairs)
    _set_frame(stack, log, ax)
    is_filled = stack.data > 0
    if not is_filled.any() and not stack.total.any():
        say("No events", ax=ax)
        return ax
    low, high = stack.interval[:, is_filled]
    points(stack.bins.centres[is_filled], stack.data[is_filled], (low, high), ax=ax, color="black", label="Data")
    _plot_components(stack, ax)
    steps(stack.total, stack.bins.edges, ax=ax, edgecolor="0.2", linewidth=0.9, zorder=2, label="Fitted background")
    uncertainty_band(stack.total, stack.error, stack.bins.edges, stack.error_label, ax=ax)
    if stack.excess.any():
        with_excess = stack.total + stack.excess
        steps(with_excess, stack.bins.edges, stack.total, ax=ax, facecolor=EXCESS, zorder=1.5, label="Fitted excess")
    mark_overflow(stack.bins, ax=ax)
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


def _ratio_limits(ratio: Array, bar_lengths: Array) -> Range:
    """The frame follows most errors and the significant departures, not the bins with a handful of events."""
    is_defined = np.isfinite(ratio)
    typical_length = float(np.quantile(bar_lengths[is_defined], 0.8)) if is_defined.any() else math.inf
    departures = np.abs(ratio - 1)
    significant_departures = departures[departures > 1.5 * bar_lengths]
    half_height = np.nanmax([0.07, 1.7 * typical_length, *(1.25 * significant_departures)])
    return max(1 - half_height, 0), min(1 + half_height, LARGEST_RATIO)


def plot_stack_ratio(
    histogram: Histogram, band: Histogram | None = None, *, ax: Axes, within: Range = ANYWHERE
) -> Axes:
    """The data and the fitted excess over the fitted background. An arrowhead marks a point beyond the frame."""
    stack = _stack(histogram, band, within, pairs=True)
    ratio = quotient(stack.data, stack.total)
    low, high = quotient(stack.interval, stack.total)
    floor, ceiling = _ratio_limits(ratio, high - low)
    ax.set(xlim=stack.bins.edges[[0, -1]], ylim=(floor, ceiling), ylabel="Data / bkg.")
    ax.axhline(1, color="0.2", linewidth=0.9)
    points(stack.bins.centres, ratio, (low, high), ax=ax, color="black", label="Data")
    relative_error = np.nan_to_num(quotient(stack.error, stack.total))
    uncertainty_band(np.ones_like(ratio), relative_error, stack.bins.edges, stack.error_label, ax=ax)
    if stack.excess.any():
        with_excess = 1 + np.nan_to_num(quotient(stack.excess, stack.total))
        steps(with_excess, stack.bins.edges, 1.0, ax=ax, facecolor=EXCESS, zorder=0.9, label="Fitted excess")
    lacks_background = np.isnan(ratio) & (stack.data > 0)
    arrowheads(stack.bins.centres[(ratio > ceiling) | lacks_background], up=True, ax=ax)
    arrowheads(stack.bins.centres[ratio < floor], up=False, ax=ax)
    return ax


def plot_difference(histogram: Histogram, band: Histogram, *, ax: Axes, within: Range = ANYWHERE) -> Axes:
    """The data less the background, below `plot_n_minus_one`. A ratio says little where the background is small."""
    stack = _stack(histogram, band, within, pairs=False)
    low, high = stack.interval - stack.total
    zeros = np.zeros_like(stack.total)
    ax.axhline(0, color="0.2", linewidth=0.9)
    points(stack.bins.centres, stack.data - stack.total, (low, high), ax=ax, color="black", label="Data")
    uncertainty_band(zeros, stack.error, stack.bins.edges, stack.error_label, ax=ax)
    steps(stack.excess, stack.bins.edges, zeros, ax=ax, facecolor=EXCESS, zorder=0.9, label="Fitted excess")
    floor = min(low.min(), -stack.error.max())
    ceiling = max(high.max(), stack.excess.max())
    margin = 0.08 * (ceiling - floor)
    ax.set(xlim=stack.bins.edges[[0, -1]], ylim=(floor - margin, ceiling + margin), ylabel="Data − bkg.")
    return ax
