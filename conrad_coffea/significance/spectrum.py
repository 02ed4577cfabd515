"""Bins of the tail variable, in which the control is reweighted to the data and the tail's shape is learned."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.models.points import Points
from conrad_coffea.models.randomness import Stream, uniform

__all__ = ["Spectrum"]

BINS_A_SLICE = 4
MOST_BINS = (12, 8, 16)
"""In the lower sideband, the validation region and the tail."""
EVENTS_A_BIN = 150


def zone_edges(data: Array, control: Array, most: int) -> Array:
    """Edges that share the data out evenly, and leave no bin short of control events."""
    count = int(np.clip(min(len(data), len(control)) // EVENTS_A_BIN, 1, most))
    if count == 1:
        return np.empty(0)
    kept, control, below = [], np.sort(control), 0
    for edge in np.unique(np.quantile(data, np.arange(1, count) / count, method="lower")):
        reached = int(np.searchsorted(control, edge, side="right"))
        if min(reached - below, len(control) - reached) >= EVENTS_A_BIN / 3 and edge < data.max():
            kept.append(edge)
            below = reached
    return np.array(kept, dtype=np.float64)


@dataclass(frozen=True)
class Spectrum:
    edges: Array
    """Rising, and with both cuts among them. An event on an edge belongs to the bin below."""
    validation_cut: float
    tail_cut: float
    blind: bool
    """A blind search takes the validation region for its tail."""
    shares: Array
    """How the data's searched region divides among its bins."""

    @classmethod
    def fit(cls, data: Array, control: Array, validation_cut: float, tail_cut: float, blind: bool) -> "Spectrum":
        cuts = np.array([validation_cut, tail_cut])
        zones = [np.searchsorted(cuts, m) for m in (data, control)]
        inner = [
            zone_edges(data[zones[0] == zone], control[zones[1] == zone], most) for zone, most in enumerate(MOST_BINS)
        ]
        spectrum = cls(np.sort(np.concatenate([cuts, *inner])), validation_cut, tail_cut, blind, np.empty(0))
        return spectrum.following(spectrum.totals(data))

    def totals(self, m: Array, weights: Array | None = None) -> Array:
        return np.bincount(self.bins(m), weights, len(self.edges) + 1)

    def following(self, totals: Array) -> "Spectrum":
        """The same bins, for data with these counts in them."""
        counts = totals[self.searched] + 1e-9
        return replace(self, shares=counts / counts.sum())

    @property
    def searched(self) -> Array:
        """The bins in which the search looks for an excess."""
        return np.flatnonzero(self.zones == (1 if self.blind else 2))

    @property
    def rank_values(self) -> Array:
        """Of each searched bin, as a normal score."""
        return np.asarray(ndtri((np.arange(len(self.searched)) + 0.5) / len(self.searched)), np.float32)

    @property
    def cut(self) -> float:
        """Above this the search looks for an excess."""
        return self.validation_cut if self.blind else self.tail_cut

    @property
    def zones(self) -> Array:
        """Of each bin: 0 in the lower sideband, 1 in the validation region and 2 in the tail."""
        return np.searchsorted([self.validation_cut, self.tail_cut], np.append(self.edges, np.inf))

    @property
    def slices(self) -> Array:
        """Of each bin: the number of its group of neighbours, which never spans a cut."""
        within = np.arange(len(self.zones)) - np.searchsorted(self.zones, self.zones)
        return np.asarray(np.cumsum(within % BINS_A_SLICE == 0) - 1)

    def bins(self, m: Array) -> Array:
        return np.searchsorted(self.edges, m)

    def drawn_ranks(self, points: Points) -> Array:
        """Ranks that ignore M, and are distributed as in the data's searched region."""
        drawn = np.searchsorted(np.cumsum(self.shares)[:-1], uniform(points.keys, Stream.RANK))
        return np.asarray(self.rank_values[drawn])

    def ranks(self, points: Points) -> Array:
        """The place of M inside the searched region. Every other event draws its rank.

        A function of z and this rank is then distributed alike in the tail and the sideband, so a learner can use the
        shape of M in the tail without upsetting ABCD.
        """
        place, values = self.bins(points.m) - self.searched[0], self.rank_values
        return np.where((place >= 0) & (place < len(values)), values.take(place, mode="clip"), self.drawn_ranks(points))
