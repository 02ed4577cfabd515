"""Strokes that several plots share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, StepPatch
from matplotlib.path import Path
from scipy.special import gammaincinv, ndtr

from conrad_coffea.core.arrays import Array

__all__ = [
    "arrowheads",
    "floats",
    "points",
    "poisson_interval",
    "quotient",
    "say",
    "steps",
    "tiles",
    "uncertainty_band",
]


def floats(values: Iterable[float | None]) -> Array:
    """An undefined figure becomes NaN, which matplotlib leaves out."""
    return np.array(list(values), dtype=float)


def quotient(above: Array, below: Array) -> Array:
    """NaN where the denominator is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.nan))


def poisson_interval(counts: Array) -> tuple[Array, Array]:
    """Garwood's central 68% interval. At zero counts it runs from 0 to 1.84."""
    low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1), ndtr(-1)), 0.0)
    return low, gammaincinv(counts + 1, ndtr(1))


def points(
    x: Array, y: Array, interval: tuple[Array, Array], *, ax: Axes, color: str, marker: str = "o", label: str = ""
) -> None:
    """Markers with error bars. The bars are one broken line, which draws much faster than `errorbar`."""
    low, high = interval
    ends = np.column_stack([low, high, np.full(len(x), np.nan)])
    ax.plot(np.repeat(x, 3), ends.ravel(), color=color, linewidth=1, zorder=3)
    ax.plot(x, y, color=color, marker=marker, markersize=4, linestyle="none", label=label, zorder=3)


def arrowheads(x: Array, *, up: bool, ax: Axes) -> None:
    """They mark points that lie beyond the frame."""
    if len(x):
        heights = np.full(len(x), 0.94 if up else 0.06)
        ax.plot(x, heights, "k^" if up else "kv", markersize=4, transform=ax.get_xaxis_transform())


def steps(values: Array, edges: Array, baseline: Array | float | None = None, *, ax: Axes, **style: Any) -> None:
    """A histogram's outline, or the area down to a `baseline`. It sets no limits, which makes `stairs` slow."""
    area = {"fill": False} if baseline is None else {"fill": True, "linewidth": 0}
    options: dict[str, Any] = {"baseline": baseline, **area, **style}
    ax.add_artist(StepPatch(values, edges, **options))


def uncertainty_band(values: Array, errors: Array, edges: Array, label: str, *, ax: Axes) -> None:
    steps(values + errors, edges, values - errors, ax=ax, facecolor="0.25", alpha=0.28, zorder=1.8, label=label)


def tiles(x: Array, y: Array, values: Array, levels: Mapping[str, tuple[float, str]], *, ax: Axes) -> None:
    """Rectangles, by (rectangle, low or high), in the colour of the last of the `levels` that their value reaches."""
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=2)
    reached = np.sum(values[:, None] >= [start for start, _ in levels.values()], axis=1)
    for index, (label, (_, colour)) in enumerate(levels.items(), 1):
        outline = Path.make_compound_path_from_polys(corners[reached == index])
        ax.add_artist(PathPatch(outline, facecolor=colour, edgecolor="white", linewidth=0.4, label=label))


def say(message: str, *, ax: Axes) -> None:
    """Why a panel is empty."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="0.4")
