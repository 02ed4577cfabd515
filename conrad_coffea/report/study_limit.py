"""The yield that each injection's efficiency excludes, and the limit that follows from them."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.report.style import plain_log_ticks, render, stamp, styled, text
from conrad_coffea.studies.neyman import Limit

__all__ = ["limit_figure", "plot_limit", "plot_scan"]

BANDS = ((0, 4, "#f5bb54", "95% expected"), (1, 3, "#607641", "68% expected"))


def plot_scan(scan: Mapping[int, Limit], *, ax: Axes) -> Axes:
    injected = list(scan)
    values = np.array([(*limit.expected, limit.observed) for limit in scan.values()]).T
    values[~np.isfinite(values)] = np.nan
    for low, high, colour, label in BANDS:
        ax.fill_between(injected, values[low], values[high], color=colour, linewidth=0, label=label)
    ax.plot(injected, values[2], "k--", label="Median expected")
    ax.plot(injected, values[5], "ko-", label="Observed")
    diagonal = np.linspace(max(injected[0], 1), max(injected[-1], 2), 100)
    ax.plot(diagonal, diagonal, color="grey", linestyle=":", label="Excluded = injected")
    ax.set(yscale="log", xlabel="Injected events in the tail", ylabel="Events excluded with that efficiency")
    plain_log_ticks(ax.yaxis)
    return ax


def plot_limit(limit: Limit, label: str, *, ax: Axes) -> Axes:
    """What is infinite is left out."""
    for low, high, colour, _ in BANDS:
        if math.isfinite(limit.expected[high]):
            ax.axhspan(limit.expected[low], limit.expected[high], 0.15, 0.85, color=colour, linewidth=0)
    for value, line in ((limit.expected[2], "--"), (limit.observed, "-")):
        if math.isfinite(value):
            ax.axhline(value, 0.15, 0.85, color="black", linestyle=line)
    ax.set(xticks=[], ylim=(0, 1.2 * ax.get_ylim()[1]), ylabel=f"95% CLs limit on {label}")
    return ax


def limit_figure(
    config: Config, signal: str, scan: Mapping[int, Limit], tail_yield: Limit, cross_section: Limit | None
) -> dict[str, bytes]:
    limits = {"events in the tail": tail_yield} | ({"the cross section [pb]": cross_section} if cross_section else {})
    with styled(config.plots):
        figure = Figure((7 + 2 * len(limits), 5), layout="constrained")
        first, *others = figure.subplots(1, 1 + len(limits), width_ratios=[5] + [1] * len(limits))
        plot_scan(scan, ax=first).legend(title=text(signal))
        for ax, (label, limit) in zip(others, limits.items(), strict=True):
            plot_limit(limit, label, ax=ax)
        stamp(first, config)
        return render(figure)
