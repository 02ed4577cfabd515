"""The candidates that learned ridges make, with their priors, and which of them are worth a likelihood.

Any set of one plane's ridges is a shape. The priors depend only on the numbers of ridges, so the labels may choose.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.candidate import HEIGHTS, THRESHOLDS, Candidate, StepFunction
from conrad_coffea.method.scan.family import Family
from conrad_coffea.method.scan.learned.pooled import Pooled
from conrad_coffea.method.scan.learned.ridges import CORE, Plane, Ridge, Ridges
from conrad_coffea.method.scan.trials import log_terms
from conrad_coffea.method.values import clearance

__all__ = ["Proposal", "propose"]

CROSS_SECTION = StepFunction(np.sqrt(-2 * np.log(THRESHOLDS[::-1].astype(float))), HEIGHTS[::-1] / HEIGHTS[-1])
"""The levels of a Gaussian, against the distance from its peak."""
OWN_RIDGE = 0.5
"""A ridge is the background's own if that has one nearby which is this strong, relative to the data's."""
HOPELESS = 1.0
"""The estimated log term below which a candidate is not tested."""
MOST_SHAPES, MOST_PROFILES = 3, 12


@dataclass(frozen=True, kw_only=True)
class Proposal:
    shape: Ridges
    profile: int
    log_prior: float
    log_term: float
    """A quick estimate."""

    def candidate(self, family: Family) -> Candidate:
        return Candidate.along(family.along_m(family.profiles.values[self.profile]), {self.shape: CROSS_SECTION})


def _reach(plane: Plane, ridge: Ridge) -> float:
    """How far across the ridge a calibration or a drift of the features could have moved events."""
    (values,) = plane.values(np.array([ridge.at(0.0)]))
    reaches = [
        clearance(value, spread) / spread if variable else 0.0
        for variable, value, spread in zip(plane.variables, values, plane.spreads, strict=True)
    ]
    return math.hypot(reaches[0] * math.sin(ridge.angle), reaches[1] * math.cos(ridge.angle))


def _is_the_backgrounds(plane: Plane, ridge: Ridge, points: Array, pooled: Pooled) -> bool:
    """Whether the data's ridge may be one of the background's that has moved.

    The likelihood takes the effect of a move as linear, which it is not if the move is larger than a ridge is wide.
    """
    step = CORE * ridge.width
    shifts = math.ceil(_reach(plane, ridge) / step)
    edges = step * np.arange(-shifts - 3, shifts + 4)
    across = ridge.across(points)
    rows = np.flatnonzero(np.abs(across) < edges[-1])
    rows = rows[np.abs(ridge.along(points[rows])) <= ridge.length / 2]

    def above_the_flanks(chosen: Array) -> Array:
        """By shift."""
        counts = np.histogram(across[chosen], edges, weights=pooled.weights[chosen])[0]
        return np.convolve(counts, [-0.5, -0.5, 1, 1, -0.5, -0.5], "valid")

    is_data = pooled.is_data[rows]
    of_data = above_the_flanks(rows[is_data])[shifts]
    return bool(above_the_flanks(rows[~is_data]).max() >= OWN_RIDGE * of_data)


def _in_plane(family: Family, learned: Ridges, pooled: Pooled) -> Iterator[Proposal]:
    """The most promising set of each size, with its best profiles. The priors are those within the plane."""
    points = learned.plane.points(pooled.m, pooled.x)
    ridges = [ridge for ridge in learned.ridges if not _is_the_backgrounds(learned.plane, ridge, points, pooled)]
    if not ridges:
        return
    slices = family.binning.slices(pooled.m) - family.searched.start
    signed = np.where(pooled.is_data, pooled.weights, -pooled.weights)
    heights = np.array([CROSS_SECTION(np.abs(ridge.distances(points))) for ridge in ridges])
    profiles = family.profiles

    def z_by_profile(shape: Array) -> Array:
        residuals = np.bincount(slices, shape * signed, len(family.searched))
        variances = np.bincount(slices, (shape * signed) ** 2, len(family.searched))
        return np.asarray(profiles.values @ residuals / np.sqrt(profiles.values**2 @ variances + 0.5))

    # Each number of ridges has the same prior, which its sets share evenly.
    count = len(learned.ridges)
    alone = np.array(list(map(z_by_profile, heights)))
    best_profile = np.argmax(np.sum(alone.clip(min=0) ** 2, axis=0) / 2 + profiles.log_priors)
    order = np.argsort(-alone[:, best_profile], kind="stable")
    for size, shape in enumerate(np.maximum.accumulate(heights[order]), 1):
        log_priors = profiles.log_priors - math.log(count * math.comb(count, size))
        terms = log_terms(z_by_profile(shape), log_priors)
        chosen = replace(learned, ridges=tuple(ridges[index] for index in sorted(order[:size])))
        for profile in np.argsort(-terms, kind="stable")[:MOST_PROFILES].tolist():
            yield Proposal(shape=chosen, profile=profile, log_prior=log_priors[profile], log_term=terms[profile])


def propose(family: Family, learned: Sequence[Ridges], pooled: Pooled) -> list[Proposal]:
    """The best few for these events. The planes that have `learned` ridges share the prior evenly."""
    of_plane = -math.log(max(len(learned), 1))
    proposals = [
        replace(proposal, log_prior=proposal.log_prior + of_plane, log_term=proposal.log_term + of_plane)
        for ridges in learned
        for proposal in _in_plane(family, ridges, pooled)
        if proposal.log_term + of_plane > HOPELESS
    ]
    proposals.sort(key=lambda proposal: -proposal.log_term)
    best_shapes = list(dict.fromkeys(proposal.shape for proposal in proposals))[:MOST_SHAPES]
    return [proposal for proposal in proposals if proposal.shape in best_shapes]
