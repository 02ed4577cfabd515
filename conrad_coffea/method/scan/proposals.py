"""Finds the candidates that are worth a likelihood, by a quick estimate of their terms (method.md, "The scan").

Nothing here gives a p-value. A candidate that is overlooked can only lower the significance.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.family import Choice, Family
from conrad_coffea.method.scan.residuals import Residuals

__all__ = ["Ranking"]

MOST_SUBSPACES = 35
"""The scan starts in every three features if that makes no more than so many sets, and else in every two."""
STARTS_IN_A_SUBSPACE = 3
SAME_PLACE = 0.25
"""The overlap above which two starts would lead to the same summit."""
MOST_CLIMBED = 10
ALWAYS_CLIMBED = 3
HOPELESS = -4.0
"""Further starts are only climbed from a log term above this, which chance alone rarely gives."""
LEAST_VARIANCE = 0.5
"""Added to a candidate's variance, as the normal approximation flatters a handful of events."""
NEGLIGIBLE_HEIGHT = 0.02


@dataclass(frozen=True)
class Sums:
    """Over the rows, with h the height of a shape. The first axis is the slice, and the others are cells or curves."""

    residual: Array
    """Σ h · residual."""
    overlap: Array
    """Σ h · variance."""
    variance: Array
    """Σ h² · variance."""

    def with_curves(self, curves: Array) -> "Sums":
        """The first axis of cells gives way to a last axis of these curves, which are by (curve, cell)."""
        return Sums(
            residual=np.tensordot(self.residual, curves, (1, 1)),
            overlap=np.tensordot(self.overlap, curves, (1, 1)),
            variance=np.tensordot(self.variance, curves**2, (1, 1)),
        )

    def flattened(self) -> "Sums":
        """By (slice, shape)."""
        shape = len(self.residual), -1
        return Sums(self.residual.reshape(shape), self.overlap.reshape(shape), self.variance.reshape(shape))


@dataclass(frozen=True, kw_only=True)
class SharedRatio:
    """The fitted surplus of data over background that sideband and tail share, by shape."""

    value: Array
    variance: Array
    information: Array
    """The inverse variance that each slice adds, by (slice, shape)."""


