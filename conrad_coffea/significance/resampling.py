"""Weighted events as events of weight one: at random, or as evenly as whole numbers allow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.events import CONTROL, DATA, Pooled

__all__ = ["as_data", "evenly", "net_weights"]

MOST_ORDERED = 6
"""The features along which an even draw is even."""


def as_data(events: Pooled, copies: Array) -> Pooled:
    drawn = events[np.repeat(np.arange(len(events)), copies)]
    plain = {name: np.zeros_like(getattr(drawn, name)) for name in ("trained", "group")}
    return replace(drawn, source=np.full(len(drawn), DATA, np.int16), weights=np.ones(len(drawn)), **plain)


def net_weights(events: Pooled, samples: Sequence[LocalWeights]) -> Array:
    """Of the background: zero for the negative ones, which the positive ones around them pay for."""
    weights = events.weights.clip(0) * (events.source != DATA)
    for source, sample in enumerate(samples, CONTROL):
        rows = events.source == source
        purity = sample.purity[sample.partition(events.m[rows], events.x[rows])].clip(max=1)
        weights[rows] *= 2 * purity / (1 + purity)
    return np.asarray(weights)


def evenly(events: Pooled, means: Array) -> Pooled:
    """Data with these expected copies of each event, and far less noise than a random draw has.

    What rounding takes from one event, it gives to the next, in an order that keeps neighbours in M and x together.
    """
    ranks = np.searchsorted(np.sort(events.m), events.m) / max(len(events), 1)
    order = KDTree(np.column_stack([4 * ranks, events.u[:, :MOST_ORDERED]]), leafsize=2).indices
    return as_data(events[order], np.diff(np.floor(np.cumsum(means[order].clip(0)) + 0.5), prepend=0).astype(int))
