"""The data events that a result lists: those likeliest to belong to the excess, and those far from all background."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.sums import Accumulator
from conrad_coffea.method.excess.findings import Contributor
from conrad_coffea.method.excess.outcome import ChannelOutcome
from conrad_coffea.method.excess.strays import Surroundings
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.output.histograms.chunks import FittedChunk

__all__ = ["MOST_LISTED", "ListedEvents"]

MOST_LISTED = 20
ORIGIN = "origin_"


@dataclass(frozen=True)
class Ranked:
    key: tuple[float, ...]
    """The highest come first. It ends in the event's values, so that no tie is left to the order of the chunks."""
    event: Contributor


@dataclass(frozen=True)
class Highest:
    """The events that rank highest, in their order."""

    ranked: tuple[Ranked, ...] = ()

    def __add__(self, other: "Highest") -> "Highest":
        both = sorted(self.ranked + other.ranked, key=lambda ranked: ranked.key, reverse=True)
        return Highest(tuple(both[:MOST_LISTED]))


class ListedEvents(Accumulator):
    """Of one channel."""

    summed = ("stray_events", "_contributors", "_strays")

    def __init__(self, outcome: ChannelOutcome, leading: Candidate | None) -> None:
        self.variables = outcome.fit.background.channel.variables
        self.leading = leading
        self.surroundings = Surroundings.of(outcome.sample, outcome.fit.background)
        self.stray_events = 0
        self._contributors = Highest()
        self._strays = Highest()

    @property
    def contributors(self) -> list[Contributor]:
        return [ranked.event for ranked in self._contributors.ranked]

    @property
    def strays(self) -> list[Contributor]:
        return [ranked.event for ranked in self._strays.ranked]

    def _event(self, chunk: FittedChunk, row: int) -> Contributor:
        table = chunk.table
        return Contributor(
            dataset=chunk.sample.name,
            file=chunk.file,
            origin={name.removeprefix(ORIGIN): int(table[name][row]) for name in table if name.startswith(ORIGIN)},
            values={name: float(table[name][row]) for name in self.variables},
            share=float(-np.expm1(-table["excess"][row])),
        )

    def _highest(self, chunk: FittedChunk, wanted: Array, *ranks: Array) -> Highest:
        """Of the `wanted` rows, by each of the `ranks` in turn."""
        rows = np.flatnonzero(wanted)
        keys = np.array([column[rows] for column in (*ranks, chunk.fitted.m, *chunk.fitted.x.T)], float)
        # NumPy sorts upwards, and by the last key first.
        highest = np.lexsort(-keys[::-1])[:MOST_LISTED]
        ranked = [Ranked(tuple(keys[:, index].tolist()), self._event(chunk, rows[index])) for index in highest]
        return Highest(tuple(ranked))

    def fill(self, chunk: FittedChunk) -> None:
        if chunk.sample.role != "data":
            return
        events = chunk.fitted
        remoteness = self.surroundings.remoteness(events.m, events.x)
        is_stray = remoteness > 1
        self.stray_events += int(is_stray.sum())
        self._strays += self._highest(chunk, is_stray, remoteness)
        if self.leading:
            # All events of a bin have the same share, so those nearest to the candidate's peak come first.
            excess = chunk.table["excess"]
            self._contributors += self._highest(chunk, excess > 0, excess, self.leading.heights(events.m, events.x))
