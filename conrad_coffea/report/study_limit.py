"""CLs by the amount of injected signal, and the limits that follow from it."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.report.errorbars import say
from conrad_coffea.report.style import PALETTE, render, stamp, styled, text

__all__ = ["limit_figure", "plot_cls", "plot_limit"]

BANDS = ((0, 4, "#f5bb54", "95% expected"), (1, 3, "#8fae68", "68% expected"))
EXCLUDED_BELOW = 0.05


class Limit(Protocol):
    @property
    def observed(self) -> float: ...

    @property
    def expected(self) -> Sequence[float]:
        """At −2σ, −1σ, the median, +1σ and +2σ."""


def _end(limit: Limit, *others: float) -> float:
    """Of an axis that holds every finite value."""
    return 1.1 * max([value for value in (limit.observed, *limit.expected, *others) if 0 < value < math.inf] or [1])


def _lines(limit: Limit) -> list[tuple[float, str, str]]:
    return [(limit.expected[2], "--", "Median expected limit"), (limit.observed, "-", "Observed limit")]


def plot_cls(cls: Mapping[int, float], limit: Limit, *, ax: Axes) -> Axes:
    """A band without an upper end runs to the frame. An infinite limit is only named in the legend."""
    injected = sorted(cls)
    end = _end(limit, *injected)
    ax.plot(injected, [cls[n] for n in injected], "o-", color=PALETTE[0], zorder=3, label="Pseudo-experiments")
    ax.axhline(EXCLUDED_BELOW, color=PALETTE[3], linewidth=1.2, label=f"CLs = {EXCLUDED_BELOW:.0%}")
    for value, line, label in _lines(limit):
        shown = f"{value:,.0f}" if math.isfinite(value) else "out of reach"
        ax.axvline(
            value if math.isfinite(value) else math.nan, color="black", linestyle=line, label=f"{label}: {shown}"
        )
    for low, high, colour, label in BANDS:
        if math.isfinite(limit.expected[low]):
            ax.axvspan(limit.expected[low], min(limit.expected[high], end), color=colour, linewidth=0, label=label)
    ax.set(xlim=(0, end), ylim=(-0.02, 1.05), xlabel="Injected events in the tail", ylabel="CLs")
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
    config: Config, signal: str, cls: Mapping[int, float], tail_yield: Limit, cross_section: Limit | None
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
