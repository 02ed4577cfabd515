"""Plots of regions in plain cuts: their local p-values and limits, and the excess in ranges of M and in channels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.excess.findings import Box, Excess, Region, Share
from conrad_coffea.report.errorbars import (
    arrowheads,
    floats,
    points,
    poisson_interval,
    quotient,
    steps,
    tiles,
    uncertainty_band,
)
from conrad_coffea.report.panels.binning import Range
from conrad_coffea.report.panels.nuisances import name_rows
from conrad_coffea.report.style import BACKGROUND, LIMIT_BANDS, PALETTE, plain_log_ticks, power_ticks, text

__all__ = ["plot_by_m", "plot_by_m_ratio", "plot_channels", "plot_limits", "plot_map", "plot_p_values"]

SIGNIFICANCES = {
    "Below −2σ": (-np.inf, "#4393c3"),
    "−2σ to −1σ": (-2, "#d1e5f0"),
    "−1σ to 1σ": (-1, "#f4f4f4"),
    "1σ to 2σ": (1, "#fddbc7"),
    "2σ to 3σ": (2, "#f4a582"),
    "3σ to 5σ": (3, "#d6604d"),
    "Above 5σ": (5, "#8b0a25"),
}
SMALLEST_P = 1e-100
EXCESS_COLOURS = ("#b2182b", PALETTE[0], PALETTE[2], PALETTE[4])
EXCESS_DASHES = ("-", "--", ":", "-.")


def _ends(regions: Sequence[Region], name: str, span: Range) -> Array:
    """By (region, low or high). An open end is drawn to the end of the data's `span`, or far enough to be seen."""
    ends = np.array([region.cuts[name] for region in regions], dtype=float)
    low, high = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else span
    margin = 0.05 * (span[1] - span[0])
    return np.where(np.isnan(ends), [min(span[0], low - margin), max(span[1], high + margin)], ends)


def _staircase(ends: Array, values: Array, ax: Axes, **style: Any) -> None:
    order = np.argsort(ends[:, 0])
    ax.plot(ends[order].ravel(), np.repeat(values[order], 2), **style)


def _log_y(ax: Axes, ends: Array, low: float, high: float, label: str) -> Axes:
    ax.set(xlim=(ends.min(), ends.max()), ylim=(low, high), yscale="log", ylabel=label)
    plain_log_ticks(ax.yaxis, short=400)
    return ax


def _core(excess: Excess, name: str, ends: Array) -> Array:
    """The range of an excess's core in one variable, within the `ends` of the boxes that are drawn."""
    assert excess.region
    cuts = floats(excess.region.cuts.get(name, (None, None)))
    frame = ends.min(), ends.max()
    return np.asarray(np.where(np.isnan(cuts), frame, cuts).clip(*frame))


def _excess_label(excess: Excess, excesses: Sequence[Excess]) -> str:
    """Numbered as in the report's table."""
    number = f" {excesses.index(excess) + 1}" if len(excesses) > 1 else ""
    return f"Candidate{number}: {excess.z_local:.1f}σ"


def _p_values(significances: Sequence[float]) -> Array:
    return np.asarray(ndtr(-floats(significances)).clip(SMALLEST_P))


def plot_p_values(
    boxes: Sequence[Box],
    name: str,
    span: Range,
    *,
    ax: Axes,
    label: str = "Local p-value",
    excesses: Sequence[Excess] = (),
) -> Axes:
    """Fixed boxes in one variable dilute an excess, so its candidate slides along too, and has a bar at its best."""
    ends = _ends(boxes, name, span)
    significances = [box.z_local for box in boxes]
    _staircase(ends, _p_values(significances), ax, color="0.55" if excesses else "black", label="Fixed boxes")
    slides = excesses[0].slides.get(name) if excesses else None
    if slides:
        positions = [slide.position for slide in slides]
        along = [slide.z_local for slide in slides]
        ax.plot(positions, _p_values(along), "k.-", markersize=5, zorder=3, label="The candidate, sliding")
        significances += along

    for excess, colour in zip(excesses, EXCESS_COLOURS, strict=False):
        if excess.region and name in excess.region.cuts:
            heights = _p_values([excess.z_local] * 2)
            ax.plot(
                _core(excess, name, ends), heights, color=colour, linewidth=3, label=_excess_label(excess, excesses)
            )

    # All panels of a figure have the excess in their frame, so that they can be compared.
    lowest = float(np.nanmin([1e-3, *_p_values([*significances, *(excess.z_local for excess in excesses)])]))
    for z, dashes in ((3, "--"), (5, ":")):
        if ndtr(-z) > lowest**1.1:
            ax.plot([ends.min(), ends.max()], [ndtr(-z)] * 2, color=PALETTE[3], ls=dashes, lw=1.1, label=f"Local {z}σ")
    _log_y(ax, ends, lowest**1.1, lowest**-0.04, label)
    power_ticks(ax.yaxis, lowest**1.1)
    return ax


