"""Slices of M and cells of each feature (method.md, "Slices and cells").

Their edges are quantiles of data and control together. So they follow any unit, and cannot favour an excess.
A value on an edge belongs below it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median_low

import numpy as np
from scipy.special import ndtr, ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.events import Cuts, join
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.sample import Sample
from conrad_coffea.method.values import clearance, point_masses, rounded_between, spread_of, thresholds

__all__ = ["Binning", "make_binning", "make_cell_edges"]

SLICE_RATIO = 0.65
"""Of the events above one slice's lower edge, this share lies above the next one's."""
LAST_EVENTS = 20
"""Slices and cells get smaller until about so many events lie beyond."""
CELL_WIDTH = 0.1
"""In standard deviations, once the feature is transformed to a normal distribution."""
NARROWEST_CELL = 0.02
"""In spreads. Where events pile up, as at a kinematic limit, no calibration is known well enough for finer cells."""
FIT_BINS = 16
BINS_IN_A_SLICE = 4


@dataclass(frozen=True)
class Binning:
    """All channels share it, so that a candidate is the same region in each."""

    tail_cut: float
    slice_edges: Array
    """They hold the tail cut and each channel's validation cut."""
    spectrum_edges: Array
    """Finer bins of M, in which the control is normalised. Each slice's edge is among them."""
    cell_edges: tuple[Array, ...]
    """By feature."""

    @property
    def slice_count(self) -> int:
        return len(self.slice_edges) + 1

    def slices(self, m: Array) -> Array:
        return count_below(self.slice_edges, m)

    def spectrum_bins(self, m: Array) -> Array:
        return count_below(self.spectrum_edges, m)

    def first_slice_above(self, cut: float) -> int:
        return int(np.searchsorted(self.slice_edges, cut, side="right"))

    def nearest_sideband_edge(self, cut: float) -> float:
        """Of the edges between the sideband's slices."""
        edges = self.slice_edges[self.slice_edges < self.tail_cut]
        return float(edges[np.argmin(np.abs(edges - cut))])

    @property
    def first_tail_slice(self) -> int:
        return self.first_slice_above(self.tail_cut)

    @property
    def tail_slices(self) -> range:
        return range(self.first_tail_slice, self.slice_count)

    @property
    def slice_of_spectrum_bin(self) -> Array:
        return np.searchsorted(self.slice_edges, np.append(self.spectrum_edges, np.inf))

    @property
    def fit_edges(self) -> tuple[Array, ...]:
        """By feature, the edges of the wider bins in which the nuisance parameters are fitted."""
        return tuple(edges[:: 1 + len(edges) // FIT_BINS] for edges in self.cell_edges)

    def with_slice_edges(self, edges: Sequence[float]) -> "Binning":
        """For a region whose cuts on M were chosen elsewhere."""
        return replace(
            self, slice_edges=np.union1d(self.slice_edges, edges), spectrum_edges=np.union1d(self.spectrum_edges, edges)
        )


def _quantile_edges(ordered: Array, fractions: Array) -> Array:
    """Edges with these fractions of the sorted values below them, each midway between two distinct values."""
    if not len(ordered):
        return np.empty(0)
    quantiles = ordered[(fractions * (len(ordered) - 1)).astype(int)]
    # The values that equal a quantile go to whichever side leaves the edge nearer to its fraction.
    before = np.searchsorted(ordered, quantiles, side="left")
    after = np.searchsorted(ordered, quantiles, side="right")
    places = np.unique(np.where(fractions * len(ordered) < (before + after) / 2, before, after))
    places = places[(places > 0) & (places < len(ordered))]
    return np.asarray((ordered[places - 1] + ordered[places]) / 2)


def _between(ordered: Array, low: float, high: float) -> Array:
    first, end = np.searchsorted(ordered, [low, high], side="right")
    return ordered[first:end]


def _slice_edges(ordered: Array, cuts: Sequence[float]) -> Array:
    """Each range between two cuts is cut into slices of equal size, and the tail into ever smaller ones."""
    edges = []
    sideband_size = len(_between(ordered, -np.inf, cuts[-1]))
    for low, high in pairwise([-np.inf, *cuts]):
        values = _between(ordered, low, high)
        count = max(round(5 * len(values) / sideband_size), 1)
        edges += [*_quantile_edges(values, np.arange(1, count) / count)]
    tail = _between(ordered, cuts[-1], np.inf)
    shares_above = SLICE_RATIO ** np.arange(1, 50)
    edges += [*_quantile_edges(tail, 1 - shares_above[shares_above * len(tail) >= LAST_EVENTS])]
    # Regions are quoted with these edges, so each is rounded by a small part of the distance to its neighbours.
    exact = np.union1d(edges, cuts)
    gaps = np.minimum(np.diff(exact, prepend=-np.inf), np.diff(exact, append=np.inf))
    rounded = [
        edge if edge in cuts else rounded_between(edge - gap / 50, edge + gap / 50)
        for edge, gap in zip(exact, gaps, strict=True)
    ]
    return np.array(rounded)


def _spectrum_edges(ordered: Array, slice_edges: Array) -> Array:
    fractions = np.arange(1, BINS_IN_A_SLICE) / BINS_IN_A_SLICE
    ranges = pairwise([-np.inf, *slice_edges, np.inf])
    inner = [_quantile_edges(_between(ordered, low, high), fractions) for low, high in ranges]
    return np.union1d(slice_edges, np.concatenate(inner))


def _normal_score_edges(values: Array) -> Array:
    """`CELL_WIDTH` apart once the values are transformed to a unit normal, out to their last few on either side."""
    share_beyond = LAST_EVENTS / 2 / max(len(values), 2 * LAST_EVENTS)
    steps = int(-ndtri(share_beyond) / CELL_WIDTH)
    scores = CELL_WIDTH * np.arange(-steps, steps + 1)
    return _quantile_edges(np.sort(values.astype(float)), ndtr(scores))


def _widened(edges: Array, lowest: float, highest: float, narrowest: float) -> Array:
    """Without any cell that is narrower than `narrowest`, between the `lowest` and the `highest` value.

    An edge that is too near its neighbour is moved and not dropped, so that a narrow clump far out keeps its own cell.
    """
    last_possible = highest - narrowest
    kept: list[float] = []
    previous = lowest
    for edge in np.minimum(edges, last_possible):
        if edge > previous and previous + narrowest <= last_possible:
            previous = max(edge, previous + narrowest)
            kept.append(previous)
    return np.array(kept)


def make_cell_edges(tail_values: Array, background_values: Array) -> Array:
    """Of one feature, from its values in the pooled tail. The background's show its point masses and thresholds."""
    edges = _normal_score_edges(tail_values)
    masses = point_masses(background_values)
    spread = spread_of(tail_values, masses)
    for value in (*masses, *thresholds(background_values, masses, spread)):
        edges = edges[np.abs(edges - value) > clearance(value, spread)]
    return _widened(edges, float(tail_values.min()), float(tail_values.max()), NARROWEST_CELL * spread)


def make_binning(samples: Sequence[Sample], cuts: Sequence[Cuts]) -> Binning:
    """From the sample and the cuts of each channel."""
    tail_cut = cuts[0].tail_cut
    pooled = join([events for sample in samples for events in (sample.data, sample.control)])
    background = join([sample.background for sample in samples])
    ordered = np.sort(pooled.m)
    # An edge at each channel's own validation cut would give as many slices as there are channels.
    validation_cut = median_low(cut.validation_cut for cut in cuts)
    slice_edges = _slice_edges(ordered, sorted({validation_cut, tail_cut}))
    tail = pooled[pooled.m > tail_cut]
    return Binning(
        tail_cut=tail_cut,
        slice_edges=slice_edges,
        spectrum_edges=_spectrum_edges(ordered, slice_edges),
        cell_edges=tuple(map(make_cell_edges, tail.x.T, background.x.T)),
    )
