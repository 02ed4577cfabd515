"""Learns the ridges on which points lie more densely than beside them. It is never told which points are data.

Around a ridge, the points' distance from it is a mixture of a Gaussian and a flat part. A seed is bent, narrowed and
lengthened for as long as that raises the mixture's likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.learned.ridges import CORE, FAR, Ridge
from conrad_coffea.method.scan.learned.seeds import LEAST_PEAK_Z, SMOOTH, STEEPEST, find_seeds

__all__ = ["trace_onwards", "trace_ridges"]

NARROWEST, WIDEST = 1e-4, 0.15
"""In spreads. Wider shapes are left to the bumps."""
MOST_CURVATURE = 4.0
COST_OF_BENDING = 2.0
"""In the log likelihood."""
MOST_STEPS = 16
SETTLED, PATIENCE = 0.3, 3
"""Tracing ends when the log likelihood has not gained so much for so many steps."""
LEAST_GAIN = 9.0
"""The log likelihood ratio from which a ridge is kept. Noise seldom reaches it."""
LENGTH_STEP = 0.1
"""In spreads."""
FAINTEST_END = 0.75
"""A ridge goes on for as long as it keeps this much of its share of the points."""
ONWARD_SEED = 0.7
"""The length in spreads over which a ridge is first followed beyond its end."""
MOST_ONWARDS = 3
SHARPEST_TURN = np.radians(30)
MOST_TRACED, MOST_RIDGES = 20, 10
FEWEST_POINTS = 8


@dataclass(frozen=True)
class Mixture:
    ridge: Ridge
    share: float
    """Of the Gaussian, among the points alongside the ridge that are not `FAR`."""


def _peak_over_flat(distances: Array) -> Array:
    """The ratio of the two parts' densities."""
    return np.asarray(2 * FAR / np.sqrt(2 * np.pi) * np.exp(-(distances**2) / 2))


def _allowance(ridge: Ridge) -> float:
    """By how much the mean of that ratio exceeds one on the most curved background that counts as smooth.

    That is a Gaussian of width SMOOTH, which falls as 1 − (d · width / SMOOTH)² / 2 at a distance of d widths. The mean
    of d² is FAR² / 3 under the flat part, and 1 under the peak.
    """
    return (FAR**2 / 3 - 1) * (ridge.width / SMOOTH) ** 2 / 2


def _refitted(mixture: Mixture, points: Array, may_bend: bool) -> Mixture:
    """One step of Fisher scoring for the offset, angle, curvature, width and share, from the points alongside.

    The log likelihood is Σ log(1 + share · contrast), and each score is its derivative for one point.
    """
    ridge = mixture.ridge
    distances = ridge.across(points) / ridge.width
    peak = _peak_over_flat(distances)
    contrast = peak - 1 - _allowance(ridge)
    density = 1 + mixture.share * contrast
    membership = mixture.share * peak / density
    from_middle = ridge.own_frame(points)
    of_offset = membership * distances / ridge.width
    of_angle = of_offset * from_middle.real
    of_curvature = of_offset * np.abs(from_middle) ** 2 / 2
    of_width = membership * (distances**2 - 1) - 2 * mixture.share * _allowance(ridge) / density
    of_share = contrast / density
    scores = np.array([of_offset, of_angle, of_curvature, of_width, of_share])
    # Weak priors keep a step within about a width, where the scores still hold.
    half = ridge.length / 2
    scales = np.array([ridge.width, ridge.width / half, may_bend * 2 * ridge.width / half**2, 0.5, 0.3])
    scores *= scales[:, None]
    step = np.linalg.solve(scores @ scores.T + np.eye(len(scales)), scores.sum(axis=1))
    offset, turn, bend, widening, gain = (scales * step.clip(-1, 1)).tolist()

    middle = ridge.at(0.0, offset)
    moved = replace(
        ridge,
        middle=(middle.real, middle.imag),
        angle=ridge.angle + turn,
        curvature=float(np.clip(ridge.curvature + bend, -MOST_CURVATURE, MOST_CURVATURE)),
        width=float(np.clip(ridge.width * np.exp(widening), NARROWEST, WIDEST)),
    )
    return Mixture(moved, float(np.clip(mixture.share + gain, 0.005, 0.7)))


def _best_ends(along: Array, gains: Array) -> tuple[float, float]:
    """To either side of the middle, how far the sum of the points' gains keeps rising."""
    steps = np.minimum(np.abs(along) / LENGTH_STEP, 200).astype(int)
    before, after = (
        LENGTH_STEP * (1 + int(np.argmax(np.cumsum(np.bincount(steps[side], gains[side], 1)))))
        for side in (along < 0, along >= 0)
    )
    return -before, after


def _grow(seed: Ridge, points: Array, may_bend: bool) -> tuple[Mixture, float]:
    """The ridge that grows from a seed, and its log likelihood ratio against flat noise."""
    mixture = Mixture(seed, share=0.15)
    best, best_gain = mixture, 0.0
    last_progress = 0
    for step in range(MOST_STEPS):
        ridge = mixture.ridge
        distances = ridge.across(points) / ridge.width
        rows = np.flatnonzero(np.abs(distances) < FAR)
        along = ridge.along(points[rows])
        contrast = _peak_over_flat(distances[rows]) - 1 - _allowance(ridge)
        start, end = -ridge.length / 2, ridge.length / 2
        # Its ends stay until it has found its direction.
        if step > 1:
            start, end = _best_ends(along, np.log1p(FAINTEST_END * mixture.share * contrast))
        is_alongside = (along >= start) & (along <= end)
        if is_alongside.sum() < FEWEST_POINTS:
            break
        mixture = replace(mixture, ridge=ridge.between(start, end))
        gain = float(np.log1p(mixture.share * contrast[is_alongside]).sum())
        if gain > best_gain + SETTLED:
            last_progress = step
        if gain > best_gain:
            best, best_gain = mixture, gain
        if step >= last_progress + PATIENCE:
            break
        mixture = _refitted(mixture, points[rows[is_alongside]], may_bend)
    return best, best_gain


