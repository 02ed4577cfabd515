"""The local significance of an excess's candidate as it slides along each of its variables."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.findings import Slide
from conrad_coffea.method.flow.marginals import weighted_quantiles
from conrad_coffea.method.likelihood.significance import local_significance
from conrad_coffea.method.scan.candidate import THRESHOLDS, Candidate, StepFunction
from conrad_coffea.method.scan.counter import tail_likelihood
from conrad_coffea.method.scan.learned.ridges import Ridges

__all__ = ["slides"]

EVEN_PLACES = 12
"""Over a variable's whole range."""
NEAR_SHIFTS = range(-3, 4)
"""In cells or slices. They show how sharp the peak is."""
EVEN_RIDGE_PLACES = 6
NEAR_RIDGE_SHIFTS = (-6, -3, -1, 0, 1, 3, 6)
"""In the ridge's widths. A ridge gets fewer places than a bump, since it is far slower to count."""


@dataclass(frozen=True, kw_only=True)
class _Moved:
    variable: str
    position: float
    candidate: Candidate


def _shifted(heights: Array) -> Iterator[Array]:
    """The heights as they are, and moved by whole steps for as long as their top level stays in the range.

    They leave zeros behind. Anything else would keep the excess inside a candidate that has moved far away from it.
    """
    count = len(heights)
    spacing = max(count // EVEN_PLACES, 1)
    padded = np.pad(heights, count)
    for shift in range(1 - count, count):
        moved = padded[count - shift : 2 * count - shift]
        if (shift % spacing == 0 or shift in NEAR_SHIFTS) and moved.max() >= THRESHOLDS[-1]:
            yield moved


def _position(function: StepFunction, values: Array) -> float | None:
    """The median of the values, each weighted with the function's height. None if it holds none of them."""
    heights = function(values)
    return float(weighted_quantiles(values, heights, np.array([0.5]))[0]) if heights.any() else None


def _along_m(fit: BackgroundFit, candidate: Candidate, tail: Events) -> Iterator[_Moved]:
    binning = fit.background.binning
    edges = binning.slice_edges[binning.first_tail_slice - 1 :]
    for heights in _shifted(candidate.profile.between(edges)[1:]):
        profile = StepFunction(edges, np.append(0, heights))
        position = _position(profile, tail.m)
        if position is not None:
            moved = replace(candidate, profile=profile)
            yield _Moved(variable=fit.background.channel.tail_variable, position=position, candidate=moved)


def _bumps_along_features(fit: BackgroundFit, candidate: Candidate, tail: Events) -> Iterator[_Moved]:
    for axis, factor in candidate.factors.items():
        edges = fit.background.binning.cell_edges[axis]
        for heights in _shifted(factor.between(edges)):
            bump = StepFunction(edges, heights)
            position = _position(bump, tail.x[:, axis])
            if position is not None:
                moved = replace(candidate, factors=candidate.factors | {axis: bump})
                yield _Moved(variable=fit.background.channel.features[axis], position=position, candidate=moved)


def _ridges_along_features(fit: BackgroundFit, candidate: Candidate, ridges: Ridges, tail: Events) -> Iterator[_Moved]:
    """All ridges are shifted together. Their position is the middle of the range that they span."""
    plane = ridges.plane
    middles = ridges.extent().mean(axis=0)
    width = min(ridge.width for ridge in ridges.ridges)
    for index, variable in enumerate(plane.variables):
        if variable == 0:
            continue
        lowest, highest = np.quantile(tail.x[:, variable - 1], [0.01, 0.99])
        even_places = np.linspace(lowest, highest, EVEN_RIDGE_PLACES)
        near_shifts = np.array(NEAR_RIDGE_SHIFTS) * width * plane.spreads[index]
        for shift in np.union1d(even_places - middles[index], near_shifts).tolist():
            moved = replace(candidate, derived={ridges.shifted(index, shift): candidate.derived[ridges]})
            name = fit.background.channel.variables[variable]
            yield _Moved(variable=name, position=float(middles[index] + shift), candidate=moved)


def _along_features(fit: BackgroundFit, candidate: Candidate, tail: Events) -> Iterable[_Moved]:
    """A bump in components has no place in any one feature, and so slides along none."""
    if candidate.ridges:
        return _ridges_along_features(fit, candidate, candidate.ridges, tail)
    return () if candidate.derived else _bumps_along_features(fit, candidate, tail)


def slides(fits: Sequence[BackgroundFit], candidate: Candidate, data: Events) -> dict[str, list[Slide]]:
    """By variable, in rising order. It takes one pass over these channels' events. `data` is a sample of them."""
    tail = data[data.m > fits[0].background.binning.tail_cut]
    moves = [*_along_m(fits[0], candidate, tail), *_along_features(fits[0], candidate, tail)]
    if not moves:
        return {}
    significances = local_significance(tail_likelihood(fits, [move.candidate for move in moves]))
    by_variable: dict[str, list[Slide]] = {}
    for move, z_local in zip(moves, significances.tolist(), strict=True):
        by_variable.setdefault(move.variable, []).append(Slide(position=move.position, z_local=z_local))
    return {name: sorted(along, key=lambda slide: slide.position) for name, along in by_variable.items()}
