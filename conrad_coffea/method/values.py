"""Properties of one feature's values, that decide how it is binned and how it can drift."""

import math

import numpy as np
from scipy.ndimage import median_filter

from conrad_coffea.core.arrays import Array

__all__ = ["clearance", "point_masses", "rounded_between", "spread_of", "thresholds"]

POINT_MASS_RATIO = 5
"""A point mass is so many times as frequent as the next value on either side."""
FEWEST_IN_A_POINT_MASS = 10
SURROUNDINGS = 0.1
"""In spreads, to either side: about one cell."""
CLEARANCE = 0.05
"""The relative distance by which a calibration may or may not have moved a point mass or a threshold."""
FEWEST_AT_A_THRESHOLD = 50


def point_masses(values: Array) -> Array:
    """The values at which events pile up: a default such as −1 for "undefined", or where a measurement saturates.

    Only those count whose events would be a 3σ excess in their surroundings. Ratios of rounded numbers have many less.
    """
    distinct, counts = np.unique(values.astype(float), return_counts=True)
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    # Two point masses may be next to each other, such as −1 and 0 below a continuum.
    in_a_continuum = median_filter(counts, 21, mode="mirror") == 1
    stands_out = (counts >= FEWEST_IN_A_POINT_MASS) & (in_a_continuum | (counts > POINT_MASS_RATIO * neighbours))
    reach = SURROUNDINGS * spread_of(values, distinct[stands_out])
    below = np.append(0, np.cumsum(counts))
    around = below[np.searchsorted(distinct, distinct + reach)] - below[np.searchsorted(distinct, distinct - reach)]
    return np.asarray(distinct[stands_out & (counts > 3 * np.sqrt(around))])


def spread_of(values: Array, masses: Array) -> float:
    """Half of the central 68% of the values that are no point masses. Failing that, the standard deviation of all."""
    ordinary = values[~np.isin(values, masses)].astype(float)
    low, high = np.quantile(ordinary, [0.16, 0.84]) if len(ordinary) else (0.0, 0.0)
    return float((high - low) / 2 or values.astype(float).std() or 1.0)


def clearance(value: float, spread: float) -> float:
    return min(CLEARANCE * (abs(value) + spread), spread)


def thresholds(values: Array, masses: Array, spread: float) -> Array:
    """The ends at which the values stop abruptly, as at a cut or a kinematic limit, and do not peter out.

    There, the outermost fifth of the clearance holds at least a tenth of its events.
    """
    ordinary = values[~np.isin(values, masses)].astype(float)
    abrupt = []
    for end in (ordinary.min(), ordinary.max()) if len(ordinary) else ():
        distances = np.abs(ordinary - end) / clearance(end, spread)
        outermost = np.sum(distances <= 0.2)
        # A whole number has nothing but its last value there.
        if outermost >= max(FEWEST_AT_A_THRESHOLD, 0.1 * np.sum(distances <= 1)) and outermost < np.sum(distances <= 1):
            abrupt.append(end)
    return np.array(abrupt)


def rounded_between(low: float, high: float) -> float:
    """A number with as few digits as possible, from `low` to `high`."""
    # A range holds at most one number with fewer decimals than its width has, and that is its middle when rounded.
    decimals = -math.floor(math.log10(high - low))
    middle = float(low + high) / 2
    coarse = round(middle, decimals - 1)
    return coarse if low <= coarse <= high else round(middle, decimals)
