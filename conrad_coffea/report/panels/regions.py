"""Plots of the four regions: where the events lie, and what A holds against its prediction."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from conrad_coffea.formats.result import Record, WorkingPoint
from conrad_coffea.report.errorbars import floats, points, poisson_interval, quotient
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import PALETTE, plain_log_ticks

__all__ = ["plot_plane", "plot_score", "plot_score_ratio"]

CORRECTED = PALETTE[0]
PLAIN = PALETTE[1]
TRUTH = PALETTE[2]
LARGEST_LINEAR_RATIO = 4
FEWEST_PREDICTED = 10
"""Events in A. With fewer, the control has too few there to measure κ (method.md, "Working points")."""


def _plot_density(histogram: Histogram, ax: Axes) -> None:
    """The data by M and score, with the overflow of M in its outer bins."""
    m_axis, score_axis = histogram.axes
    counts = np.add.reduceat(histogram.values(flow=True)[:, 1:-1], [0, *range(2, m_axis.size + 1)])
    image = ax.imshow(
        np.ma.masked_less_equal(counts.T, 0),
        extent=(m_axis.edges[0], m_axis.edges[-1], score_axis.edges[0], score_axis.edges[-1]),
        norm=LogNorm(0.5, max(counts.max(), 10)),
        cmap="Blues",
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    colour_bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="Events")
    plain_log_ticks(colour_bar.ax.yaxis)


def _label_regions(point: WorkingPoint, m_edges: Sequence[float], score_edges: Sequence[float], ax: Axes) -> None:
    """Each region's yield at its centre. Along each axis, three edges enclose the two regions."""
    low_m, high_m = ((low + high) / 2 for low, high in pairwise(m_edges))
    low_score, high_score = ((low + high) / 2 for low, high in pairwise(score_edges))
    centres = {"A": (high_m, high_score), "B": (low_m, high_score), "C": (high_m, low_score), "D": (low_m, low_score)}
    for region, (x, y) in centres.items():
        colour = PALETTE[3] if region == "A" else "black"
        box = {"facecolor": "white", "edgecolor": colour, "alpha": 0.9, "boxstyle": "round,pad=0.25"}
        label = f"{region}\n{getattr(point, region):,}"
        ax.text(x, y, label, ha="center", va="center", size=10, color=colour, bbox=box)