def plot_limits(boxes: Sequence[Box], name: str, span: Range, *, ax: Axes, luminosity: float | None = None) -> Axes:
    """In events, or with a `luminosity` in 1/fb as a visible cross section."""
    ends = _ends(boxes, name, span)
    # Results of earlier releases have no bands.
    rows = [(box.limit, box.expected_limit, *(box.expected_limits or [np.nan] * 5)) for box in boxes]
    limits = np.array(rows, dtype=float).T / (luminosity or 1)
    limits[~np.isfinite(limits) | (limits <= 0)] = np.nan
    observed, median, *bands = limits
    _staircase(ends, observed, ax, color="black", label="Observed")
    _staircase(ends, median, ax, color="black", linestyle="--", linewidth=1.1, label="Median expected")
    edges = np.append(ends[:, 0], ends[-1, 1])
    for low, high, colour, label in LIMIT_BANDS if np.isfinite(bands).any() else ():
        steps(bands[high], edges, bands[low], ax=ax, facecolor=colour, label=label)
    known = limits[np.isfinite(limits)] if np.isfinite(limits).any() else np.ones(1)
    label = "Visible cross section [fb]" if luminosity else "Signal events"
    return _log_y(ax, ends, known.min() / 1.6, known.max() * 1.6, label)


def plot_map(
    boxes: Sequence[Box], spans: Mapping[str, Range], ylabel: str, *, ax: Axes, excesses: Sequence[Excess] = ()
) -> Axes:
    """The local significance in the two variables of `spans`. An excess that cuts on both gets a frame."""
    x, y = (_ends(boxes, name, span) for name, span in spans.items())
    tiles(x, y, floats(box.z_local for box in boxes), SIGNIFICANCES, ax=ax)
    x_name, y_name = spans
    for excess, dashes in zip(excesses, EXCESS_DASHES, strict=False):
        if excess.region and spans.keys() <= excess.region.cuts.keys():
            corners = _core(excess, x_name, x)[[0, 1, 1, 0, 0]], _core(excess, y_name, y)[[0, 0, 1, 1, 0]]
            ax.plot(*corners, color="black", linestyle=dashes, label=_excess_label(excess, excesses))
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), ylabel=ylabel)
    return ax


def _counts(regions: Sequence[Region], name: str, span: Range) -> tuple[Array, Array, Array, Array]:
    """The edges, and the events observed and expected with their error, of ranges that follow each other."""
    ends = _ends(regions, name, span)
    observed = floats(region.observed for region in regions)
    expected = floats(region.expected for region in regions)
    error = floats(region.expected_error for region in regions)
    return np.append(ends[:, 0], ends[-1, 1]), observed, expected, error


def plot_by_m(regions: Sequence[Region], name: str, span: Range, *, ax: Axes) -> Axes:
    edges, observed, expected, error = _counts(regions, name, span)
    low, high = poisson_interval(observed)
    points((edges[1:] + edges[:-1]) / 2, observed, (low, high), ax=ax, color="black", label="Data")
    steps(expected, edges, 0.0, ax=ax, facecolor=BACKGROUND, label="Background")
    steps(expected, edges, ax=ax, edgecolor="0.2", linewidth=0.9, zorder=2)
    uncertainty_band(expected, error, edges, "Uncertainty", ax=ax)
    floor = max(0.05, float(np.nanmin([*expected, *observed[observed > 0], 1e9])) / 3)
    return _log_y(ax, edges, floor, 2 * float(np.nanmax([*high, *(expected + error)])), "Events in each range")


def plot_by_m_ratio(regions: Sequence[Region], name: str, span: Range, *, ax: Axes) -> Axes:
    edges, observed, expected, error = _counts(regions, name, span)
    ratio, low, high = (quotient(events, expected) for events in (observed, *poisson_interval(observed)))
    centres = (edges[1:] + edges[:-1]) / 2
    ax.axhline(1, color="0.2", linewidth=0.9)
    points(centres, ratio, (low, high), ax=ax, color="black")
    uncertainty_band(np.ones_like(ratio), np.nan_to_num(quotient(error, expected)), edges, "", ax=ax)
    # A ratio to a background that is not measured can be of any size, so it does not set the frame.
    ceiling = 1.3 * np.nanmax([1.5, *ratio[error < expected]])
    arrowheads(centres[ratio > ceiling], up=True, ax=ax)
    ax.set(xlim=edges[[0, -1]], ylim=(0, ceiling), ylabel="Ratio")
    return ax


def plot_channels(shares: Mapping[str, Share], *, ax: Axes) -> Axes:
    events = floats(share.events for share in shares.values())
    errors = floats(share.error for share in shares.values())
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.errorbar(events, range(len(shares)), xerr=errors, fmt="o", color="black", linewidth=1.2)
    ax.set_xlabel("Fitted events of the excess")
    name_rows(list(map(text, shares)), ax)
    return ax
