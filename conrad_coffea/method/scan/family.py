"""All candidates of the scan, and their priors, which sum to one (method.md, "The candidates").

The priors depend only on the numbers of features, cells and slices. So it does not matter how a candidate is found.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.scan.candidate import HEIGHTS, Candidate, StepFunction, level_of

__all__ = ["Choice", "Curves", "Family"]

WIDTHS = (0.8, 1.3, 2.0, 3.2, 5.0, 8.0)
"""Of the bumps, in cells or slices. A signal between two widths loses about 1% of its significance."""
SPACING = 0.8
"""Between their centres, in widths."""
COARSE_BUMPS = 40
"""The scan starts from every second width, but from none that is narrower than the range over this number."""
FLAT_PRIOR = 0.2
"""Of the profile for a signal with the background's spectrum of M."""
WINDOW_WIDTHS = (1, 2, 3, 5)
"""In slices, of the windows in which the spectrum of M is tested."""
MOST_FEATURES = 6
NEXT_FEATURE = 0.75
"""The prior of candidates in one more feature, relative to those without it."""


@dataclass(frozen=True)
class Curves:
    """The shapes that a candidate can have along one variable."""

    values: Array
    """By (curve, cell). Each peaks at one."""
    log_priors: Array
    coarse: Array
    """The indices of a sparser set, in which every curve has a near relative."""

    @cached_property
    def overlaps(self) -> Array:
        """The cosine between each two curves."""
        directions = self.values / np.linalg.norm(self.values, axis=1, keepdims=True)
        return np.asarray(directions @ directions.T)

    def nearest(self, values: Array) -> int:
        return int(np.argmax(self.values @ values / np.linalg.norm(self.values, axis=1)))


def _gaussians(cell_count: int, rising: bool = False) -> tuple[Array, Array, Array]:
    """Bumps of each width, about a width apart, with their priors and whether each is in the coarse set.

    A `rising` one stays at its peak above its centre.
    """
    widths = [width for width in WIDTHS if width <= max(cell_count / 4, WIDTHS[0])]
    values, priors, is_coarse = [], [], []
    for width in widths:
        spacing = max(SPACING * width, 1)
        centres = np.linspace(0, cell_count - 1, math.ceil((cell_count - 1) / spacing) + 1)
        offsets = np.arange(cell_count) - centres[:, None]
        bumps = np.exp(-0.5 * ((offsets.clip(max=0) if rising else offsets) / width) ** 2)
        values.append(bumps / bumps.max(axis=1, keepdims=True))
        priors.append(np.full(len(centres), 1 / len(centres) / len(widths)))
        steps_from_top = np.arange(len(centres))[::-1]
        is_start = width in WIDTHS[::2] and width >= cell_count / COARSE_BUMPS
        is_coarse.append(is_start & (steps_from_top % int(2 * width / spacing) == 0))
    return np.vstack(values), np.concatenate(priors), np.concatenate(is_coarse)


@cache
def _feature_curves(cell_count: int) -> Curves:
    values, priors, is_coarse = _gaussians(cell_count)
    return Curves(values.astype(np.float32), np.log(priors), np.flatnonzero(is_coarse))


@cache
def _profiles(slice_count: int) -> Curves:
    """Flat, peaked or rising. They are cut into levels, and those that are then equal share their priors."""
    peaked, peaked_priors, peaked_coarse = _gaussians(slice_count)
    rising, rising_priors, rising_coarse = _gaussians(slice_count, rising=True)
    levels = level_of(np.vstack([np.ones(slice_count), peaked, rising]))
    priors = np.concatenate([[FLAT_PRIOR], np.append(peaked_priors, rising_priors) * (1 - FLAT_PRIOR) / 2])
    is_coarse = np.concatenate([[True], peaked_coarse, rising_coarse])
    distinct, index = np.unique(levels, axis=0, return_inverse=True)
    values = HEIGHTS[distinct] / HEIGHTS[-1]
    return Curves(values.astype(np.float32), np.log(np.bincount(index, priors)), np.unique(index[is_coarse]))


