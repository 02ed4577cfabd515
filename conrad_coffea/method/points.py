"""Events as the learners see them. There is no place here for a truth label."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["Contrast", "Points"]


@dataclass(frozen=True)
class Points:
    """Events with their tail variable `m`, their features or latents `x`, their hash keys and their weights.

    `x` is by (event, feature), and the others are by event. The keys give each event's random numbers (randomness.py).
    """

    m: Array
    x: Array
    keys: Array
    weights: Array
    number_keys: Array | None = None
    """Where the folds follow the event numbers, their hashes. An event without a number has zero."""

    @property
    def is_numbered(self) -> Array:
        return np.zeros(len(self), bool) if self.number_keys is None else self.number_keys != 0

    @property
    def fold_keys(self) -> Array:
        """The key from which each event's fold follows: that of its number, or else that of its values."""
        return self.keys if self.number_keys is None else np.where(self.is_numbered, self.number_keys, self.keys)

    def __len__(self) -> int:
        return len(self.m)

    def __getitem__(self, rows: Array | slice) -> "Points":
        number_keys = None if self.number_keys is None else self.number_keys[rows]
        return Points(self.m[rows], self.x[rows], self.keys[rows], self.weights[rows], number_keys)


@dataclass(frozen=True)
class Contrast:
    """Observed points, and weighted points that show where they would lie without a signal."""

    observed: Array
    """By (point, feature)."""
    template: Array
    """By (point, feature), with its own number of points."""
    weights: Array
    """Of the template; none is negative."""
