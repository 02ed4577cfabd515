"""The likelihoods of some candidates in all of their channels, with one strength (method.md, "Channels")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import identifier
from conrad_coffea.significance.old.binned import BinnedModel, deficit_significance, discovery
from conrad_coffea.significance.old.export import ParameterNames
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.candidates.bins import Binned, binned
from conrad_coffea.significance.candidates.counts import Counts, Tally
from conrad_coffea.significance.candidates.places import Pattern
from conrad_coffea.significance.candidates.profiles import GROUP_NAMES, GROUPS
from conrad_coffea.significance.candidates.proposals import Candidate
from conrad_coffea.significance.candidates.shapes import HEIGHTS

__all__ = ["Combined", "of_candidates", "of_pattern"]

BY_BIN = ("data", "control", "exposure", "pedestal", "offset", "signal")


@dataclass(frozen=True)
class Combined:
    model: BinnedModel
    """Its bins are those of each channel in turn. So are its θ, after the two of each variation, which all share."""
    parts: Sequence[Binned]
    variations: list[str]

    @property
    def heights(self) -> Array:
        return np.hstack([one.heights for one in self.parts])

    def labels(self, channels: Sequence[str], run: str = "", further: Sequence[str] = ()) -> ParameterNames:
        """`channels` are the names of the parts, `run` ends those of the parameters, and `further` θ come last."""
        ends, levels = (
            [f"_{identifier(f'c{name}')[1:]}" if name else "" for name in channels],
            self.parts[0].heights.shape[1] // GROUPS,
        )
        bins = [f"{group}_{level}{end}" for end in ends for group in GROUP_NAMES for level in range(levels)]
        run, own = f"_{identifier(f'r{run}')[1:]}" if run else "", self.parts[0].names
        theta = [*self.variations, *(f"{name}_fitted{run}" for name in self.variations)]
        theta += [*(f"{name}{end}{run}" for end in ends for name in own), *further]
        return ParameterNames(bins, theta, [end + run for end in ends], run)

    def signed_z(self) -> Array:
        """The local significance of an excess, or else that of a deficit with a minus sign."""
        z = discovery(self.model).z
        if (rows := np.flatnonzero(z < 1e-2)).size:
            z[rows] = -deficit_significance(self.model[rows], self.heights[rows])
        return z


def _followed(part: Binned, names: list[str]) -> tuple[Array, Array]:
    """The variations as one channel's other events measure them: their mean, and the factor of their covariance."""
    count, own = len(part.heights), np.array([names.index(name) for name in part.constraint.variations], int)
    mean, factor = np.zeros((count, len(names), 1)), np.tile(np.eye(len(names)), (count, 1, 1))
    first = sum(name.startswith("fit_") for name in part.names)
    rows = slice(first, first + len(own))
    mean[:, own, 0] = part.constraint.mean[:, rows]
    factor[:, own[:, None], own] = part.loadings[:, rows, len(own) : 2 * len(own)]
    return mean, factor


def _combined(parts: Sequence[Binned]) -> Combined:
    """The signal has the same ratio to the background in every channel."""
    names = sorted({name for one in parts for name in one.constraint.variations})
    (count, bins), shared, size = parts[0].heights.shape, 2 * len(names), len(parts[0].names)
    columns = {name: np.hstack([getattr(one.model, name) for one in parts]) for name in BY_BIN}
    columns["signal"] /= columns["signal"].sum(axis=1, keepdims=True) + 1e-30
    measured = [(mean, np.linalg.inv(factor)) for mean, factor in (_followed(one, names) for one in parts)]
    # Each channel's measurement holds the prior, which must count once.
    precision = sum(one.swapaxes(1, 2) @ one for _, one in measured) - (len(parts) - 1) * np.eye(len(names))
    covariance = np.linalg.inv(precision)
    common = covariance @ sum(one.swapaxes(1, 2) @ one @ mean for mean, one in measured)
    shifts = np.zeros((count, len(parts) * bins, shared + len(parts) * size))
    terms = np.zeros((3, count, len(parts) * bins, len(parts)))
    for at, (part, (mean, whitening)) in enumerate(zip(parts, measured, strict=True)):
        rows, own = slice(at * bins, (at + 1) * bins), [names.index(name) for name in part.constraint.variations]
        followed = part.model.shifts[:, :, len(own) : 2 * len(own)] @ whitening[:, own]
        columns["offset"][:, rows] += (followed @ (common - mean))[:, :, 0]
        shifts[:, rows, own] = part.model.shifts[:, :, : len(own)]
        shifts[:, rows, len(names) : shared] = followed @ np.linalg.cholesky(covariance)
        shifts[:, rows, shared + at * size :][:, :, :size] = part.model.shifts[:, :, -size:]
        terms[:, :, rows, at : at + 1] = part.model.migrated, part.model.unsimulated, part.model.growth
    own_terms = dict(zip(("migrated", "unsimulated", "growth"), terms, strict=True))
    return Combined(
        replace(parts[0].model, shifts=shifts, signal_shifts=shifts[..., :0], **columns, **own_terms), parts, names
    )


def of_candidates(tallies: Sequence[Tally], candidates: Sequence[Candidate], merged: Array | None = None) -> Combined:
    """They are of one family. `merged` is that of `Tally.count`."""
    places = {shape: at for at, shape in enumerate(dict.fromkeys(one.shape for one in candidates))}
    shapes, profiles = [places[one.shape] for one in candidates], [one.profile for one in candidates]
    heights = HEIGHTS[candidates[0].shape.family]
    return _combined(
        [
            binned(one, one.count(list(places), merged), shapes, one.hypothesis.groups[profiles], heights)
            for one in tallies
        ]
    )


def of_pattern(
    tallies: Sequence[Tally], pattern: Pattern, posteriors: Sequence[Posterior] = (), counts: Sequence[Counts] = ()
) -> Combined:
    """Of the tail. `posteriors` replace those of the fits, and `counts` spare the counting."""
    counts, parts = counts or [one.count_in(pattern) for one in tallies], []
    for tally, counted, posterior in zip_longest(tallies, counts, posteriors):
        groups = pattern.groups(tally.fit.design.slicing)[None]
        parts.append(binned(tally, counted, [0], groups, pattern.heights, posterior))
    return _combined(parts)
