"""The plots of `conrad limit`: one signal's CLs, limits along a parameter and by region, and the ranked best fits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.method.excess.findings import Goodness
from conrad_coffea.method.likelihood.limits import Limit
from conrad_coffea.report.errorbars import say
from conrad_coffea.report.style import LIMIT_BANDS, PALETTE, axis_label, plain_log_ticks, render, stamp, styled, text

__all__ = [
    "RankedSignal",
    "ScannedSignal",
    "limit_figure",
    "plot_cls",
    "plot_limit",
    "ranking_figure",
    "regions_figure",
    "scan_figure",
]

EXCLUDED_BELOW = 0.05
MEDIAN, OBSERVED = 2, 5
"""Rows of `_table`."""
MOST_RANKED = 20


@dataclass(frozen=True, kw_only=True)
class ScannedSignal:
    parameter: float
    limit: Limit
    cross_section: float | None
    """Its own, in pb."""


@dataclass(frozen=True, kw_only=True)
class RankedSignal:
    name: str
    z_local: float
    events: float
    error: float
    goodness: Goodness | None


def _end(limit: Limit, *others: float) -> float:
    """Of an axis that holds every finite value."""
    return 1.1 * max([value for value in (limit.observed, *limit.expected, *others) if 0 < value < math.inf] or [1])


def _lines(limit: Limit) -> list[tuple[float, str, str]]:
    return [(limit.expected[MEDIAN], "--", "Median expected limit"), (limit.observed, "-", "Observed limit")]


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
    for low, high, colour, label in LIMIT_BANDS:
        if math.isfinite(limit.expected[low]):
            ax.axvspan(limit.expected[low], min(limit.expected[high], end), color=colour, linewidth=0, label=label)
    ax.set(xlim=(0, end), ylim=(-0.02, 1.05), xlabel="Signal events in the tail", ylabel="CLs")
    return ax


def plot_limit(limit: Limit, label: str, *, ax: Axes) -> Axes:
    end = _end(limit)
    for low, high, colour, _ in LIMIT_BANDS:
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
    return np.ma.masked_invalid([[*limit.expected, limit.observed] for limit in limits]).T


def scan_figure(config: Config, key: str, signals: Sequence[ScannedSignal], in_pb: bool) -> dict[str, bytes]:
    """`key` names the parameter."""
    signals = sorted(signals, key=lambda signal: signal.parameter)
    places = [signal.parameter for signal in signals]
    limits = _table([signal.limit for signal in signals])
    with styled(config.plots):
        figure = Figure((7.5, 6), layout="constrained")
        ax = figure.subplots()
        for low, high, colour, label in LIMIT_BANDS:
            ax.fill_between(places, limits[low], limits[high], color=colour, linewidth=0, label=label)
        ax.plot(places, limits[MEDIAN], "k--", label="Median expected limit")
        ax.plot(places, limits[OBSERVED], "ko-", label="Observed limit")
        if in_pb:
            cross_sections = np.array([signal.cross_section for signal in signals], float)
            ax.plot(places, cross_sections, color=PALETTE[3], label="Signal's cross section")
        quantity = "the cross section [pb]" if in_pb else "the events in the tail"
        ax.set(yscale="log", xlabel=axis_label(key, False, config.plots), ylabel=f"95% CLs limit on {quantity}")
        figure.legend(loc="outside lower center", ncols=3)
        stamp(ax, config)
        return render(figure)


def _name_rows(names: Sequence[str], size: float, ax: Axes) -> None:
    """From the top down."""
    ax.set_yticks(range(len(names)), list(map(text, names)), fontsize=size)
    ax.set_yticks([], minor=True)
    ax.set_ylim(len(names) - 0.3, -0.7)


def regions_figure(config: Config, limit_by_region: Mapping[str, Limit]) -> dict[str, bytes]:
    limits = _table(list(limit_by_region.values()))
    rows = np.arange(len(limit_by_region))
    with styled(config.plots):
        figure = Figure((9, 2.5 + 0.22 * len(rows)), layout="constrained")
        ax = figure.subplots()
        for low, high, colour, label in LIMIT_BANDS:
            ax.hlines(rows, limits[low], limits[high], colour, linewidth=11, label=label)
        ax.plot(limits[MEDIAN], rows, "k|", label="Median expected limit")
        ax.plot(limits[OBSERVED], rows, "ko", markersize=4, label="Observed limit")
        _name_rows(list(limit_by_region), 9, ax)
        ax.set(xscale="log", xlabel="95% CLs limit on the events in the region")
        plain_log_ticks(ax.xaxis, short=100)
        figure.legend(loc="outside lower center", ncols=2)
        stamp(ax, config)
        return render(figure)


def _plot_bars(lengths: Sequence[float], notes: Sequence[str], label: str, least: float, ax: Axes) -> None:
    """A bar in each row, with a note at its end. The axis reaches at least to `least`."""
    bars = ax.barh(range(len(lengths)), lengths, 0.6, color=PALETTE[5])
    ax.bar_label(bars, notes, padding=4, fontsize=11)
    ax.set(xlim=(0, 1.6 * max(least, *lengths)), xlabel=label)


def ranking_figure(config: Config, signals: Sequence[RankedSignal]) -> dict[str, bytes]:
    """The first `signals`, in their order: significance, best fit, and how well that describes an excess."""
    signals = signals[:MOST_RANKED]
    fits = [signal.goodness for signal in signals if signal.goodness]
    with styled(config.plots):
        columns = 3 if fits else 2
        figure = Figure((1.5 + 3.3 * columns, 1.6 + 0.4 * len(signals)), layout="constrained")
        axes = figure.subplots(1, columns, sharey=True)
        _name_rows([signal.name for signal in signals], 12, axes[0])

        significances = [signal.z_local for signal in signals]
        _plot_bars(significances, [f"{z:.1f}σ" for z in significances], "Local significance", 2, axes[0])

        events = [signal.events for signal in signals]
        errors = [signal.error for signal in signals]
        axes[1].errorbar(events, range(len(signals)), xerr=errors, fmt="ko", markersize=5)
        axes[1].axvline(0, color="0.4", linestyle=":", linewidth=1.1)
        axes[1].set_xlabel("Best fit [events in the tail]")

        if fits:
            notes = [f"p = {fit.p:.1g}" for fit in fits]
            _plot_bars([fit.chi2 / fit.ndof for fit in fits], notes, "χ² / ndof at the excess", 1, axes[2])
        for ax in axes:
            ax.tick_params(axis="y", length=0)
        stamp(axes[0], config, right=axes[-1])
        return render(figure)