@dataclass(frozen=True)
class Ranking:
    family: Family
    residuals: Residuals
    level: float
    """The prior of a ratio of data to background that sideband and tail share."""

    @cached_property
    def _slice_totals(self) -> tuple[Array, Array]:
        """The residual and the variance of each slice."""
        count = len(self.family.searched) + 1
        residuals = np.bincount(self.residuals.slices, self.residuals.values, count)
        variances = np.bincount(self.residuals.slices, self.residuals.variances, count) + 1e-9
        return residuals.astype(np.float32), variances.astype(np.float32)

    def _histogram(self, rows: Residuals, heights: Array | float, axes: tuple[int, ...]) -> Sums:
        """By slice and by the cells of these features."""
        shape = (len(self.family.searched) + 1, *(self.family.curves(axis).values.shape[1] for axis in axes))
        cells = np.ravel_multi_index((rows.slices, *rows.cells[list(axes)]), shape)

        def total(values: Array) -> Array:
            return np.bincount(cells, values, math.prod(shape)).astype(np.float32).reshape(shape)

        return Sums(total(heights * rows.values), total(heights * rows.variances), total(heights**2 * rows.variances))

    def _shared_ratio(self, sums: Sums) -> SharedRatio:
        """Of data to background under each shape, if it is the same in all slices. Each slice is normalised freely."""
        slice_residuals, slice_variances = self._slice_totals
        mean_heights = sums.overlap / slice_variances[:, None]
        scores = sums.residual - mean_heights * slice_residuals[:, None]
        information = (sums.variance - mean_heights * sums.overlap).clip(min=0)
        variance = self.level**2 / (1 + self.level**2 * information.sum(axis=0))
        return SharedRatio(value=variance * scores.sum(axis=0), variance=variance, information=information)

    def _log_terms(self, sums: Sums, profile_indices: Array) -> Array:
        """z²/2 plus the profile's log prior, by (profile, shape), where z is the score test for the signal.

        With the profile p, the shape h and each row's variance v, z = Σ p (h − h̄) residual / √(Σ p² (h − h̄)² v).
        h̄ is the mean of h with the weights p²·v. Taking it off leaves the normalisation of the profile's range free.
        """
        sums = sums.flattened()
        slice_residuals, slice_variances = self._slice_totals
        profiles = np.pad(self.family.profiles.values[profile_indices], ((0, 0), (1, 0)))
        overlap = profiles**2 @ sums.overlap
        mean_height = overlap / (profiles**2 @ slice_variances)[:, None]
        score = profiles @ sums.residual - mean_height * (profiles @ slice_residuals)[:, None]
        score_variance = profiles**2 @ sums.variance - mean_height * overlap

        # As in the likelihood, what a ratio that the sideband shares can explain is no signal.
        ratio = self._shared_ratio(sums)
        score_per_ratio = profiles @ ratio.information
        score -= score_per_ratio * ratio.value
        score_variance = (score_variance - score_per_ratio**2 * ratio.variance).clip(min=0)

        log_priors = self.family.profiles.log_priors[profile_indices, None].astype(np.float32)
        return np.asarray(score * np.abs(score) / (2 * (score_variance + LEAST_VARIANCE)) + log_priors)

    def _starts_in(self, axes: tuple[int, ...]) -> dict[Choice, float]:
        """The best few of the coarse candidates in these features that do not overlap, with their log terms."""
        all_curves = [self.family.curves(axis) for axis in axes]
        sums = self._histogram(self.residuals, 1.0, axes)
        for curves in all_curves:
            sums = sums.with_curves(curves.values[curves.coarse])
        by_profile = self._log_terms(sums, self.family.profiles.coarse)
        priors = reduce(np.add.outer, [curves.log_priors[curves.coarse] for curves in all_curves])
        terms = by_profile.max(axis=0) + priors.ravel() + self.family.log_prior_of_features(len(axes))

        starts = {}
        for _ in range(STARTS_IN_A_SUBSPACE):
            best = int(np.argmax(terms))
            if np.isneginf(terms[best]):
                break
            places = np.unravel_index(best, priors.shape)
            indices = [int(curves.coarse[place]) for curves, place in zip(all_curves, places, strict=True)]
            profile = int(self.family.profiles.coarse[np.argmax(by_profile[:, best])])
            starts[Choice(profile, tuple(zip(axes, indices, strict=True)))] = float(terms[best])
            overlaps = [
                curves.overlaps[index, curves.coarse] for curves, index in zip(all_curves, indices, strict=True)
            ]
            terms[reduce(np.multiply.outer, overlaps).ravel() > SAME_PLACE] = -np.inf
        return starts

    def _terms_along(self, choice: Choice, axis: int) -> Array:
        """The log terms by (profile, curve) with each curve along this feature, and last with none."""
        others = choice.with_bump(axis, None).bumps
        heights = np.ones(len(self.residuals.values), np.float32)
        for other_axis, curve in others:
            heights *= self.family.curves(other_axis).values[curve].take(self.residuals.cells[other_axis])
        rows = np.flatnonzero(heights > NEGLIGIBLE_HEIGHT)

        curves = self.family.curves(axis)
        with_flat = np.vstack([curves.values, np.ones(curves.values.shape[1], np.float32)])
        sums = self._histogram(self.residuals[rows], heights[rows], (axis,)).with_curves(with_flat)
        priors = np.append(
            curves.log_priors + self.family.log_prior_of_features(len(others) + 1),
            self.family.log_prior_of_features(len(others)),
        )
        priors += sum(self.family.curves(other_axis).log_priors[curve] for other_axis, curve in others)
        return np.asarray(self._log_terms(sums, np.arange(len(self.family.profiles.values))) + priors)

    def log_term(self, choice: Choice) -> float:
        """The estimate for one candidate."""
        axis, curve = choice.bumps[0]
        return float(self._terms_along(choice, axis)[choice.profile, curve])

    def _with_curve(self, choice: Choice, axis: int, curve: int) -> Choice:
        """`curve` is an index of `_terms_along`."""
        return choice.with_bump(axis, curve if curve < len(self.family.curves(axis).values) else None)

    def _climb(self, choice: Choice) -> Choice:
        """Choose the best curve and profile for one feature after the other, until nothing changes."""
        count = self.family.feature_count
        unchanged = 0
        for turn in range(4 * count):
            terms = self._terms_along(choice, turn % count)
            profile, curve = map(int, np.unravel_index(np.argmax(terms), terms.shape))
            best = replace(self._with_curve(choice, turn % count, curve), profile=profile)
            unchanged = unchanged + 1 if best.bumps == choice.bumps else 1
            choice = best
            if unchanged == count:
                break
        return choice

    def summits(self) -> list[Choice]:
        """Candidates that are better than all their neighbours."""
        count = self.family.feature_count
        most_at_once = 3 if math.comb(count, 3) <= MOST_SUBSPACES else 2
        starts: dict[Choice, float] = {}
        for size in range(1, most_at_once + 1):
            for axes in combinations(range(count), size):
                starts |= self._starts_in(axes)
        ranked = sorted(starts, key=starts.__getitem__, reverse=True)[:MOST_CLIMBED]
        best_starts = [start for rank, start in enumerate(ranked) if rank < ALWAYS_CLIMBED or starts[start] > HOPELESS]
        return list(dict.fromkeys(map(self._climb, best_starts)))

    def neighbours(self, summit: Choice, count: int) -> list[Choice]:
        """The `count` best candidates near a summit, if what each of their differences from it costs adds up."""
        costs = {summit: 0.0}

        def cheapest(found: dict[Choice, float]) -> dict[Choice, float]:
            return dict(sorted(found.items(), key=lambda pair: pair[1])[:count])

        for axis in range(self.family.feature_count):
            terms = self._terms_along(summit, axis)
            curve_costs = terms[summit.profile].max() - terms[summit.profile]
            costs = cheapest(
                {
                    self._with_curve(choice, axis, curve): cost + curve_costs[curve]
                    for curve in np.argsort(curve_costs, kind="stable")[: count // 8].tolist()
                    for choice, cost in costs.items()
                }
            )
        by_profile = terms[:, np.argmin(curve_costs)]
        profile_costs = by_profile.max() - by_profile
        costs = cheapest(
            {
                replace(choice, profile=profile): cost + profile_costs[profile]
                for profile in np.argsort(profile_costs, kind="stable")[: count // 8].tolist()
                for choice, cost in costs.items()
            }
        )
        return [choice for choice in costs if self.family.log_prior(choice) > -math.inf]
