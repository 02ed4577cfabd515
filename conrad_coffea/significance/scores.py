"""The local significance of every pattern on one choice of axes: a score test of the fit's residuals.

A pattern's variance is the one of its events, less what the fit has already absorbed. That part is worked out for the
broad patterns and the most promising ones. For the others it is left in, which understates their significance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array

from conrad_coffea.core.arrays import Array
from conrad_coffea.models.kernels import compiled
from conrad_coffea.significance.bumps import CELLS, Bump, cells_of
from conrad_coffea.significance.calibration import log_terms, skew_corrected
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.fit import MOMENTS, Fit
from conrad_coffea.significance.patterns import Family

__all__ = ["Candidate", "Hypothesis", "Shift", "View"]

ABSORBED = 0.96
"""The absorbed variance comes from coarser cells, and is good to a few percent."""
LEAST_INFORMATION = 0.5
LEAST_HEIGHT = 0.03
"""Patterns with hardly any events, or with events on their far flanks alone, give their prior to the others."""
NEGLIGIBLE = -9.0


@dataclass(frozen=True)
class Hypothesis:
    """Where in M a difference between data and background is looked for."""

    groups: Array
    """Of each fitted slice. Slices that no profile tells apart share a group."""
    profiles: Array
    """By (profile, group)."""
    prior: Array
    relative: bool = True
    """The same pattern at every M is free, and belongs to the background."""
    deficits: bool = False
    """They count too, and take half of the prior."""


@dataclass(frozen=True)
class Shift:
    """What a systematic would do to the residuals that the fit could not follow: a sum over two sets of events."""

    group: str
    own: Array
    """At the fit's events."""
    events: Pooled
    slices: Array
    values: Array


@dataclass(frozen=True)
class Candidate:
    bump: Bump
    profile: Array
    """By slice."""
    z_local: float
    log_term: float


def _index(cells: Array, base: int) -> Array:
    index = np.zeros(cells.shape[1], np.int32)
    for row in cells:
        index *= base
        index += row
    return index


@compiled
def _fill(cells: Array, values: Array, start: int, stop: int, sums: Array) -> None:
    """Several histograms in one pass, which with hundreds of pairs of axes is most of a scan's time."""
    for event in range(start, stop):
        for column in range(values.shape[1]):
            sums[cells[event], column] += values[event, column]


