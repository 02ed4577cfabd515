"""Plots of the fit's nuisances: how far the data pull each, and how much each bears on the excess."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from conrad_coffea.report.errorbars import floats
from conrad_coffea.report.style import PALETTE, text
from conrad_coffea.report.wording import number, ranked
from conrad_coffea.significance.excess.findings import Pull

__all__ = ["leading", "plot_impacts", "plot_pulls", "row_label"]

MOST_ROWS = 16
STRONG_PULL = 2.0


def leading(nuisances: Sequence[Pull]) -> list[Pull]:
    """Those that get a row, by rank. A strong pull gets one whatever its impact."""
    order = ranked(nuisances)
    kept = sorted(order, key=lambda one: abs(one.pull) < STRONG_PULL)[:MOST_ROWS]
    return [one for one in order if one in kept]


def row_label(nuisance: Pull) -> str:
    return text(nuisance.name) + (f" (±{number(100 * nuisance.size, '.3g')}%)" if nuisance.size else "")


def _rows(nuisances: Sequence[Pull], ax: Axes) -> None:
    ax.set_yticks(range(len(nuisances)), list(map(row_label, nuisances)))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(nuisances) - 0.4, -0.6)
    ax.axvline(0, color="0.3", linewidth=0.8)


def plot_pulls(nuisances: Sequence[Pull], *, ax: Axes) -> Axes:
    """Each pull with its error, over the prior's one and two widths."""
    pulls, errors = floats(one.pull for one in nuisances), floats(one.error for one in nuisances)
    for width, shade in ((2, "#eaf4fb"), (1, "#c9e4f6")):
        ax.axvspan(-width, width, color=shade, linewidth=0)
    ax.errorbar(pulls, range(len(pulls)), xerr=errors, fmt="o", color="black", linewidth=1.2, zorder=3)
    reach = 1.08 * np.nanmax([2.5, *(np.abs(pulls) + errors)])
    ax.set(xlim=(-reach, reach), xlabel="Pull [prior widths]")
    _rows(nuisances, ax)
    return ax


def plot_impacts(nuisances: Sequence[Pull], *, ax: Axes) -> Axes:
    impacts = floats(one.impact for one in nuisances)
    ax.barh(range(len(impacts)), np.nan_to_num(impacts), 0.6, color=PALETTE[0])
    reach = 1.15 * np.nanmax([0.1, *np.abs(impacts)])
    ax.set(xlim=(-reach, reach), xlabel="Impact on the excess [its errors]")
    _rows(nuisances, ax)
    return ax