def _trace(seed: Ridge, points: Array) -> tuple[Mixture, float]:
    """The better of an arc and a line. A chance bend can lead a growing line astray."""
    arc, arc_gain = _grow(seed, points, may_bend=True)
    if arc_gain < LEAST_GAIN:
        return arc, arc_gain
    line, line_gain = _grow(seed, points, may_bend=False)
    return (line, line_gain) if line_gain > arc_gain - COST_OF_BENDING else (arc, arc_gain)


def _is_a_ridge(mixture: Mixture, points: Array) -> bool:
    """It is none if it lies along an edge of the points, or if it is one repeated value.

    Such a value comes from rounding, a default or a saturation, which may differ between data and control.
    """
    distances = mixture.ridge.distances(points)
    right, inside, left = np.histogram(distances[np.isfinite(distances)], CORE * np.array([-3, -1, 1, 3]))[0]
    is_peaked = np.sqrt(2 * inside) - np.sqrt(2 * max(left, right)) > LEAST_PEAK_Z
    core = points[np.abs(distances) < CORE]
    repeats = max(np.unique(values, return_counts=True)[1].max(initial=0) for values in (core.real, core.imag))
    return bool(is_peaked and repeats < (inside - (left + right) / 2) / 2)


def _is_on(ridge: Ridge, points: Array, widths: Array | float) -> Array:
    """Whether ridges of these widths would be the same as this one at these points.

    A ridge that is at most half as wide counts as another, even in the same place. Tracing tends to end too wide, so
    both are kept, and the likelihood chooses between them.
    """
    is_near = np.abs(ridge.across(points)) < 2 * np.maximum(widths, ridge.width)
    return np.asarray(is_near & (np.abs(ridge.along(points)) <= ridge.length / 2) & (2 * widths > ridge.width))


def _is_new(ridge: Ridge, others: Sequence[Ridge]) -> bool:
    course = ridge.course(10)
    is_known = np.zeros(len(course), bool)
    for other in others:
        is_known |= _is_on(other, course, ridge.width)
    return bool(is_known.mean() < 0.7)


def _trimmed(ridge: Ridge, points: Array) -> Ridge:
    """Without any ends that reach beyond its outermost points by more than a step, as those of a seed may."""
    along = ridge.along(points[np.isfinite(ridge.distances(points))])
    half = ridge.length / 2
    return ridge.between(max(-half, along.min() - LENGTH_STEP), min(half, along.max() + LENGTH_STEP))


def trace_ridges(points: Array, has_m: bool) -> list[Ridge]:
    """Of points in a plane. `has_m` says that its first variable is M."""
    seeds = find_seeds(points, has_m)
    middles = np.array([complex(*seed.middle) for seed in seeds], complex)
    widths = np.array([seed.width for seed in seeds])
    is_waiting = np.ones(len(seeds), bool)
    kept: list[Ridge] = []
    for _ in range(MOST_TRACED):
        if len(kept) == MOST_RIDGES or not is_waiting.any():
            break
        first = int(np.argmax(is_waiting))
        mixture, gain = _trace(seeds[first], points)
        ridge = mixture.ridge
        is_waiting &= ~_is_on(ridge, middles, widths)
        is_waiting[first] = False
        is_too_steep = has_m and abs(np.cos(ridge.angle)) < np.cos(STEEPEST)
        if gain > LEAST_GAIN and not is_too_steep and _is_new(ridge, kept) and _is_a_ridge(mixture, points):
            kept.append(_trimmed(ridge, points))
    return kept


def _continues(arc: Ridge, ridge: Ridge, end: float) -> bool:
    """Whether it goes on from this end of the ridge. A seed in empty surroundings can stray to another structure."""
    joint = np.array([ridge.at(end)])
    is_in_line = abs(arc.across(joint)[0]) < FAR * max(arc.width, ridge.width)
    turn = arc.angle + arc.curvature * arc.along(joint)[0] - ridge.angle - ridge.curvature * end
    is_near = abs(arc.along(joint)[0]) < arc.length / 2 + ONWARD_SEED
    return bool(is_in_line and is_near and abs(np.sin(turn)) < np.sin(SHARPEST_TURN))


def trace_onwards(ridge: Ridge, points: Array) -> list[Ridge]:
    """The arcs in which a ridge goes on towards lower values of the first variable."""
    arcs: list[Ridge] = []
    for _ in range(MOST_ONWARDS):
        end = min(-ridge.length / 2, ridge.length / 2, key=lambda along: ridge.at(along).real)
        beyond = ridge.between(*sorted([end, end + np.sign(end) * ONWARD_SEED]))
        seeds = [replace(beyond, curvature=0.0, width=min(factor * ridge.width, WIDEST)) for factor in (1, 3)]
        lower = points[points.real < ridge.at(end).real]
        traced = (_trace(seed, lower) for seed in seeds)
        gains = {mixture.ridge: gain for mixture, gain in traced if gain >= LEAST_GAIN}
        continuations = [arc for arc in gains if _continues(arc, ridge, end)]
        if not continuations:
            break
        ridge = max(continuations, key=gains.__getitem__)
        arcs.append(ridge)
    return arcs
