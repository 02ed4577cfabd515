"""The events of the test: data, control and simulation in one pool. There is no place here for a truth label."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["CONTROL", "DATA", "SIMULATED", "Pooled", "Variation"]

DATA, CONTROL, SIMULATED = range(3)
"""Sources. Simulated process k is SIMULATED + k."""


@dataclass(frozen=True)
class Pooled:
    m: Array
    x: Array
    z: Array
    """The flow's latents, by (event, axis). A place in z moves with M as the background does."""
    u: Array
    """Each feature as a normal score of the control's tail. A place in u is the same x at every M."""
    ratios: Array
    """Each simulated process's density over the control's, up to a factor, by (event, process)."""
    source: Array
    weights: Array
    keys: Array
    """A hash of the event's values that does not depend on the seed."""
    ids: Array
    """A hash that the event shares with its variations."""
    trained: Array
    """Whether the flow may have trained on the event."""
    group: Array
    """Of the control's events: the place of their control group."""

    def __len__(self) -> int:
        return len(self.m)

    def __getitem__(self, rows: Array | slice) -> "Pooled":
        columns = (getattr(self, field.name) for field in fields(self))
        if isinstance(rows, slice):
            return Pooled(*(column[rows] for column in columns))
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Pooled(*(column.take(index, axis=0) for column in columns))

    @classmethod
    def join(cls, parts: Sequence["Pooled"]) -> "Pooled":
        """Sorted by M, and then by content, so that no sum depends on the order of the parts."""
        m, keys = (np.concatenate([getattr(part, name) for part in parts]) for name in ("m", "keys"))
        bits = m.astype(np.float32).view(np.int32).astype(np.int64)
        order = np.argsort(
            (np.where(bits < 0, bits ^ 0x7FFFFFFF, bits) << 32) | (keys >> np.uint64(32)).astype(np.int64)
        )
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]).take(order, axis=0) for f in fields(cls)))


@dataclass(frozen=True)
class Variation:
    """One side of a systematic of the user's: the varied events of the sources that have it, in place of their own."""

    name: str
    sign: int
    events: Pooled
