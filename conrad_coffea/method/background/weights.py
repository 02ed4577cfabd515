"""What a background event weighs at each place, also where a sample has none.

A small region may happen to hold none of a sample's heavy events. Its own sum of squared weights is then too small.
"""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.trees.partition import Partition, partition_by_weight

__all__ = ["LocalWeights"]

LEAST_PURITY = 0.05


@dataclass(frozen=True)
class LocalWeights:
    """By box of a partition in M and x, within each of which the weights look alike."""

    partition: Partition
    typical: Array
    """Σw²/Σ|w|."""
    purity: Array
    """Σw/Σ|w|."""

    @classmethod
    def of(cls, m: Array, x: Array, weights: Array) -> "LocalWeights":
        weights = weights.astype(float)
        partition = partition_by_weight(m, x, weights)
        boxes = partition(m, x)
        sizes = np.bincount(boxes, np.abs(weights), len(partition)) + 1e-300
        return cls(
            partition=partition,
            typical=np.bincount(boxes, weights**2, len(partition)) / sizes,
            purity=np.clip(np.bincount(boxes, weights, len(partition)) / sizes, LEAST_PURITY, 1),
        )

    def typical_weight(self, m: Array, x: Array) -> Array:
        return np.asarray(self.typical[self.partition(m, x)])

    def net_share(self, m: Array, x: Array) -> Array:
        """The factor with which the positive weights here alone give the density of all weights.

        With P the sum of the positive weights and N that of the negative ones' sizes, it is (P − N)/P. The purity is
        (P − N)/(P + N), from which this follows.
        """
        purity = self.purity[self.partition(m, x)]
        return np.asarray(2 * purity / (1 + purity))
