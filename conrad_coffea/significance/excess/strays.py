"""How far the background reaches. Data beyond that are listed, as they may be too few for any significance."""

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.ties import grid_step
from conrad_coffea.significance.background.drift import LAST_EVENTS, spread_of
from conrad_coffea.significance.events import DATA, Pooled

__all__ = ["extent_of_background"]

DECAY_LENGTHS = 6.0
"""Beyond the last event. An exponential tail puts an event there in one search of a hundred."""
LEAST_GAP = 0.5
"""In spreads, so that a slightly different calibration does not carry events beyond a threshold."""


def extent_of_background(events: Pooled) -> Array:
    """By (M and features, low or high end). Values on a grid may go one step further."""
    background = events.source != DATA
    lengths = DECAY_LENGTHS + max(np.log(np.sum(~background) / background.sum()), 0)
    extent = []
    for column in (events.m, *events.x.T):
        values, ends = column[background], []
        for sign in (-1, 1):
            last = np.sort(np.partition(sign * values, -LAST_EVENTS)[-LAST_EVENTS:]).astype(float)
            gap = max(
                lengths * np.mean(last[1:] - last[0]), LEAST_GAP * spread_of(values[::10]), grid_step(values[::10])
            )
            ends.append(sign * (last[-1] + gap))
        extent.append(ends)
    return np.array(extent)
