"""Plots of the four regions: where the events lie, and what A holds against its prediction."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from conrad_coffea.formats.result import Record, WorkingPoint
from conrad_coffea.report.errorbars import floats, points, poisson_interval, quotient
from conrad_coffea.report.plot_data import Histogram
from conrad_coffea.report.style import PALETTE, plain_log_ticks

__all__ = ["plot_plane", "plot_score", "plot_score_ratio"]

PLAIN, CORRECTED, TRUTH = PALETTE[1], PALETTE[0], PALETTE[2]
LARGEST_LINEAR_RATIO = 4


def plot_plane(histogram: Histogram, result: Record, *, ax: Axes) -> Axes:
    """The data by M and score, with the regions and yields of the middle working point."""
    config = result.config
    m, score = histogram.axes
    counts = histogram.values(flow=True)[:, 1:-1]
    counts = np.add.reduceat(counts, [0, *range(2, m.size + 1)])
    image = ax.imshow(
        np.ma.masked_less_equal(counts.T, 0),
        extent=(m.edges[0], m.edges[-1], score.edges[0], score.edges[-1]),
        norm=LogNorm(0.5, max(counts.max(), 10)),
        cmap="Blues",
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    plain_log_ticks(ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="Events").ax.yaxis)
    cut = result.validation_cut if result.blind and result.validation_cut is not None else config.tail_cut
    margin = 0.12 * (m.edges[-1] - m.edges[0])
    left, right = min(m.edges[0], cut - margin), max(m.edges[-1], config.tail_cut + margin)
    end, top = config.tail_cut if result.blind else right, score.edges[-1]
    ax.axvline(cut, color="black", linewidth=1.2)
    if result.blind:
        ax.axvspan(end, right, color="0.9")
        ax.text((end + right) / 2, top / 2, "Blind", ha="center", va="center", color="0.3", size=14)
    if candidates := result.validation_points if result.blind else result.working_points:
        point = sorted(candidates, key=lambda point: point.fpr)[len(candidates) // 2]
        level = -math.log10(point.fpr)
        top = max(top, level + 0.5)
        ax.plot([left, end], [level, level], color="black", linewidth=1.2)
        for region, (low, high), y in (
            ("A", (cut, end), (level + top) / 2),
            ("B", (left, cut), (level + top) / 2),
            ("C", (cut, end), level / 2),
            ("D", (left, cut), level / 2),
        ):
            colour = PALETTE[3] if region == "A" else "black"
            box = {"facecolor": "white", "edgecolor": colour, "alpha": 0.9, "boxstyle": "round,pad=0.25"}
            label = f"{region}\n{getattr(point, region):,}"
            ax.text((low + high) / 2, y, label, ha="center", va="center", size=10, color=colour, bbox=box)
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


def plot_score(scan: Sequence[WorkingPoint], *, ax: Axes, validation: bool = False) -> Axes:
    """The events in A and their predictions, for each cut on the score."""
    fpr, observed = floats(point.fpr for point in scan), floats(point.A for point in scan)
    corrected, error = floats(point.corrected for point in scan), floats(point.corrected_error for point in scan)
    plain, truth = floats(point.predicted for point in scan), floats(point.true_background for point in scan)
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
    ax.set_ylabel("Events in A, validation" if validation else "Events in A")
    return ax


def plot_score_ratio(scan: Sequence[WorkingPoint], *, ax: Axes) -> Axes:
    """Observed over κ-corrected as points, with the prediction's uncertainty as a band; over plain as a line."""
    fpr, observed = floats(point.fpr for point in scan), floats(point.A for point in scan)
    corrected = floats(point.corrected for point in scan)
    spread = quotient(floats(point.corrected_error for point in scan), corrected)
    low, high = poisson_interval(observed)
    ratio, plain = quotient(observed, corrected), quotient(observed, floats(point.predicted for point in scan))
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
    ax.set_ylabel("Obs. / pred.")
    return ax
