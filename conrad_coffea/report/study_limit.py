"""CLs by the amount of signal, and limits with their bands: of one signal, along a parameter, and by region."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.method.likelihood.limits import Limit
from conrad_coffea.report.errorbars import say
from conrad_coffea.report.style import PALETTE, render, stamp, styled, text

__all__ = ["limit_figure", "plot_cls", "plot_limit", "regions_figure", "scan_figure"]

BANDS = ((0, 4, "#f5bb54", "95% expected"), (1, 3, "#8fae68", "68% expected"))
EXCLUDED_BELOW = 0.05


def _end(limit: Limit, *others: float) -> float:
    """Of an axis that holds every finite value."""
    return 1.1 * max([value for value in (limit.observed, *limit.expected, *others) if 0 < value < math.inf] or [1])


def _lines(limit: Limit) -> list[tuple[float, str, str]]:
    return [(limit.expected[2], "--", "Median expected limit"), (limit.observed, "-", "Observed limit")]


def plot_cls(cls: Sequence[tuple[float, float]], limit: Limit, *, ax: Axes) -> Axes:
    """A band without an upper end runs to the frame. An infinite limit is only named in the legend."""
    amounts, values = zip(*cls, strict=True)
    end = _end(limit, *amounts)
    ax.plot(amounts, values, color=PALETTE[0], zorder=3, label="Observed CLs")
    ax.axhline(EXCLUDED_BELOW, color=PALETTE[3], linewidth=1.2, label=f"CLs = {EXCLUDED_BELOW:.0%}")
    for value, line, label in _lines(limit):
        shown = f"{value:,.0f}" if math.isfinite(value) else "out of reach"
        ax.axvline(
            value if math.isfinite(value) else math.nan, color="black", linestyle=line, label=f"{label}: {shown}"
        )
    for low, high, colour, label in BANDS:
        if math.isfinite(limit.expected[low]):
            ax.axvspan(limit.expected[low], min(limit.expected[high], end), color=colour, linewidth=0, label=label)
    ax.set(xlim=(0, end), ylim=(-0.02, 1.05), xlabel="Signal events in the tail", ylabel="CLs")
    return ax


def plot_limit(limit: Limit, label: str, *, ax: Axes) -> Axes:
    end = _end(limit)
    for low, high, colour, _ in BANDS:
        if math.isfinite(limit.expected[low]):
            ax.axhspan(limit.expected[low], min(limit.expected[high], end), 0.15, 0.85, color=colour, linewidth=0)
    for value, line, _ in _lines(limit):
        if math.isfinite(value):
            ax.axhline(value, 0.15, 0.85, color="black", linestyle=line)
    if not ax.patches and not ax.lines:
        say("Out of\nreach", ax=ax)
    ax.set(xticks=[], ylim=(0, end), ylabel=f"95% CLs limit on {label}")
    return ax


def limit_figure(
    config: Config, signal: str, cls: Sequence[tuple[float, float]], tail_yield: Limit, cross_section: Limit | None
) -> dict[str, bytes]:
    with styled(config.plots):
        figure = Figure((9 if cross_section else 7.5, 5.8), layout="constrained")
        ratios = [5, 1] if cross_section else [1]
        first, *others = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
        plot_cls(cls, tail_yield, ax=first)
        figure.legend(loc="outside lower center", ncols=3, title=text(signal))
        if cross_section:
            plot_limit(cross_section, "the cross section [pb]", ax=others[0])
        stamp(first, config)
        return render(figure)


def _table(limits: Sequence[Limit]) -> np.ma.MaskedArray[tuple[int, ...], np.dtype[np.float64]]:
    """By (the five expected limits and then the observed one, entry)."""
    return np.ma.masked_invalid([[*one.expected, one.observed] for one in limits]).T


def scan_figure(
    config: Config, key: str, rows: Sequence[tuple[float, Limit, float | None]], in_pb: bool
) -> dict[str, bytes]:
    """Each row has a signal's parameter, its limits and its own cross section."""
    places, limits, theory = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    with styled(config.plots):
        figure, values = Figure((7.5, 6), layout="constrained"), _table(limits)
        ax = figure.subplots()
        for low, high, colour, label in BANDS:
            ax.fill_between(places, values[low], values[high], color=colour, linewidth=0, label=label)
        ax.plot(places, values[2], "k--", label="Median expected limit")
        ax.plot(places, values[5], "ko-", label="Observed limit")
        if in_pb:
            ax.plot(places, theory, color=PALETTE[3], label="Signal's cross section")
        ax.set(
            yscale="log",
            xlabel=text(key),
            ylabel=f"95% CLs limit on {'the cross section [pb]' if in_pb else 'the events in the tail'}",
        )
        figure.legend(loc="outside lower center", ncols=3)
        stamp(ax, config)
        return render(figure)


def regions_figure(config: Config, limits: Mapping[str, Limit]) -> dict[str, bytes]:
    with styled(config.plots):
        figure, values = Figure((9, 2.5 + 0.22 * len(limits)), layout="constrained"), _table(list(limits.values()))
        ax, places = figure.subplots(), np.arange(len(limits))
        for low, high, colour, label in BANDS:
            ax.hlines(places, values[low], values[high], colour, linewidth=11, label=label)
        ax.plot(values[2], places, "k|", label="Median expected limit")
        ax.plot(values[5], places, "ko", markersize=4, label="Observed limit")
        ax.set_yticks(places, list(map(text, limits)), fontsize=9)
        ax.set_yticks([], minor=True)
        ax.set(xscale="log", ylim=(len(limits) - 0.3, -0.7), xlabel="95% CLs limit on the events in the region")
        figure.legend(loc="outside lower center", ncols=2)
        stamp(ax, config)
        return render(figure)
