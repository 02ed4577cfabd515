"""The scan: all patterns on all choices of axes, summed into one evidence.

Leaving a pattern out, or overstating its variance, only lowers the evidence. So with many features the scan may pick
the triples of axes to look at from the data, as long as each keeps the prior that it has among all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.bumps import CELLS, GRID, Bump, cells_of
from conrad_coffea.significance.calibration import evidence, global_z
from conrad_coffea.significance.fit import Fit
from conrad_coffea.significance.patterns import Family, Products, Ridges, tail_profiles
from conrad_coffea.significance.scores import Candidate, Hypothesis, Shift, View

__all__ = ["Scan", "above", "everywhere", "refine", "scan"]

RIDGE_PRIOR = 0.25
"""Of the patterns in u."""
LEADING_PAIRS = 3
EXACT_VIEWS = 6


@dataclass(frozen=True)
class Scan:
    evidence: float
    best: Candidate | None

    @property
    def z(self) -> float:
        return global_z(self.evidence)


def above(fit: Fit, zone: int) -> Hypothesis:
    """An excess in one zone, against the zones below it."""
    searched = fit.design.slicing.zones[: fit.slices] == zone
    profiles, prior = tail_profiles(fit.gram[searched, 0, 0] + 1e-9)
    return Hypothesis(np.cumsum(searched), np.pad(profiles, ((0, 0), (1, 0))), prior)


def everywhere(fit: Fit) -> Hypothesis:
    """An excess or a deficit that is the same in all fitted slices."""
    return Hypothesis(np.zeros(fit.slices, int), np.ones((1, 1)), np.ones(1), relative=False, deficits=True)


def _families(space: str, size: int, ridges: bool) -> list[tuple[Family, float]]:
    planes = list(combinations(range(size), 2)) if ridges and space == "u" else []
    shares: list[tuple[Family, float]] = [(Ridges(size, plane), RIDGE_PRIOR / len(planes)) for plane in planes]
    return [(Products(space, size), 1 - RIDGE_PRIOR * bool(planes)), *shares]


def scan(
    fit: Fit,
    hypothesis: Hypothesis,
    spaces: Sequence[str] = ("z", "u"),
    shifts: Sequence[Shift] = (),
    exact: bool = True,
) -> Scan:
    """Without `exact`, no variance is lowered for what the fit absorbed: quicker, and blind to broad patterns."""
    events, count = fit.design.events[: len(fit.counts)], fit.design.events.z.shape[1]
    cells = {space: np.array([cells_of(values) for values in events.coordinates(space).T]) for space in spaces}
    found: dict[tuple[str, tuple[int, ...]], list[tuple[Array, Candidate | None]]] = {}

    def look(space: str, axes: tuple[int, ...], exact: bool) -> None:
        view = View(fit, hypothesis, space, axes, cells[space][list(axes)], shifts)
        prior = 1 / len(spaces) / (1 if count <= 3 else 2 * math.comb(count, len(axes)))
        families = _families(space, len(axes), ridges=count <= 3 or len(axes) == 2)
        found[space, axes] = [view.terms(family, prior * share, exact) for family, share in families]

    def leading(most: int) -> list[tuple[str, tuple[int, ...]]]:
        return sorted(found, key=lambda key: -evidence(np.concatenate([terms for terms, _ in found[key]])))[:most]

    if count <= 3:
        for space in spaces:
            look(space, tuple(range(count)), exact)
    else:
        for space, pair in product(spaces, combinations(range(count), 2)):
            look(space, pair, exact=False)
        for (space, axes), third in product(leading(LEADING_PAIRS), range(count)):
            if third not in axes and (space, triple := tuple(sorted((*axes, third)))) not in found:
                look(space, triple, exact=False)
        for key in leading(EXACT_VIEWS if exact else 0):
            look(*key, exact=True)
    parts = [part for parts in found.values() for part in parts]
    best = max((one for _, one in parts if one), key=lambda one: one.log_term, default=None)
    return Scan(evidence(np.concatenate([terms for terms, _ in parts])), best)


def refine(fit: Fit, candidate: Candidate, chance: Array | None = None) -> Bump:
    """The candidate's bump with its centre, widths and orientation fitted, in the slices where its profile is high.

    `chance` replaces the fit's, if that has the bump in it already.
    """
    chance = fit.chance if chance is None else chance
    bump, design = candidate.bump, fit.design
    rows = np.flatnonzero((candidate.profile > 0.3)[design.slices(fit.slices)])
    shape = (CELLS,) * len(bump.axes)
    coordinates = design.events.coordinates(bump.space)[:, bump.axes][rows]
    cells = np.ravel_multi_index(tuple(cells_of(coordinates).T), shape)
    counts = fit.counts[rows]
    data, total, expected = (np.bincount(cells, counts * part) for part in (design.is_data[rows], 1, chance[rows]))
    filled = np.flatnonzero((expected > 0) & (total > expected) & (total >= data))
    # The events' own mean, as whole numbers sit anywhere in their cells.
    places = [np.bincount(cells, values)[filled] for values in np.clip(coordinates, GRID[0], GRID[-1]).T]
    y = np.stack(places, axis=1) / np.bincount(cells)[filled, None]
    return bump.refined(y, data[filled], total[filled], expected[filled] / (total - expected)[filled])
