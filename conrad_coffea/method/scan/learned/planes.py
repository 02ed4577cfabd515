"""The planes in which ridges are sought, and the ridges that each holds."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.learned.ridges import Plane, Ridges
from conrad_coffea.method.scan.learned.tracing import trace_onwards, trace_ridges
from conrad_coffea.method.values import spread_of

__all__ = ["learn_ridges", "with_onwards"]

PAIRED_FEATURES = 6
"""Each two of the first so many features make a plane. Every feature makes one with M."""
M_QUANTILES = np.linspace(0, 0.99, 12)


def _planes(m: Array, x: Array) -> Iterator[Plane]:
    medians = [float(np.median(values)) for values in (m, *x.T)]
    spreads = [spread_of(values, np.empty(0)) for values in (m, *x.T)]
    features = range(1, len(medians))
    for first, second in (*((0, feature) for feature in features), *combinations(features[:PAIRED_FEATURES], 2)):
        yield Plane(
            variables=(first, second),
            medians=(medians[first], medians[second]),
            spreads=(spreads[first], spreads[second]),
        )


def learn_ridges(m: Array, x: Array, tail_cut: float, sideband_m: Array) -> list[Ridges]:
    """For each plane that has any. `m` and `x` are of the tail's pooled events."""
    if not len(m) or not len(sideband_m):
        return []
    sideband_quantiles = tuple(np.quantile(sideband_m, M_QUANTILES).tolist())
    tail_quantiles = (tail_cut, *np.quantile(m, M_QUANTILES[1:]).tolist())
    by_plane = [(plane, trace_ridges(plane.points(m, x), plane.has_m)) for plane in _planes(m, x)]
    return [
        Ridges(plane=plane, ridges=tuple(ridges), sideband_m=sideband_quantiles, tail_m=tail_quantiles)
        for plane, ridges in by_plane
        if ridges
    ]


def with_onwards(shape: Ridges, m: Array, x: Array) -> Ridges:
    """Followed down in M through these events, of sideband and tail. A thin ridge's mere extension would miss them."""
    if not shape.plane.has_m:
        return shape
    points = shape.plane.points(m, x)
    return replace(shape, onwards=tuple(arc for ridge in shape.ridges for arc in trace_onwards(ridge, points)))
