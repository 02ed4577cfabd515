"""Plots of an excess whose shape does not lie along the features' axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from conrad_coffea.method.excess.findings import Arc, Projection
from conrad_coffea.report.errorbars import points, poisson_interval, steps, uncertainty_band
from conrad_coffea.report.panels.binning import Range
from conrad_coffea.report.style import BACKGROUND, PALETTE

__all__ = ["plot_arcs", "plot_projection"]


def plot_arcs(arcs: Sequence[Arc], spans: Sequence[Range], ylabel: str, *, ax: Axes) -> Axes:
    """`spans` are the data's ranges of the two variables."""
    for index, arc in enumerate(arcs):
        # The edge keeps a ridge visible that is narrower than a pixel.
        ax.fill(*np.transpose(arc.outline), color=PALETTE[3], linewidth=1.0, label=None if index else "Ridge, ±1 width")
    ax.set(xlim=spans[0], ylim=spans[1], ylabel=ylabel)
    return ax


def plot_projection(projection: Projection, *, ax: Axes) -> Axes:
    edges = np.array(projection.edges)
    observed = np.array(projection.observed, float)
    expected = np.array(projection.expected)
    errors = np.array(projection.expected_errors)
    low, high = poisson_interval(observed)
    points((edges[1:] + edges[:-1]) / 2, observed, (low, high), ax=ax, color="black", label="Data")
    steps(expected, edges, 0.0, ax=ax, facecolor=BACKGROUND, label="Background")
    uncertainty_band(expected, errors, edges, "Statistical uncertainty", ax=ax)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.06 * max(high.max(), (expected + errors).max())), ylabel="Events")
    return ax
