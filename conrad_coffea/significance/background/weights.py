"""What a background event weighs at each place, also where a sample has none."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.trees.partition import Partition, partition_by_weight

__all__ = ["LocalWeights"]

LEAST_PURITY = 0.05


@dataclass(frozen=True)
class LocalWeights:
    """Of one sample, by box of a partition in M and x. A sum of weights λ there has the variance λ·`unit`."""

    partition: Partition
    unit: Array
    """Σw²/Σw."""
    skew: Array
    """Σw³/Σw²."""
    purity: Array
    """Σw/Σ|w|."""

    @classmethod
    def of(cls, m: Array, x: Array, weights: Array) -> "LocalWeights":
        weights = weights.astype(float)
        partition = partition_by_weight(m, x, weights)
        boxes, squares = partition(m, x), weights**2
        sizes, sums, second, third = (
            np.bincount(boxes, values, len(partition)) + 1e-300
            for values in (np.abs(weights), weights, squares, squares * weights)
        )
        purity = np.maximum(sums / sizes, LEAST_PURITY)
        return cls(
            partition, second / (purity * sizes), np.maximum(third / second, LEAST_PURITY * second / sizes), purity
        )

    def net_share(self, m: Array, x: Array) -> Array:
        """Of a positive weight here, what is left when it has paid for the negative ones around it."""
        purity = self.purity[self.partition(m, x)].clip(max=1)
        return np.asarray(2 * purity / (1 + purity))