def plot_plane(histogram: Histogram, result: Record, *, ax: Axes) -> Axes:
    """The data by M and score, with the regions and yields of the middle working point."""
    _plot_density(histogram, ax)
    m_edges, score_edges = (axis.edges for axis in histogram.axes)
    tail_cut = result.config.tail_cut
    cut = result.validation_cut if result.blind and result.validation_cut is not None else tail_cut
    margin = 0.12 * (m_edges[-1] - m_edges[0])
    left = min(m_edges[0], cut - margin)
    right = max(m_edges[-1], tail_cut + margin)
    top = score_edges[-1]
    ax.axvline(cut, color="black", linewidth=1.2)
    if result.blind:
        ax.axvspan(tail_cut, right, color="0.9")
        ax.text((tail_cut + right) / 2, top / 2, "Blind", ha="center", va="center", color="0.3", size=14)

    working_points = result.validation_points if result.blind else result.working_points
    if working_points:
        point = sorted(working_points, key=lambda point: point.fpr)[len(working_points) // 2]
        score_cut = -math.log10(point.fpr)
        top = max(top, score_cut + 0.5)
        end = tail_cut if result.blind else right
        ax.plot([left, end], [score_cut, score_cut], color="black", linewidth=1.2)
        _label_regions(point, (left, cut, end), (0, score_cut, top), ax)
    ax.yaxis.set_major_locator(ticker.MultipleLocator(1))
    ax.yaxis.set_major_formatter(lambda value, _: f"{10.0**-value:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.set(ylabel="Score, as false-positive rate", xlim=(left, right), ylim=(0, top))
    return ax


def _fpr_axis(scan: Sequence[WorkingPoint], ax: Axes) -> None:
    """Tighter cuts lie to the right, as higher scores would."""
    rates = [point.fpr for point in scan]
    ax.set_xscale("log")
    ax.set_xlim(max(rates) * 1.4, min(rates) / 1.4)
    plain_log_ticks(ax.xaxis)


def _shade_unreliable(scan: Sequence[WorkingPoint], ax: Axes) -> None:
    """From the loosest cut whose prediction is too small to be trusted, to the end of the axis."""
    unreliable = [point.fpr for point in scan if point.corrected is not None and point.corrected < FEWEST_PREDICTED]
    if unreliable:
        label = f"Fewer than {FEWEST_PREDICTED} predicted: unreliable"
        ax.axvspan(1.2 * max(unreliable), ax.get_xlim()[1], color="0.92", linewidth=0, zorder=0, label=label)


def plot_score(scan: Sequence[WorkingPoint], *, ax: Axes, validation: bool = False) -> Axes:
    """The events in A and their predictions, for each cut on the score."""
    fpr = floats(point.fpr for point in scan)
    observed = floats(point.A for point in scan)
    corrected = floats(point.corrected for point in scan)
    error = floats(point.corrected_error for point in scan)
    plain = floats(point.predicted for point in scan)
    truth = floats(point.true_background for point in scan)
    low, high = poisson_interval(observed)
    # The limits come first: a logarithmic axis cannot find its own when all counts are zero.
    ax.set_ylim(0.3, 3 * np.nanmax([*high, *corrected, *plain]))
    ax.set_yscale("log")
    points(fpr, np.where(observed > 0, observed, np.nan), (low, high), ax=ax, color="black", label="Observed")
    if np.isfinite(corrected).any():
        ax.plot(fpr, np.where(corrected > 0, corrected, np.nan), color=CORRECTED, label="Predicted, κ·B·C/D")
        ax.fill_between(fpr, corrected - error, corrected + error, color=CORRECTED, alpha=0.2, linewidth=0)
    ax.plot(fpr, np.where(plain > 0, plain, np.nan), color=PLAIN, linestyle="--", label="Plain B·C/D")
    if np.isfinite(truth).any():
        ax.plot(fpr, np.where(truth > 0, truth, np.nan), color=TRUTH, linestyle=":", label="True background")
    plain_log_ticks(ax.yaxis)
    _fpr_axis(scan, ax)
    _shade_unreliable(scan, ax)
    ax.set_ylabel("Events in A, validation" if validation else "Events in A")
    return ax


def plot_score_ratio(scan: Sequence[WorkingPoint], *, ax: Axes) -> Axes:
    """Observed over κ-corrected as points, with the prediction's uncertainty as a band; over plain as a line."""
    fpr = floats(point.fpr for point in scan)
    observed = floats(point.A for point in scan)
    corrected = floats(point.corrected for point in scan)
    spread = quotient(floats(point.corrected_error for point in scan), corrected)
    low, high = poisson_interval(observed)
    ratio = quotient(observed, corrected)
    plain = quotient(observed, floats(point.predicted for point in scan))
    ax.axhline(1, color=CORRECTED, linewidth=1)
    ax.fill_between(fpr, 1 - spread, 1 + spread, color=CORRECTED, alpha=0.2, linewidth=0)
    ax.plot(fpr, plain, color=PLAIN, linestyle="--")
    points(fpr, ratio, (quotient(low, corrected), quotient(high, corrected)), ax=ax, color="black")
    largest = np.nanmax([1.5, *ratio, *plain])
    if largest > LARGEST_LINEAR_RATIO:
        ax.set_ylim(0.5, 1.6 * largest)
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.25 * largest)
    _fpr_axis(scan, ax)
    _shade_unreliable(scan, ax)
    ax.set_ylabel("Obs. / pred.")
    return ax
