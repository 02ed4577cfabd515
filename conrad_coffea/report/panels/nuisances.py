"""Plots of the fit's nuisances: how far the data pull each, and how much each bears on the excess."""

from collections.abc import Mapping, Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from conrad_coffea.method.excess.findings import Pull
from conrad_coffea.report.errorbars import floats, tiles
from conrad_coffea.report.style import PALETTE, text
from conrad_coffea.report.words.wording import number, ranked

__all__ = ["leading", "name_rows", "plot_correlations", "plot_impacts", "plot_pulls"]

MOST_ROWS = 10
STRONG_PULL = 2.0
CORRELATIONS = {
    "Below −0.5": (-np.inf, "#4393c3"),
    "−0.5 to −0.2": (-0.5, "#b8d8ea"),
    "−0.2 to 0.2": (-0.2, "#f4f4f4"),
    "0.2 to 0.5": (0.2, "#f9c3a9"),
    "Above 0.5": (0.5, "#d6604d"),
}


def leading(nuisances: Sequence[Pull]) -> list[Pull]:
    """Those that get a row, by rank. A strong pull gets one whatever its impact."""
    order = ranked(nuisances)
    kept = sorted(order, key=lambda nuisance: abs(nuisance.pull) < STRONG_PULL)[:MOST_ROWS]
    return [nuisance for nuisance in order if nuisance in kept]


def _printed(nuisances: Sequence[Pull], names: Sequence[str]) -> Sequence[str]:
    """The `names`, or without any the nuisances' own."""
    return names or [text(nuisance.name) for nuisance in nuisances]


def _with_sizes(nuisances: Sequence[Pull], names: Sequence[str]) -> list[str]:
    return [
        f"{name} (±{number(100 * nuisance.size, '.3g')}%)" if nuisance.size else name
        for nuisance, name in zip(nuisances, _printed(nuisances, names), strict=True)
    ]


def name_rows(names: Sequence[str], ax: Axes) -> None:
    """From the top down."""
    ax.yaxis.set_major_locator(ticker.FixedLocator(range(len(names))))
    ax.yaxis.set_major_formatter(ticker.FixedFormatter(names))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.5, -0.5)


def plot_pulls(nuisances: Sequence[Pull], names: Sequence[str] = (), *, ax: Axes) -> Axes:
    """Each pull with its error, over the prior's one and two widths."""
    pulls = floats(nuisance.pull for nuisance in nuisances)
    errors = floats(nuisance.error for nuisance in nuisances)
    for width, shade in ((2, "#eaf4fb"), (1, "#c9e4f6")):
        ax.axvspan(-width, width, color=shade, linewidth=0)
    ax.errorbar(pulls, range(len(pulls)), xerr=errors, fmt="o", color="black", linewidth=1.2, zorder=3)
    reach = 1.08 * np.nanmax([2.5, *(np.abs(pulls) + errors)])
    ax.set(xlim=(-reach, reach), xlabel="Pull, in widths of the prior")
    ax.axvline(0, color="0.3", linewidth=0.8)
    name_rows(_with_sizes(nuisances, names), ax)
    return ax


def plot_impacts(nuisances: Sequence[Pull], names: Sequence[str] = (), *, ax: Axes) -> Axes:
    impacts = floats(nuisance.impact for nuisance in nuisances)
    ax.barh(range(len(impacts)), np.nan_to_num(impacts), 0.6, color=PALETTE[0])
    reach = 1.15 * np.nanmax([0.1, *np.abs(impacts)])
    ax.set(xlim=(-reach, reach), xlabel="Impact, in errors of the excess")
    ax.axvline(0, color="0.3", linewidth=0.8)
    name_rows(_with_sizes(nuisances, names), ax)
    return ax


def plot_correlations(
    nuisances: Sequence[Pull], matrix: Mapping[str, Mapping[str, float]], names: Sequence[str] = (), *, ax: Axes
) -> Axes:
    """The columns are the rows again, by their letters."""
    count = len(nuisances)
    letters = ascii_lowercase[:count]
    rows, columns = np.indices((count, count)).reshape(2, -1, 1) + np.array([-0.5, 0.5])
    values = floats(matrix.get(row.name, {}).get(column.name) for row in nuisances for column in nuisances)
    tiles(columns, rows, values, CORRELATIONS, ax=ax)
    ax.xaxis.set_major_locator(ticker.FixedLocator(range(count)))
    ax.xaxis.set_major_formatter(ticker.FixedFormatter(list(letters)))
    ax.set(xlim=(-0.5, count - 0.5), xlabel="Correlation after the fit")
    name_rows([f"{name} ({letter})" for name, letter in zip(_printed(nuisances, names), letters, strict=True)], ax)
    return ax