@dataclass
class View:
    """A fit's residuals, in cells of up to three axes of z or u."""

    fit: Fit
    hypothesis: Hypothesis
    space: str
    axes: tuple[int, ...]
    cells: Array
    """By (chosen axis, event)."""
    shifts: Sequence[Shift] = ()

    @cached_property
    def _sums(self) -> dict[str, Array]:
        """Of the fit's moments, by (group, cell)."""
        groups, starts, moments = self.hypothesis.groups, self.fit.design.starts, self.fit.moments
        sums = np.zeros((self.hypothesis.profiles.shape[1], CELLS ** len(self.axes), moments.shape[1]))
        for group, start, stop in zip(groups, starts, starts[1:], strict=False):
            _fill(self._cell, moments, start, stop, sums[group])
        return dict(zip(MOMENTS, np.ascontiguousarray(sums.transpose(2, 0, 1), np.float32), strict=False))

    @cached_property
    def _cell(self) -> Array:
        return _index(self.cells, CELLS)

    def _shifted(self, shift: Shift) -> Array:
        shape = (self.hypothesis.profiles.shape[1], CELLS ** len(self.axes))
        varied = _index(cells_of(shift.events.coordinates(self.space)[:, self.axes].T), CELLS)
        groups = self.hypothesis.groups
        sums = np.bincount(varied + groups[shift.slices] * shape[1], shift.values, shape[0] * shape[1])
        sums = sums.astype(float).reshape(*shape, 1)
        for group, (start, stop) in zip(groups, pairwise(self.fit.design.starts), strict=False):
            _fill(self._cell, shift.own[:, None], start, stop, sums[group])
        return np.asarray(sums[:, :, 0], np.float32)

    @cached_property
    def _shifts(self) -> list[Array]:
        return [self._shifted(shift) for shift in self.shifts]

    @cached_property
    def _overlaps(self) -> Array:
        """Σ information · function, by (slice, coarse cell, function)."""
        fit, cells = self.fit, (CELLS // 2) ** len(self.axes)
        index, functions = _index(self.cells // 2, CELLS // 2), fit.gram.shape[1]
        sums = np.zeros((fit.slices, cells, functions), np.float32)
        for place, rows, block in fit.design.blocks(fit.slices):
            matrix = csc_array(
                (fit.information[rows].copy(), index[rows], np.arange(len(block) + 1)), (cells, len(block))
            )
            sums[place] += matrix @ block[:, :functions]
        return sums

    def _absorbed(self, overlaps: Array) -> Array:
        """By (pattern, group, group), from overlaps by (slice, pattern, function). The functions' means go first."""
        totals = np.ones(self._overlaps.shape[1], np.float32) @ self._overlaps
        overlaps = overlaps - overlaps[:, :, :1] * (totals / np.maximum(totals[:, :1], 1e-9))[:, None, :]
        overlaps = overlaps.transpose(1, 0, 2).reshape(overlaps.shape[1], -1)
        covariance = self.fit.beta_covariance.astype(np.float32)
        ends = np.searchsorted(self.hypothesis.groups, np.arange(self.hypothesis.profiles.shape[1] + 1))
        ends = ends * self.fit.gram.shape[1]
        members = np.repeat(np.eye(len(ends) - 1, dtype=np.float32), np.diff(ends), axis=0)
        absorbed = np.empty((len(overlaps), len(ends) - 1, len(ends) - 1), np.float32)
        for group, (start, stop) in enumerate(pairwise(ends)):
            products = overlaps[:, start:stop] @ covariance[start:stop, start:]
            products *= overlaps[:, start:]
            absorbed[:, group, group:] = absorbed[:, group:, group] = products @ members[start:, group:]
        return absorbed

    def terms(self, family: Family, prior: float, exact: bool) -> tuple[Array, Candidate | None]:
        """log(prior / local p) of all patterns that matter, and the pattern for which it is largest."""
        hypothesis, sums = self.hypothesis, self._sums
        profiles = hypothesis.profiles.astype(np.float32)
        squares = np.maximum(family.smooth(sums["information"], 2), 0)
        totals = np.maximum(sums["information"].sum(axis=1, keepdims=True), 1e-9)
        # Each slice's normalisation is free, which takes a pattern's mean out of it.
        firsts = family.smooth(sums["information"])
        variances = np.maximum(squares - firsts**2 / totals, 1e-3 * squares) + 1e-6
        usable = profiles.max(axis=0) @ variances > LEAST_INFORMATION + 2e-3 * profiles.max(axis=0) @ squares
        usable &= squares.sum(axis=0) > LEAST_HEIGHT * firsts.sum(axis=0)
        if not usable.any():
            return np.empty(0), None
        chances = np.where(usable, family.prior, np.float32(1e-25))
        log_prior = (np.log(chances * (prior / (1 + hypothesis.deficits) / chances.sum()))).astype(np.float32)
        log_prior = log_prior + np.log(hypothesis.prior, dtype=np.float32)[:, None]
        residuals = family.smooth(sums["residual"])
        level = profiles @ variances / variances.sum(axis=0) * hypothesis.relative
        score = profiles @ residuals - level * residuals.sum(axis=0)
        variance = np.maximum(profiles**2 @ variances - level**2 * variances.sum(axis=0), 0) + 0.05

        def rough() -> Array:
            return np.asarray(
                (score if hypothesis.deficits else np.maximum(score, 0)) ** 2 / (2 * variance) + log_prior
            )

        shifts = [family.smooth(shift) for shift in self._shifts]
        if exact:
            gain, information = rough(), sums["information"].sum(axis=0).reshape((CELLS,) * len(self.axes))
            weights = np.exp(np.maximum(gain - gain.max(), -60)).sum(axis=0)
            patterns, overlaps = family.leading(self._overlaps, information, weights)
            covariance = variances.T[patterns, :, None] * np.eye(len(variances)) - ABSORBED * self._absorbed(overlaps)
            with_level = covariance.sum(axis=2)
            own = np.maximum(with_level.sum(axis=1), (1 - ABSORBED) * variances[:, patterns].sum(axis=0))
            level[:, patterns] = found = profiles @ with_level.T / own * hypothesis.relative
            contrast = profiles[:, None, :] - found[:, :, None]
            score[:, patterns] = np.einsum("mpg,gp->mp", contrast, residuals[:, patterns])
            left = np.einsum("pmg,mpg->mp", contrast.transpose(1, 0, 2) @ covariance, contrast)
            whole = np.einsum("mpg,gp->mp", contrast**2, variances[:, patterns])
            variance[:, patterns] = np.maximum(left, (1 - ABSORBED) * whole) + 0.05

        shape, pattern = np.nonzero(rough() > NEGLIGIBLE)
        if not len(shape):
            return np.empty(0), None
        contrast = profiles[shape].T - level[shape, pattern]
        score, variance = score[shape, pattern], variance[shape, pattern]
        whole = np.sum(contrast**2 * squares[:, pattern], axis=0) + 0.05
        jump = np.sum(contrast**2 * contrast * family.smooth(sums["skew"], 3)[:, pattern], axis=0) / whole
        if "overdispersion" in sums:
            variance *= 1 + np.maximum(
                np.sum(contrast**2 * family.smooth(sums["overdispersion"], 2)[:, pattern], 0) / whole, 0
            )
        for shift in shifts:
            variance += np.sum(contrast * shift[:, pattern], axis=0) ** 2
        signs = np.where(hypothesis.deficits & (score < 0), -1, 1)
        z = skew_corrected(signs * score, variance, signs * jump)
        terms = log_terms(z, log_prior[shape, pattern])
        best = int(np.argmax(terms))
        bump = Bump(self.space, self.axes, *family.bump(int(pattern[best])), float(signs[best]))
        profile = hypothesis.profiles[shape[best]][hypothesis.groups]
        return terms, Candidate(bump, profile, float(z[best]), float(terms[best]))
