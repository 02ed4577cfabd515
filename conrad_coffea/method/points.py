"""Events as the learners see them. There is no place here for a truth label."""

from dataclasses import dataclass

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

    def __len__(self) -> int:
        return len(self.m)

    def __getitem__(self, rows: Array | slice) -> "Points":
        return Points(self.m[rows], self.x[rows], self.keys[rows], self.weights[rows])


@dataclass(frozen=True)
class Contrast:
    """Observed points, and weighted points that show where they would lie without a signal."""

    observed: Array
    """By (point, feature)."""
    template: Array
    """By (point, feature), with its own number of points."""
    weights: Array
    """Of the template; none is negative."""