@cache
def _windows(slice_count: int) -> Curves:
    """Ranges of slices. Those without an upper end have half of the prior, and each width has as much as any other."""
    slices = np.arange(slice_count)
    widths = [*WINDOW_WIDTHS, slice_count]
    shares = [*(0.5 / len(WINDOW_WIDTHS) for _ in WINDOW_WIDTHS), 0.5]
    is_inside = [(slices >= start) & (slices < start + width) for width in widths for start in slices]
    distinct, index = np.unique(is_inside, axis=0, return_inverse=True)
    priors = np.bincount(index, np.repeat(shares, slice_count) / slice_count)
    return Curves(distinct.astype(np.float32), np.log(priors), np.arange(len(distinct)))


@dataclass(frozen=True, order=True)
class Choice:
    """Names one candidate of the family."""

    profile: int
    bumps: tuple[tuple[int, int], ...]
    """Pairs of a feature and the index of its curve, in the order of the features."""

    def with_bump(self, axis: int, curve: int | None) -> "Choice":
        """With another curve along this feature, or with none."""
        others = [bump for bump in self.bumps if bump[0] != axis]
        return Choice(self.profile, tuple(sorted(others if curve is None else [*others, (axis, curve)])))


@dataclass(frozen=True)
class Family:
    binning: Binning
    searched: range
    """The slices in which it looks for an excess: those of the tail, or of the validation region."""
    derived: tuple[DerivedAxis, ...] = ()
    """If there are any, the bumps lie along these in place of the features."""

    @property
    def _cell_edges(self) -> tuple[Array, ...]:
        return tuple(axis.edges for axis in self.derived) or self.binning.cell_edges

    @property
    def profiles(self) -> Curves:
        return _profiles(len(self.searched))

    @property
    def windows(self) -> Curves:
        """The profiles of the choices without any bump, which test the spectrum of M."""
        return _windows(len(self.searched))

    @property
    def spectrum_choices(self) -> list[Choice]:
        return [Choice(window, ()) for window in range(len(self.windows.values))]

    def curves(self, axis: int) -> Curves:
        return _feature_curves(len(self._cell_edges[axis]) + 1)

    @property
    def feature_count(self) -> int:
        return len(self._cell_edges)

    def log_prior_of_features(self, count: int) -> float:
        """Of any one set of so many features."""
        shares = NEXT_FEATURE ** np.arange(min(self.feature_count, MOST_FEATURES))
        if not 1 <= count <= len(shares):
            return -math.inf
        return math.log(shares[count - 1] / shares.sum() / math.comb(self.feature_count, count))

    def log_prior(self, choice: Choice) -> float:
        bumps = sum(self.curves(axis).log_priors[curve] for axis, curve in choice.bumps)
        return float(self.log_prior_of_features(len(choice.bumps)) + bumps + self.profiles.log_priors[choice.profile])

    def nearest(self, candidate: Candidate) -> Choice:
        """The member that is most like this candidate."""
        profile = candidate.profile.between(self.binning.slice_edges)[self.searched]
        bumps = [
            (axis, self.curves(axis).nearest(factor.between(self.binning.cell_edges[axis])))
            for axis, factor in candidate.factors.items()
        ]
        return Choice(self.profiles.nearest(profile), tuple(bumps))

    def along_m(self, by_slice: Array) -> StepFunction:
        """A profile, from its values in the searched slices."""
        edges = self.binning.slice_edges[self.searched.start - 1 : self.searched.stop]
        # The validation region ends at the tail cut, and the tail has no end.
        values = np.concatenate([[0], by_slice, [0]])[: len(edges) + 1]
        changes = np.diff(values) != 0
        return StepFunction(edges[changes], values[np.append(True, changes)])

    def candidate(self, choice: Choice) -> Candidate:
        profile = self.along_m((self.profiles if choice.bumps else self.windows).values[choice.profile])
        bumps = {
            axis: StepFunction(self._cell_edges[axis], self.curves(axis).values[curve]) for axis, curve in choice.bumps
        }
        if self.derived:
            return Candidate.along(profile, {self.derived[axis].coordinate: bump for axis, bump in bumps.items()})
        return Candidate(profile=profile, factors=bumps)
