"""Values that many events share. A flow needs a density, or the trees would read M off the latents of such events."""

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["grid_step", "stand_ins", "tied_values"]

SMALLEST_SHARE, FEWEST_EVENTS = 0.003, 20
"""A value with fewer events is one of a continuum."""
FAR = 20
"""A stand-in lies this many times further from its neighbour than the next values lie from each other."""
FARTHEST_ON_GRID = 100
"""Steps. Single precision cannot tell whether a larger gap is a whole number of them."""


def tied_values(values: Array) -> Array:
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(distinct[counts >= max(SMALLEST_SHARE * len(values), FEWEST_EVENTS)], np.float64)


def grid_step(values: Array) -> float:
    """The spacing of whole numbers, or of any coarse and even grid. Zero for other values."""
    gaps = np.diff(np.unique(values).astype(np.float64))
    if len(gaps) and len(tied_values(values)):
        steps = gaps / np.quantile(gaps, 0.5, method="lower")
        near = steps[steps < FARTHEST_ON_GRID]
        if np.all(np.abs(near - np.maximum(np.round(near), 1)) < 0.05):
            return float(gaps[np.round(steps) == 1].mean())
    return float(np.all(values == np.round(values)))


def stand_ins(values: Array) -> list[float]:
    """The tied values that lie far outside all others, as −999 for "undefined" does."""
    distinct, tied, found = np.unique(values).astype(np.float64), tied_values(values), []
    for inwards in (distinct, distinct[::-1]):
        for end in range(len(inwards) - 2):
            gaps = np.abs(np.diff(inwards[end : end + FAR + 2]))
            if inwards[end] not in tied or gaps[0] < FAR * np.median(gaps[1:]):
                break
            found.append(float(inwards[end]))
    return sorted(found)
