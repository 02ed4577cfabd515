"""Properties of one feature's values, that decide how it is binned and how it can drift."""

import math

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["point_masses", "rounded_between", "spread_of"]

POINT_MASS_RATIO = 5
"""A point mass is so many times as frequent as the next value on either side."""
FEWEST_IN_A_POINT_MASS = 10
SURROUNDINGS = 0.1
"""In spreads, to either side: about one cell."""


def point_masses(values: Array) -> Array:
    """The values at which events pile up: a default such as −1 for "undefined", or where a measurement saturates.

    Only those count whose events would be a 3σ excess in their surroundings. Ratios of rounded numbers have many less.
    """
    distinct, counts = np.unique(values.astype(float), return_counts=True)
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    stands_out = (counts >= FEWEST_IN_A_POINT_MASS) & (counts > POINT_MASS_RATIO * neighbours)
    reach = SURROUNDINGS * spread_of(values, distinct[stands_out])
    below = np.append(0, np.cumsum(counts))
    around = below[np.searchsorted(distinct, distinct + reach)] - below[np.searchsorted(distinct, distinct - reach)]
    return np.asarray(distinct[stands_out & (counts > 3 * np.sqrt(around))])


def spread_of(values: Array, masses: Array) -> float:
    """Half of the central 68% of the values that are no point masses. Failing that, the standard deviation of all."""
    ordinary = values[~np.isin(values, masses)].astype(float)
    low, high = np.quantile(ordinary, [0.16, 0.84]) if len(ordinary) else (0.0, 0.0)
    return float((high - low) / 2 or values.astype(float).std() or 1.0)


def rounded_between(low: float, high: float) -> float:
    """A number with as few digits as possible, from `low` to `high`."""
    # A range holds at most one number with fewer decimals than its width has, and that is its middle when rounded.
    decimals = -math.floor(math.log10(high - low))
    middle = float(low + high) / 2
    coarse = round(middle, decimals - 1)
    return coarse if low <= coarse <= high else round(middle, decimals)
