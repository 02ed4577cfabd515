"""Each event's own random numbers. They follow from its values and the seed, never from its place in a file."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from conrad_coffea.core.arrays import Array, Table, fingerprint, mix

__all__ = ["EVENT_NUMBER", "UNNUMBERED", "EventHash", "Stream", "are_numbered", "generator", "is_held_out", "uniform"]

EVENT_NUMBER = "event_number"
"""The column of the numbers that events were given when they were recorded."""
UNNUMBERED = -1
"""What that column holds for an event without one."""
FEWEST_NUMBERS = 1000
"""With so many different numbers, however often each recurs, the folds are of one size to a few per cent."""


class Stream(IntEnum):
    """What a random number is for. Saved models depend on these values."""

    FOLD = 1
    """An event's fold."""
    STEP = 2
    """Whether a control event trains the flow or is held out."""
    DRAW = 3
    """Which events are taken when a sample has more than are needed."""
    INJECT = 4
    """Which signal events are injected into the data."""
    RANK = 5
    """Not in use."""
    TIE = 6
    """The order of events to which the trees give the same value."""
    ROUND = 7
    """Whether an event's weight is rounded up or down for the flow's training."""
    FLOW = 8
    """A flow's starting parameters and its batches."""
    TREES = 9
    """The template points and the seed of each boosted classifier."""
    TEMPLATE = 10
    """The draws that build the background template."""
    SPREAD = 100
    """How far a value on a grid, or a tied one, is moved. Feature i has the stream SPREAD + i."""


@dataclass(frozen=True)
class EventHash:
    """Gives each event the key from which all its random numbers follow (method.md, "Randomness")."""

    seed: int
    columns: tuple[str, ...]
    """The tail variable and the features. Where those cannot tell events apart, also `event_id` or their number."""
    numbered: bool = False
    """Whether folds follow the event numbers, which a recalibration leaves as they are."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """All the columns that it reads."""
        return tuple(dict.fromkeys([*self.columns, EVENT_NUMBER])) if self.numbered else self.columns

    def keys(self, table: Table) -> Array:
        """A 64-bit hash of the seed and of each event's values in `columns`."""
        return self._seeded(fingerprint(*(table[name] for name in self.columns)))

    def number_keys(self, table: Table) -> Array | None:
        """A hash of the seed and of each event's number, or zero without one. None if no fold follows a number."""
        if not self.numbered or EVENT_NUMBER not in table:
            return None
        numbers = table[EVENT_NUMBER]
        return np.asarray(self._seeded(fingerprint(numbers.astype(np.uint64))) * (numbers != UNNUMBERED))

    def _seeded(self, hashes: Array) -> Array:
        # One is added because `mix` leaves zero as it is.
        seed_hash = mix(np.array([self.seed], dtype=np.uint64) + np.uint64(1))
        return mix(hashes ^ seed_hash)


def are_numbered(data_numbers: Array, control_numbers: Array) -> bool:
    """Whether folds can follow these event numbers. Numbers that start again in each file will do.

    The control needs none. But a placeholder there would put all its events in one fold.
    """
    given_control_numbers = control_numbers[control_numbers != UNNUMBERED]
    return _are_varied(data_numbers) and _are_varied(given_control_numbers)


def _are_varied(numbers: Array) -> bool:
    distinct = np.unique(numbers[numbers != UNNUMBERED])
    return len(distinct) >= min(FEWEST_NUMBERS, len(numbers) / 2)


def uniform(keys: Array, stream: int) -> Array:
    """A number in (0, 1) for each key, independent between streams."""
    stream_hash = mix(np.array([stream], dtype=np.uint64))
    hashes = mix(keys + stream_hash)
    # A double holds 52 bits plus a half exactly, so the result is never 0 or 1.
    top_52_bits = hashes >> np.uint64(12)
    return np.asarray((top_52_bits + 0.5) * 2.0**-52)


def is_held_out(keys: Array, flow_fraction: float) -> Array:
    """Which control events no flow trains on."""
    return np.asarray(uniform(keys, Stream.STEP) >= flow_fraction)


def generator(seed: int, stream: Stream, *indices: int) -> np.random.Generator:
    """For random numbers that belong to no event. The indices, such as a fold and a member, tell its uses apart."""
    return np.random.default_rng([seed, stream, *indices])
