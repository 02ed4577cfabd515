"""Each event's own random numbers. They follow from its values and the seed, never from its place in a file."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from conrad_coffea.core.arrays import Array, Table, fingerprint, mix

__all__ = ["EventHash", "Stream", "generator", "is_held_out", "uniform"]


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
    """The tail variable and the features, and `event_id` where those are too coarse to tell events apart."""

    def keys(self, table: Table) -> Array:
        """A 64-bit hash of the seed and of each event's values in `columns`."""
        # One is added because `mix` leaves zero as it is.
        seed_hash = mix(np.array([self.seed], dtype=np.uint64) + np.uint64(1))
        value_hashes = fingerprint(*(table[name] for name in self.columns))
        return mix(value_hashes ^ seed_hash)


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
