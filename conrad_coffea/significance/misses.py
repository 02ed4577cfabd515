"""What the model misses of a drift, as a function of one coordinate.

The fit treats a drift as a linear sum of a few smooth functions. That fails for a large one, at a shoulder of the
density, and near the ends of a feature's range. The miss is measured by moving events, for drifts of a few sizes.
"""

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["KNOTS", "SIZES", "measure_miss", "miss_at"]

KNOTS = np.linspace(-3.5, 3.5, 17)
SIZES = np.array([-0.09, -0.03, 0.03, 0.09])
PSEUDO_EVENTS = 2.0


def _near_knots(values: Array, weights: Array) -> Array:
    place = np.interp(values, KNOTS, np.arange(len(KNOTS)))
    below = np.minimum(place.astype(int), len(KNOTS) - 2)
    upper, count = place - below, len(KNOTS)
    sums = np.bincount(below, weights * (1 - upper), count) + np.bincount(below + 1, weights * upper, count)
    return np.asarray(sums * len(values) / sums.sum() + PSEUDO_EVENTS)


def measure_miss(before: Array, after: Array, weights: Array, modelled: Array) -> Array:
    """By knot, log(true / modelled density), for events that moved and the model's change of their log density."""
    return np.asarray(np.log(_near_knots(after, weights) / _near_knots(before, weights * np.exp(modelled))))


def miss_at(table: Array, size: float) -> Array:
    """From a table by (one of SIZES, knot). Beyond the largest, the miss grows in proportion."""
    sizes, rows = np.insert(SIZES, 2, 0.0), np.insert(table, 2, 0.0, axis=0)
    shares = np.array([np.interp(size, sizes, row) for row in np.eye(len(sizes))])
    return np.asarray(max(abs(size) / SIZES[-1], 1) * shares @ rows)
