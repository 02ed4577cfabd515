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

MOST_BINS = 256
"""A bin's number is stored in one byte."""


def to_bins(values: Array, edges: Array) -> Array:
    """Bin numbers by (point, feature), from values by (point, feature) and edges by (feature, edge)."""
    bins = [count_below(feature_edges, x) for feature_edges, x in zip(edges, values.T, strict=True)]
    return np.stack(bins, axis=1, dtype=np.uint8, casting="unsafe")


@dataclass(frozen=True)
class Trees:
    """One boosted classifier on binned features."""

    baseline: float
    """The log odds before any tree is added."""
    leaves: Array
    """Values by (tree, leaf), from left to right."""
    splits: Array
    """A row for each split: tree, feature, last bin that goes left, first leaf on the left, first on the right."""
    losses: tuple[float, ...] = ()
    """The validation loss after each round, if early stopping watched it."""

    @cached_property
    def _remaining(self) -> Array:
        """One bit for each leaf that is not ruled out, by (feature, bin, tree)."""
        tree_count, leaf_count = self.leaves.shape
        mask_type = np.min_scalar_type(2**leaf_count - 1)
        tree, feature, last_left_bin, first_left_leaf, first_right_leaf = self.splits.T
        # By split. 2^b − 2^a has the bits from a to b − 1 set.
        first_left_bit = np.uint64(1) << first_left_leaf.astype(np.uint64)
        first_right_bit = np.uint64(1) << first_right_leaf.astype(np.uint64)
        left_leaves = first_right_bit - first_left_bit

        feature_count = feature.max(initial=0) + 1
        all_leaves = np.iinfo(mask_type).max
        masks = np.full((feature_count, MOST_BINS, tree_count), all_leaves, mask_type)
        # A split rules out its left leaves in the first bin that goes right, and then in all bins above that.
        np.bitwise_and.at(masks, (feature, last_left_bin + 1, tree), (~left_leaves).astype(mask_type))
        return np.asarray(np.bitwise_and.accumulate(masks, axis=1))

    def log_odds(self, bins: Array) -> Array:
        """log(p(observed)/p(template)) of each point, from its bin numbers by (point, feature)."""
        if len(self._remaining) > bins.shape[1]:
            raise ValueError("The trees split on a feature that is not there.")
        return sum_leaves(bins, self._remaining, self._padded_leaves) + self.baseline

    @cached_property
    def _padded_leaves(self) -> Array:
        """A value for every bit of a mask. Compiled code checks no bounds, and a damaged file may point at any bit."""
        bits_per_mask = 8 * self._remaining.itemsize
        padding = bits_per_mask - self.leaves.shape[1]
        return np.pad(self.leaves, ((0, 0), (0, padding)))


@dataclass(frozen=True)
class Forest:
    """Several boosted classifiers, whose probabilities are averaged."""

    edges: Array
    """Bin edges by (feature, edge), shared by all members."""
    members: tuple[Trees, ...]

    def __call__(self, values: Array) -> Array:
        """The members' mean probability that a point is observed rather than template, from (point, feature)."""
        bins = to_bins(values, self.edges)
        probabilities = (expit(member.log_odds(bins)) for member in self.members)
        return np.asarray(sum(probabilities) / len(self.members))
