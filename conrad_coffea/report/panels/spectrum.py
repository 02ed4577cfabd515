"""The ratio of data to control against the tail variable, with the trend that the sideband shows."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.excess.findings import SpectrumSlice
from conrad_coffea.report.errorbars import arrowheads, points, poisson_interval, quotient, steps, uncertainty_band
from conrad_coffea.report.panels.binning import Range
from conrad_coffea.report.style import PALETTE, plain_log_ticks

__all__ = ["plot_spectrum", "plot_spectrum_ratio"]

STEEP = 10
"""A trend that changes by more than this factor gets a logarithmic axis."""
FRAMED_ERROR = 0.35
"""The frame holds the points whose relative error is smaller."""


def _column(slices: Sequence[SpectrumSlice], name: str) -> Array:
    return np.array([getattr(entry, name) for entry in slices], float)


def _edges(slices: Sequence[SpectrumSlice], span: Range) -> Array:
    """The first slice starts with the data's `span`. An open last one is drawn as wide as the one before it."""
    edges = np.append(_column(slices, "low"), _column(slices, "high")[-1])
    edges[0] = min(span[0], edges[1] - 0.02 * (span[1] - span[0]))
    if np.isnan(edges[-1]):
        edges[-1] = max(span[1], 2 * edges[-2] - edges[-3])
    return edges


def _plot_over(
    slices: Sequence[SpectrumSlice], subtracted: Array, divisor: Array, span: Range, tail_cut: float, ax: Axes
) -> None:
    """Data and prediction, each less `subtracted` and over `divisor`. The points carry both samples' statistics."""
    edges = _edges(slices, span)
    observed = _column(slices, "observed")
    expected = _column(slices, "expected")
    of_background = np.nan_to_num(quotient(_column(slices, "statistical_error") * observed, expected))
    below, above = (np.hypot(end - observed, of_background) for end in poisson_interval(observed))
    ratio, low, high = (
        quotient(events - subtracted, divisor) for events in (observed, observed - below, observed + above)
    )
    trend = quotient(expected - subtracted, divisor)
    trend_error = quotient(_column(slices, "systematic_error"), divisor)

    steps(trend, edges, ax=ax, edgecolor=PALETTE[0], linewidth=1.4, zorder=2, label="Trend of the sideband")
    uncertainty_band(trend, trend_error, edges, "Its uncertainty", ax=ax)
    ax.plot([tail_cut] * 2, [0, 1], transform=ax.get_xaxis_transform(), color="0.4", ls=":", lw=1.1, label="Tail cut")

    is_framed = high - low < 2 * FRAMED_ERROR * ratio
    framed = np.concatenate([[0.95, 1.05], low[is_framed], high[is_framed], trend[trend > 0]])
    ax.set_xlim(edges[0], edges[-1])
    if np.nanmax(trend) > STEEP * np.nanmin(trend) > 0:
        ax.set(yscale="log", ylim=(framed.min() / 1.5, framed.max() * 1.5))
        plain_log_ticks(ax.yaxis)
    else:
        margin = 0.2 * np.ptp(framed)
        ax.set_ylim(max(framed.min() - margin, 0), framed.max() + margin)

    centres = (edges[1:] + edges[:-1]) / 2
    floor, ceiling = ax.get_ylim()
    is_inside = (ratio >= floor) & (ratio <= ceiling)
    points(centres[is_inside], ratio[is_inside], (low[is_inside], high[is_inside]), ax=ax, color="black", label="Data")
    arrowheads(centres[ratio > ceiling], up=True, ax=ax)
    arrowheads(centres[ratio < floor], up=False, ax=ax)


def plot_spectrum(slices: Sequence[SpectrumSlice], span: Range, tail_cut: float, *, ax: Axes) -> Axes:
    """The transfer factor, in units of its mean in the sideband."""
    simulation = _column(slices, "simulation")
    _plot_over(slices, simulation, _column(slices, "control"), span, tail_cut, ax)
    ax.set_ylabel("(Data − sim.) / scaled control" if simulation.any() else "Data / scaled control")
    return ax


def plot_spectrum_ratio(slices: Sequence[SpectrumSlice], span: Range, tail_cut: float, *, ax: Axes) -> Axes:
    """The data over the background that the trend predicts."""
    _plot_over(slices, np.zeros(len(slices)), _column(slices, "expected"), span, tail_cut, ax)
    ax.set_ylabel("Data / trend")
    return ax
