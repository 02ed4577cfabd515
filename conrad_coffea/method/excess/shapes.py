"""How an excess is described whose shape does not lie along the features' axes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.coordinates import Coordinate
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.findings import Arc, LinearCut, Projection, Shape
from conrad_coffea.method.scan.candidate import THRESHOLDS, Candidate, StepFunction
from conrad_coffea.method.scan.components import Combination
from conrad_coffea.method.scan.learned.ridges import FAR, Plane, Ridge, Ridges

__all__ = ["describe_shape"]

COURSE_POINTS = 17
DISTANCE_BINS, COMPONENT_BINS = 15, 24


def _pairs(values: Array) -> list[tuple[float, float]]:
    return [(first, second) for first, second in values.tolist()]


def _arc(plane: Plane, ridge: Ridge) -> Arc:
    sides = ridge.course(COURSE_POINTS, ridge.width), ridge.course(COURSE_POINTS, -ridge.width)[::-1]
    return Arc(
        course=_pairs(plane.values(ridge.course(COURSE_POINTS))), outline=_pairs(plane.values(np.concatenate(sides)))
    )


def _linear_cut(combination: Combination, factor: StepFunction, features: Sequence[str]) -> LinearCut:
    low, high = factor.range_above(THRESHOLDS[1])
    weights = {features[axis]: combination.weights[axis] for axis in combination.axes}
    return LinearCut(weights=weights, offset=combination.offset, low=low, high=high)


def _edges(coordinate: Coordinate, factor: StepFunction) -> Array:
    if isinstance(coordinate, Ridges):
        return np.linspace(0, FAR, DISTANCE_BINS + 1)
    margin = 0.1 * np.ptp(factor.edges) or 1.0
    return np.linspace(factor.edges[0] - margin, factor.edges[-1] + margin, COMPONENT_BINS + 1)


def _project(background: Background, candidate: Candidate, events: Events) -> Array:
    """By (coordinate, quantity, bin): the data, the background and its variance, within the other coordinates' cuts."""
    events = events[candidate.profile(events.m) >= THRESHOLDS[1]]
    x = background.features(events)
    weights = background.weights(events) * background.is_kept(events.m, x)
    values = [coordinate(events.m, x) for coordinate in candidate.derived]
    passes = np.array(
        [factor(value) >= THRESHOLDS[1] for factor, value in zip(candidate.derived.values(), values, strict=True)]
    )
    terms = {0: weights} if events.role == "data" else {1: weights, 2: exactly_summable(weights**2)}

    all_edges = [_edges(*pair) for pair in candidate.derived.items()]
    sums = np.zeros((len(values), 3, len(all_edges[0]) - 1))
    for index, edges in enumerate(all_edges):
        rows = np.delete(passes, index, axis=0).all(axis=0)
        for quantity, term in terms.items():
            sums[index, quantity] = np.histogram(values[index][rows], edges, weights=term[rows])[0]
    return sums


def describe_shape(fits: Sequence[BackgroundFit], candidate: Candidate) -> Shape | None:
    """Of a candidate in these channels. It is None for bumps in the features themselves."""
    if not candidate.derived:
        return None
    sums = np.sum([fit.background.channel.total(partial(_project, fit.background, candidate)) for fit in fits], axis=0)
    projections = [
        Projection(
            edges=_edges(*pair).tolist(),
            observed=observed.round().astype(int).tolist(),
            expected=expected.tolist(),
            expected_errors=np.sqrt(variances.clip(min=0)).tolist(),
        )
        for pair, (observed, expected, variances) in zip(candidate.derived.items(), sums, strict=True)
    ]
    channel = fits[0].background.channel
    if learned := candidate.ridges:
        plane = [channel.variables[variable] for variable in learned.plane.variables]
        return Shape(
            plane=plane, arcs=[_arc(learned.plane, ridge) for ridge in learned.ridges], projections=projections
        )
    cuts = [
        _linear_cut(coordinate, factor, channel.features)
        for coordinate, factor in candidate.derived.items()
        if isinstance(coordinate, Combination)
    ]
    return Shape(components=cuts, projections=projections)
