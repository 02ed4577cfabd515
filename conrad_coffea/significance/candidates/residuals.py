"""Data less background in the searched slices, from which candidates are ranked quickly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Fit
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.events import CONTROL
from conrad_coffea.significance.grid import CELLS

__all__ = ["M_AXIS", "Others", "Residuals"]

M_AXIS = -1
MOST_DENSE = 4_000_000


@dataclass(frozen=True)
class Others:
    """Background events that are not the fit's own: carried from the sideband, or varied."""

    m: Array
    x: Array
    cells: Array
    slices: Array
    weights: Array


@dataclass(frozen=True)
class Residuals:
    """Of a fit in the searched slices, by row. A row is an event, or with few features a cell."""

    cells: Array
    """By (feature, row), and then the row's slot: its slice, or one more for the learned components' sideband."""
    values: Array
    information: Array
    chance: float
    """That a typical event is data."""
    profiles: Array
    """By (profile, slot). The last slot takes off what a process of constant share would put into the others."""
    hypothesis: Hypothesis

    @classmethod
    def of(
        cls,
        fit: Fit,
        cells: Array,
        hypothesis: Hypothesis,
        kept: Array,
        carried: Others | None = None,
        trust: tuple[float, float] = (0, 0),
    ) -> "Residuals":
        """`trust` is the share of the control that `carried` replaces, and of its variance that this removes."""
        design, first, profiles = fit.design, hypothesis.first, hypothesis.profiles.values
        slices = design.slices[: design.starts[hypothesis.stop]]
        rows = np.flatnonzero(((slices >= first) | ~fit.used[: len(slices)]) & kept[: len(slices)])
        cells, slices, odds = cells[:, rows], slices[rows], fit.odds[rows]
        replaced, removed = (share * (slices >= first) for share in trust)
        narrowed = odds * (1 - removed * design.control_shares[rows])
        scale = (1 + odds) / (1 + narrowed)
        values = fit.residuals[rows] * scale * (1 - replaced * (design.events.source[rows] == CONTROL))
        information = fit.information[rows] * scale
        chance = float(np.average(narrowed / (1 + narrowed), weights=information + 1e-30)) if len(rows) else 0.5
        if carried:
            rest = np.bincount(slices, information, fit.slices) / (
                np.bincount(slices, information * (1 + narrowed), fit.slices) + 1e-30
            )
            cells, slices = np.hstack([cells, carried.cells]), np.append(slices, carried.slices)
            values = np.append(values, -trust[0] * carried.weights * rest[carried.slices])
            information = np.pad(information, (0, len(carried.slices)))
        if first:
            totals = fit.gram[: hypothesis.stop, 0, 0] + 1e-9
            slots = np.pad(hypothesis.slots, (first, 0), "maximum")[slices]
            profiles = np.column_stack([profiles, -(hypothesis.steps @ totals[first:]) / totals[:first].sum()])
        else:
            slots, profiles = np.zeros_like(slices), profiles[:, :1]
        cells, shape = np.vstack([cells, slots.astype(np.uint8)]), (*[CELLS] * len(cells), profiles.shape[1])
        if np.prod(shape, dtype=float) < min(MOST_DENSE, 30 * len(values)):
            flat = np.ravel_multi_index(tuple(cells), shape)
            values, information = np.bincount(flat, values), np.bincount(flat, information)
            filled = np.flatnonzero((information != 0) | (values != 0))
            cells, values, information = (
                np.array(np.unravel_index(filled, shape), np.uint8),
                values[filled],
                information[filled],
            )
        return cls(
            cells,
            values.astype(np.float32),
            information.astype(np.float32),
            chance,
            profiles.astype(np.float32),
            hypothesis,
        )

    @classmethod
    def join(cls, parts: Sequence["Residuals"]) -> "Residuals":
        """Of several channels."""
        if len(parts) == 1:
            return parts[0]
        sizes = [float(one.information.sum()) + 1e-9 for one in parts]
        cells, values, information = (
            np.concatenate([getattr(one, name) for one in parts], -1) for name in ("cells", "values", "information")
        )
        chance = float(np.average([one.chance for one in parts], weights=sizes))
        profiles = np.average([one.profiles for one in parts], 0, sizes).astype(np.float32)
        return cls(cells, values, information, chance, profiles, parts[0].hypothesis)

    @property
    def features(self) -> int:
        return len(self.cells) - 1

    def flipped(self) -> "Residuals":
        """A dip in the data is an excess in the background."""
        return replace(self, values=-self.values, chance=1 - self.chance)

    def histograms(self, axes: Sequence[int], profiles: Array) -> tuple[Array, Array]:
        """The residuals and their variance under some profiles, by (profile, cell of each axis)."""
        flat = self.cells[M_AXIS].astype(np.intp)
        for axis in axes:
            flat = flat * CELLS + self.cells[axis]
        weights, size = self.profiles[profiles], CELLS ** len(axes)
        first, second = (
            factor @ np.bincount(flat, one, size * weights.shape[1]).astype(np.float32).reshape(-1, size)
            for factor, one in ((weights, self.values), (weights**2, self.information))
        )
        return first, second

    def score(self, residual: Array, information: Array, variance: Array) -> Array:
        """The log likelihood ratio of a binomial count with these sums of shape·residual and shape^(1, 2)·variance."""
        chance, scale = self.chance, information / (variance + 1e-12)
        total = scale * information / (chance * (1 - chance)) + 1e-12
        share = np.clip(chance + scale * residual / total, chance, 1)
        return np.asarray(total * (xlogy(share, share / chance) + xlogy(1 - share, (1 - share) / (1 - chance))))
