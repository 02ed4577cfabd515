"""How an excess may depend on M, and against which slices it is tested."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.candidates.shapes import Kernels

__all__ = ["GROUPS", "GROUP_NAMES", "STEPS", "Hypothesis", "group_of", "profiles"]

STEPS = np.array([0, 0, 0.2, 0.5, 1.0])
"""The signal's height in each group of slices. The first group is the sideband."""
GROUP_NAMES = ("sideband", "tail_off", "tail_low", "tail_mid", "tail_high")
GROUPS = len(STEPS)
THRESHOLDS = (0.1, 0.33, 0.7)
FLAT, RISING, ABOVE, PEAKED, BROAD, WINDOW = 0.25, 0.2, 0.1, 0.2, 0.15, 0.1


def group_of(steps: Array) -> Array:
    """Of searched slices in which a profile has these values."""
    return 1 + np.searchsorted(THRESHOLDS, steps)


@cache
def profiles(slices: int) -> Kernels:
    """Flat, rising, all above an edge, peaked, or a window. The values are among `STEPS`, by (profile, slice)."""
    places = np.arange(slices)
    distances, found, coarse = places - places[:, None], defaultdict[tuple[float, ...], float](float), set()
    # Each has its share of the prior, and the stride with which a search starts among its members.
    families = [
        (FLAT, [np.ones((1, slices))], 1),
        (RISING, [np.exp(np.minimum(distances, 0) / width) for width in (1.5, 3.5)], 0),
        (ABOVE, [distances >= 0], 4),
        (PEAKED, [np.exp(-0.5 * (distances / 1.3) ** 2)], 2),
        (BROAD, [np.exp(-0.5 * (distances / 2.3) ** 2)], 0),
        (WINDOW, [(distances >= 0) & (distances < width) for width in (1, 2, 3, 5)], 0),
    ]
    for share, parts, stride in families:
        steps = STEPS[1:][np.searchsorted(THRESHOLDS, np.concatenate(parts), side="right")]
        for place, row in enumerate(map(tuple, steps.tolist())):
            found[row] += share / len(steps)
            coarse |= {row} if stride and (slices - 1 - place) % stride == 0 else set()
    chosen = np.flatnonzero([row in coarse for row in found])
    return Kernels(np.array(list(found), np.float32), np.log(list(found.values())), chosen)


@dataclass(frozen=True)
class Hypothesis:
    """An excess in the slices from `first` to before `stop`. Those below are its sideband.

    The priors are those of a candidate's own nuisance parameters (method.md, table 1).
    """

    first: int
    stop: int
    level: float = 0.0
    change: float = 0.0
    growth: float = 0.0
    migration: float = 0.0
    distance: Array = field(default_factory=lambda: np.zeros(0))
    """Of each slice from the sideband, with the tail at one."""
    deficits: bool = False
    """Whether dips are sought too, with half of the prior."""
    controls: bool = False
    """Whether a difference between control groups is an uncertainty."""
    starts: Array | None = None
    """Among the searched slices that the channels have in common: where each of these starts, and then their number."""

    @property
    def slots(self) -> Array:
        return np.arange(self.stop - self.first + 1) if self.starts is None else self.starts

    @property
    def profiles(self) -> Kernels:
        """Over the common slices. Without a sideband, there is only the flat one."""
        if self.first:
            return profiles(int(self.slots[-1]))
        return Kernels(np.ones((1, self.stop), np.float32), np.zeros(1), np.zeros(1, int))

    @property
    def steps(self) -> Array:
        """The profiles by (profile, searched slice). A slice that holds several common ones takes the highest."""
        return np.asarray(np.maximum.reduceat(self.profiles.values, self.slots[:-1], axis=1))

    @property
    def groups(self) -> Array:
        """By (profile, slice)."""
        return np.pad(group_of(self.steps), ((0, 0), (self.first, 0)))
