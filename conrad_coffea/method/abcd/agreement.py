"""Whether events are of the kind for which κ was measured."""

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.events import TAIL

__all__ = ["agreement"]

FEWEST_EXPECTED = 5
"""In a cell of either sample, for Pearson's χ² to hold."""
SIGNAL_FREE_FPR = 0.5
"""In the tail, only the lower half of the scores is compared, so that a signal does not count as a difference."""


def agreement(first: Array, second: Array, fpr_edges: Array) -> float:
    """The p-value of Pearson's test that two tables of counts by (bin of the FPR, zone) have the same proportions.

    It is too large if the samples share events.
    """
    is_compared = np.ones(first.shape, bool)
    is_compared[fpr_edges[:-1] < SIGNAL_FREE_FPR, TAIL] = False
    counts = np.array([first[is_compared], second[is_compared]])
    smaller_share = counts.sum(axis=1).min() / max(counts.sum(), 1)
    counts = counts[:, counts.sum(axis=0) * smaller_share >= FEWEST_EXPECTED]
    if counts.shape[1] < 2:
        return 1.0
    if not counts.sum(axis=1).all():
        return 0.0
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(chdtrc(counts.shape[1] - 1, np.sum((counts - expected) ** 2 / expected)))
