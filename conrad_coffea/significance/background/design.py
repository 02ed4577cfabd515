"""The functions by which the background's log density may change, and the events at which they are taken."""

from collections.abc import Iterator, Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.cosines import along_axes, cosines
from conrad_coffea.significance.background.mixture import Mixture
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.events import CONTROL, DATA, Pooled

__all__ = ["Basis", "Design", "pieces"]

BLOCK = 4000
MOST_STORED = 120_000_000
"""Numbers. Beyond that, the functions are computed again on each pass over the events."""
ORDER_IN_FEATURES = 4


def pieces(starts: Array) -> Iterator[tuple[int, slice]]:
    """Blocks of rows that lie within one slice, each with that slice, from the rows at which the slices start."""
    for index, (first, last) in enumerate(pairwise(starts.tolist())):
        for start in range(first, last, BLOCK):
            yield index, slice(start, min(start + BLOCK, last))


@dataclass(frozen=True)
class Basis:
    """In this order: one, M, cosines of the latents and of the features, and the simulated processes' tilts and rates.

    The cosines deform the control alone, so they come with its share of the background.
    """

    reference: Reference
    mixture: Mixture
    m_quartiles: Array
    """By (slice, quartile), which bring M to unit scale inside each slice."""

    @cached_property
    def feature_terms(self) -> Array:
        return along_axes(len(self.reference.features), ORDER_IN_FEATURES)

    @property
    def latents(self) -> slice:
        return slice(2, 2 + len(self.reference.drifts.terms))

    @property
    def features(self) -> slice:
        return slice(self.latents.stop, self.latents.stop + len(self.feature_terms))

    @property
    def rates(self) -> slice:
        start = self.features.stop + len(self.reference.tilts)
        return slice(start, start + len(self.reference.processes))

    def __len__(self) -> int:
        return int(self.rates.stop)

    def __call__(self, events: Pooled, slices: Array | int) -> Array:
        """By (event, function)."""
        values = np.empty((len(events), len(self)), np.float32)
        low, middle, high = self.m_quartiles[slices].T
        values[:, 0], values[:, 1] = 1, np.tanh((events.m - middle) / np.where(high > low, 2 * (high - low), 1.0))
        cosines(events.z, self.reference.drifts.terms, values, self.latents.start)
        cosines(events.u, self.feature_terms, values, self.features.start)
        if self.reference.processes:
            shares, values[:, self.rates] = self.mixture.derivatives(events)
            values[:, 2 : self.features.stop] *= shares[:, :1].astype(np.float32)
            for column, tilt in enumerate(self.reference.tilts, self.features.stop):
                values[:, column] = shares[:, 1 + tilt.process] * tilt(events.u)
        return values


@dataclass
class Design:
    """Events that are sorted by M, with what every pass over them needs."""

    basis: Basis
    events: Pooled
    samples: Sequence[LocalWeights]
    """For each source from the control on."""
    expanded_at: Array
    """The coefficients, by (slice, function), that the events' places and weights already hold."""
    origins: InitVar[Sequence[Array]] = ()
    """For each of those sources, if it was moved: the x from which its events come to each event's place."""
    _stored: dict[int, Array] = field(default_factory=dict)

    def __post_init__(self, origins: Sequence[Array]) -> None:
        mixture, events = self.basis.mixture, self.events
        self.slicing = mixture.slicing
        ends = [0, *np.searchsorted(events.m, self.slicing.bin_edges, side="right"), len(events)]
        bins = np.repeat(np.arange(len(ends) - 1, dtype=np.int16), np.diff(ends))
        self.slices = self.slicing.slice_of_bin.astype(np.uint8)[bins]
        self.starts = np.searchsorted(self.slices, np.arange(len(self.slicing) + 1))
        self.is_data = events.source == DATA
        self.weights = (events.weights * mixture.factors[bins, events.source]).astype(np.float32)
        self.sizes = np.abs(self.weights)
        """The weights without their signs, scaled so that their sum keeps its mean."""
        shares = mixture.shares(events, bins).T if len(self.samples) > 1 else [1.0]
        second, third = np.zeros((2, len(events)), np.float32)
        for source, (sample, share) in enumerate(zip(self.samples, shares, strict=True), CONTROL):
            boxes = sample.partition(events.m, origins[source - CONTROL] if origins else events.x)
            factors = mixture.factors[:, source].astype(np.float32)[bins]
            variance = share * factors * sample.unit.astype(np.float32)[boxes]
            second += variance
            third += variance * factors * sample.skew.astype(np.float32)[boxes]
            self.sizes *= np.where(events.source == source, sample.purity.astype(np.float32)[boxes], np.float32(1))
            if source == CONTROL:
                control = variance
        self.units, self.skews = second, third / second
        """Σw²/Σw and Σw³/Σw² of the whole background at each event's place."""
        self.control_shares = np.asarray(control / second, np.float32)
        """Of that variance."""

    @property
    def _stores(self) -> bool:
        return len(self.events) * len(self.basis) <= MOST_STORED

    def _functions(self, index: int, block: slice) -> Array:
        values = self._stored[block.start] if block.start in self._stored else self.basis(self.events[block], index)
        if self._stores:
            self._stored[block.start] = values
        return values

    def blocks(self, slices: int) -> Iterator[tuple[int, slice, Array]]:
        """Of the lowest `slices` slices, piece by piece: the slice, the rows, and the functions' values there."""
        return ((index, block, self._functions(index, block)) for index, block in pieces(self.starts[: slices + 1]))

    def functions_at(self, rows: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Piece by piece: a part of the sorted `rows`, a table of the functions' values, and their rows in that."""
        if self._stores:
            blocks = list(pieces(self.starts))
            ends = pairwise(rows.searchsorted([*(block.start for _, block in blocks), len(self.events)]).tolist())
            for (index, block), (first, last) in zip(blocks, ends, strict=True):
                if last > first:
                    yield slice(first, last), self._functions(index, block), rows[first:last] - block.start
        else:
            for index, part in pieces(rows.searchsorted(self.starts)):
                yield part, self.basis(self.events[rows[part]], index), np.arange(part.stop - part.start)

    def forget(self) -> None:
        self._stored.clear()
