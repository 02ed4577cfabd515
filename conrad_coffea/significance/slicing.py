"""Slices of the tail variable, in which data and background are compared, and their finer bins for reweighting."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["LOWER", "TAIL", "VALIDATION", "Cuts", "Slicing", "round_quantiles"]

LOWER, VALIDATION, TAIL = range(3)
ABOVE_IN_THE_TAIL = np.array([0.8, 0.62, 0.46, 0.32, 0.21, 0.125, 0.068, 0.034, *(0.016 * 0.42 ** np.arange(12))])
SLICE_EDGES = ((0.4, 0.75), (0.6,), 1 - ABOVE_IN_THE_TAIL)
"""In each zone, as fractions of its events. In the tail they close in on the last ones."""
FEWEST_A_SLICE = 8
BINS_A_SLICE = 6
EVENTS_A_BIN = 300


@dataclass(frozen=True)
class Cuts:
    validation_cut: float
    tail_cut: float
    blind: bool
    """A blind search takes the validation region for its tail."""

    @property
    def cut(self) -> float:
        """Above this the search looks for an excess."""
        return self.validation_cut if self.blind else self.tail_cut

    def zones(self, m: Array) -> Array:
        """LOWER, VALIDATION or TAIL. An event on a cut belongs below it."""
        return np.searchsorted([self.validation_cut, self.tail_cut], m.astype(float))


def round_quantiles(values: Array, fractions: Array) -> Array:
    """Of sorted values, each cut to the decimals that tell it well from its neighbours, so that it can be quoted."""
    edges = values[np.minimum((fractions * len(values)).astype(int), len(values) - 1)].astype(float)
    distinct, places = np.unique(edges, return_inverse=True)
    if len(distinct) < 2:
        return np.asarray(edges)
    gaps = np.minimum(np.diff(distinct, prepend=-np.inf), np.diff(distinct, append=np.inf))
    # Upwards, as a value on an edge belongs below it.
    scales = 10.0 ** -np.floor(np.log10(gaps / 3))
    return np.asarray((np.ceil(distinct * scales - 1e-4) / scales)[places])


def _edges(
    data: Array, control: Array, fractions: Array | tuple[float, ...], given: Array | None = None
) -> list[float]:
    """Those quantiles of both together, or `given` edges, that leave no part short of either. Both must be sorted."""
    kept, below, both = [], np.array([0, 0]), np.sort(np.concatenate([data, control]), kind="stable")
    for edge in (
        () if not len(data) else np.unique(round_quantiles(both, np.array(fractions))) if given is None else given
    ):
        reached = np.array([np.searchsorted(m, edge, side="right") for m in (data, control)])
        if min(*(reached - below), len(data) - reached[0], len(control) - reached[1]) >= FEWEST_A_SLICE:
            kept.append(float(edge))
            below = reached
    return kept


def _between(m: Array, low: float, high: float) -> Array:
    return m[slice(*np.searchsorted(m, [low, high], side="right"))]


@dataclass(frozen=True)
class Slicing:
    cuts: Cuts
    slice_edges: Array
    bin_edges: Array
    """Both rise, and hold the two cuts. Each slice's edge is also a bin's."""

    @classmethod
    def fit(cls, data: Array, control: Array, cuts: Cuts, common: "Slicing | None" = None) -> "Slicing":
        """In the tail, a channel's edges are among the `common` ones of all channels."""
        data, control = np.sort(data), np.sort(control)
        slices = [cuts.validation_cut, cuts.tail_cut]
        for ends, fractions in zip(pairwise([-np.inf, *slices, np.inf]), SLICE_EDGES, strict=True):
            given = common.tail_edges[1:] if common and ends[0] == cuts.tail_cut else None
            slices += _edges(_between(data, *ends), _between(control, *ends), fractions, given)
        bins = list(slices)
        for ends in pairwise([-np.inf, *sorted(slices), np.inf]):
            inside = _between(data, *ends), _between(control, *ends)
            count = int(np.clip(min(map(len, inside)) // EVENTS_A_BIN, 1, BINS_A_SLICE))
            bins += _edges(*inside, np.arange(1, count) / count)
        return cls(cuts, np.sort(slices), np.sort(bins))

    def __len__(self) -> int:
        return len(self.slice_edges) + 1

    @property
    def tail_edges(self) -> Array:
        """The lower edge of each slice of the tail."""
        return np.asarray(self.slice_edges[self.slice_edges >= self.cuts.tail_cut])

    def bins(self, m: Array) -> Array:
        return np.searchsorted(self.bin_edges, m)

    def slices(self, m: Array) -> Array:
        return np.searchsorted(self.slice_edges, m)

    @property
    def slice_of_bin(self) -> Array:
        return np.searchsorted(self.slice_edges, np.append(self.bin_edges, np.inf))

    @property
    def zones(self) -> Array:
        """Of each slice."""
        return self.cuts.zones(np.append(self.slice_edges, np.inf))
