"""Each event's own random numbers. They follow from its values and the seed, never from its place in a file."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from conrad_coffea.core.arrays import Array, Table, fingerprint, mix

__all__ = ["EventHash", "Stream", "generator", "is_held_out", "uniform"]


class Stream(IntEnum):
    """What a random number is for. Saved models depend on these values."""

    FOLD = 1
    STEP = 2
    DRAW = 3
    INJECT = 4
    RANK = 5
    TIE = 6
    ROUND = 7
    FLOW = 8
    TREES = 9
    TEMPLATE = 10
    SPREAD = 100
    """The first of one stream for each feature."""


@dataclass(frozen=True)
class EventHash:
    seed: int
    columns: tuple[str, ...]
    """The tail variable and the features, and `event_id` where those are too coarse to tell events apart."""

    def keys(self, table: Table) -> Array:
        salt = mix(np.array([self.seed], dtype=np.uint64) + np.uint64(1))
        return mix(fingerprint(*(table[name] for name in self.columns)) ^ salt)


def uniform(keys: Array, stream: int) -> Array:
    """A number in (0, 1) for each key, independent between streams."""
    bits = mix(keys + mix(np.array([stream], dtype=np.uint64))) >> np.uint64(12)
    return np.asarray((bits + 0.5) * 2.0**-52)


def is_held_out(keys: Array, flow_fraction: float) -> Array:
    """Which control events no flow trains on."""
    return np.asarray(uniform(keys, Stream.STEP) >= flow_fraction)


def generator(seed: int, stream: Stream, *place: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream, *place])
