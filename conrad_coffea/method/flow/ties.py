"""Values that many events share. A flow needs a density, or the trees would read M off the latents of such events."""

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["grid_step", "stand_ins", "tied_values"]

SMALLEST_SHARE = 0.003
"""The fraction of the events that must share a value for it to count as tied."""
FEWEST_EVENTS = 20
"""The number of events that must share it too, so that chance makes no ties in a small sample."""
STAND_IN_GAP = 20
"""A stand-in lies at least this many times further from its neighbour than the next values lie from each other."""
GAPS_COMPARED = 20
"""How many gaps between those next values give their typical distance."""
FARTHEST_ON_GRID = 100
"""In steps. Single precision cannot tell whether a larger gap is a whole number of them."""
GRID_TOLERANCE = 0.05
"""In steps: how far a gap on a grid may be from a whole number of them."""


def tied_values(values: Array) -> Array:
    """The values of one feature that many events share exactly, in rising order."""
    distinct, counts = np.unique(values, return_counts=True)
    fewest = max(SMALLEST_SHARE * len(values), FEWEST_EVENTS)
    return np.asarray(distinct[counts >= fewest], np.float64)


def grid_step(values: Array) -> float:
    """The spacing of whole numbers, or of any coarse and even grid. Zero for other values."""
    gaps = np.diff(np.unique(values).astype(np.float64))
    if len(gaps) and len(tied_values(values)):
        median_gap = np.quantile(gaps, 0.5, method="lower")
        gaps_in_steps = gaps / median_gap
        short_gaps = gaps_in_steps[gaps_in_steps < FARTHEST_ON_GRID]
        whole_steps = np.maximum(np.round(short_gaps), 1)
        if np.all(np.abs(short_gaps - whole_steps) < GRID_TOLERANCE):
            is_single_step = np.round(gaps_in_steps) == 1
            return float(gaps[is_single_step].mean())
    are_whole_numbers = np.all(values == np.round(values))
    return 1.0 if are_whole_numbers else 0.0


def stand_ins(values: Array) -> list[float]:
    """The tied values that lie far outside all others, as −999 for "undefined" does."""
    distinct = np.unique(values).astype(np.float64)
    ties = tied_values(values)
    below = _leading_stand_ins(distinct, ties)
    above = _leading_stand_ins(distinct[::-1], ties)
    return sorted(below + above)


def _leading_stand_ins(distinct: Array, ties: Array) -> list[float]:
    """The stand-ins at one end of a feature's range, given its distinct values in order from that end inwards."""
    leading = []
    for index, value in enumerate(distinct[:-2]):
        gaps = np.abs(np.diff(distinct[index : index + GAPS_COMPARED + 2]))
        gap_to_neighbour = gaps[0]
        if value not in ties or gap_to_neighbour < STAND_IN_GAP * np.median(gaps[1:]):
            break
        leading.append(float(value))
    return leading
