"""The functions by which the background's log density may change, and their values at the events."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.bumps import Bump
from conrad_coffea.significance.events import DATA, Pooled
from conrad_coffea.significance.mixture import Mixture
from conrad_coffea.significance.polynomials import hermite
from conrad_coffea.significance.tilts import Tilt

__all__ = ["Basis", "Design"]

BLOCK = 16_384
MOST_STORED = 80_000_000
"""Numbers. Beyond that, the functions are computed again on each pass over the events."""


@dataclass(frozen=True)
class Basis:
    """In this order: one, M, the polynomials in z, the simulated processes' tilts and rates, and the bumps.

    The polynomials deform the control alone, so they come with its share of the background.
    """

    mixture: Mixture
    terms: Array
    m_quartiles: Array
    """By (slice, quartile), which bring M to unit scale inside each slice."""
    tilts: tuple[Tilt, ...] = ()
    bumps: tuple[Bump, ...] = ()

    @property
    def polynomials(self) -> slice:
        return slice(2, 2 + len(self.terms))

    @property
    def rates(self) -> slice:
        start = self.polynomials.stop + len(self.tilts)
        return slice(start, start + self.mixture.mean_ratios.shape[1])

    def __len__(self) -> int:
        return int(self.rates.stop) + len(self.bumps)

    def __call__(self, events: Pooled, index: int, known: Array | None = None) -> Array:
        """By (event, function), for events of one slice. `known` has the first of the functions."""
        values = np.empty((len(events), len(self)), np.float32)
        if known is None:
            low, middle, high = self.m_quartiles[index]
            values[:, 0], values[:, 1] = 1, np.arcsinh((events.m - middle) / (high - low or 1.0))
            values[:, self.polynomials] = hermite(events.z, self.terms).T
            if events.ratios.shape[1]:
                shares, values[:, self.rates] = self.mixture.derivatives(events)
                values[:, self.polynomials] *= shares[:, :1].astype(np.float32)
                for column, tilt in enumerate(self.tilts, self.polynomials.stop):
                    values[:, column] = shares[:, 1 + tilt.process] * tilt(events.u)
        else:
            values[:, : known.shape[1]] = known
        for column in range(self.rates.stop if known is None else known.shape[1], len(self)):
            values[:, column] = self.bumps[column - self.rates.stop].log_ratio(events, index)
        return values


@dataclass
class Design:
    """Events that are sorted by M, with what every pass over them needs."""

    basis: Basis
    events: Pooled
    _stored: dict[int, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        mixture, events = self.basis.mixture, self.events
        self.slicing = mixture.slicing
        self.starts = np.array([0, *np.searchsorted(events.m, self.slicing.slice_edges, side="right"), len(events)])
        ends = [0, *np.searchsorted(events.m, self.slicing.bin_edges, side="right"), len(events)]
        self.bins = np.repeat(np.arange(len(ends) - 1, dtype=np.int16), np.diff(ends))
        self._cells = self.bins.astype(np.int32) * mixture.sums.shape[1] + events.source
        self.is_data = events.source == DATA
        self.local_weights = mixture.local_weights(events, self.bins).astype(np.float32)

    def blocks(self, slices: int) -> Iterator[tuple[int, slice, Array]]:
        """Of the lowest `slices` slices, piece by piece: the slice, the rows, and the functions' values there."""
        store = len(self.events) * len(self.basis) <= MOST_STORED
        for index, (first, last) in enumerate(pairwise(self.starts[: slices + 1].tolist())):
            for start in range(first, last, BLOCK):
                rows, values = slice(start, min(start + BLOCK, last)), self._stored.get(start)
                if values is None or values.shape[1] < len(self.basis):
                    values = self.basis(self.events[rows], index, values)
                if store:
                    self._stored[start] = values
                yield index, rows, values[:, : len(self.basis)]

    def add(self, bump: Bump, in_place_of_last: bool = False) -> int:
        """Returns the bump's number."""
        kept = self.basis.bumps[: len(self.basis.bumps) - in_place_of_last]
        self._stored = {start: values[:, : self.basis.rates.stop + len(kept)] for start, values in self._stored.items()}
        self.basis = replace(self.basis, bumps=(*kept, bump))
        return len(kept)

    def forget(self) -> None:
        self._stored.clear()

    def slices(self, count: int) -> Array:
        """Of each event in the lowest `count` slices."""
        return np.repeat(np.arange(count, dtype=np.int32), np.diff(self.starts[: count + 1]))

    def nominal_weights(self) -> Array:
        """At the rates around which the model is expanded."""
        return np.asarray(self.events.weights * self.basis.mixture.nominal.take(self._cells))

    def weights(self, rates: Array, rows: slice = slice(None)) -> Array:
        """Of the background's events at these rates; one for the data."""
        factors = self.basis.mixture.factors(rates)
        return np.asarray(self.events.weights[rows] * factors.take(self._cells[rows]))
