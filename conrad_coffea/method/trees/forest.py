"""An ensemble of boosted trees, evaluated without scikit-learn.

Each split that an event fails rules out the leaves to its left, and the event ends in the first leaf that remains
(QuickScorer; Lucchese et al., SIGIR 2015). All trees then take one table look-up a feature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below, sum_leaves

__all__ = ["Forest", "Trees", "to_bins"]


def to_bins(values: Array, edges: Array) -> Array:
    bins = [count_below(row, x) for row, x in zip(edges, values.T, strict=True)]
    return np.stack(bins, axis=1, dtype=np.uint8, casting="unsafe")


@dataclass(frozen=True)
class Trees:
    """One boosted classifier on binned features."""

    baseline: float
    leaves: Array
    """Values by (tree, leaf), from left to right."""
    splits: Array
    """Rows of tree, feature, last bin that goes left, and the range of the leaves on the left."""
    losses: tuple[float, ...] = ()
    """The validation loss after each round, if early stopping watched it."""

    @cached_property
    def _remaining(self) -> Array:
        """One bit for each leaf that is not ruled out, by (feature, bin, tree)."""
        kind = np.min_scalar_type(2 ** self.leaves.shape[1] - 1)
        tree, feature, last, first, stop = self.splits.T
        bits = np.uint64(1) << np.array([first, stop], dtype=np.uint64)
        table = np.full((feature.max(initial=0) + 1, 256, len(self.leaves)), np.iinfo(kind).max, kind)
        np.bitwise_and.at(table, (feature, last + 1, tree), (~(bits[1] - bits[0])).astype(kind))
        return np.asarray(np.bitwise_and.accumulate(table, axis=1))

    def log_odds(self, bins: Array) -> Array:
        table = self._remaining
        if len(table) > bins.shape[1]:
            raise ValueError("The trees split on a feature that is not there.")
        return sum_leaves(bins, table, self._padded_leaves) + self.baseline

    @cached_property
    def _padded_leaves(self) -> Array:
        """Compiled code checks no bounds, and a damaged file may point at any bit."""
        return np.pad(self.leaves, ((0, 0), (0, 8 * self._remaining.itemsize - self.leaves.shape[1])))


@dataclass(frozen=True)
class Forest:
    edges: Array
    """Bin edges by feature, shared by all members."""
    members: tuple[Trees, ...]

    def __call__(self, values: Array) -> Array:
        """The members' mean probability that a point is observed rather than template."""
        bins = to_bins(values, self.edges)
        return np.asarray(sum(expit(member.log_odds(bins)) for member in self.members) / len(self.members))
