"""The fit with its drifts and rates carried out on the events, where reweighting would only be right to first order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Points
from conrad_coffea.significance.background.design import Basis, Design
from conrad_coffea.significance.background.drift import displaced
from conrad_coffea.significance.background.fit import Fit, Nuisance, Posterior, fit
from conrad_coffea.significance.background.mixture import Mixture
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED, Pooled
from conrad_coffea.significance.slicing import Cuts, Slicing

__all__ = ["Morphed", "Moves", "fit_morphed", "nominal_design"]

Moves = dict[tuple[int, int, str], Array]
"""By source, feature and kind: the size of a drift in each slice."""

MOST_ROUNDS = 6
LOWEST_RATE = 0.05
LARGEST_MOVE = 0.5
LEFT_TO_REWEIGHTING = 100.0
"""The χ² of a change with M. Reweighting misses about a twentieth of that."""
LARGEST_COMMON = 0.06
"""The r.m.s. change of the log density that it may take at every M, where the cosines make up for what it misses."""


@dataclass(frozen=True)
class Morphed:
    fit: Fit
    moves: Moves
    """What was done to the events of the fit's design."""
    used: Callable[[Pooled], Array]

    def alike(self, events: Pooled) -> Pooled:
        """Other background events, moved and weighted as the fit's own."""
        design = self.fit.design
        events = moved(design.basis.reference, events, design.slicing, self.moves)
        return replace(events, weights=events.weights * self.fit.factors(events))


def nominal_design(reference: Reference, events: Pooled, cuts: Cuts, common: Slicing | None = None) -> Design:
    slicing = Slicing.fit(events.m[events.source == DATA], events.m[events.source == CONTROL], cuts, common)
    ends = pairwise([0, *np.searchsorted(events.m, slicing.slice_edges, side="right"), len(events)])
    quartiles = [events.m[[(start * (4 - k) + (stop - 1) * k) // 4 for k in (1, 2, 3)]] for start, stop in ends]
    rates = np.zeros((len(slicing), len(reference.processes)))
    basis = Basis(reference, Mixture.of(events, slicing, rates, np.ones(len(events), bool)), np.array(quartiles))
    sources = (events.source == source for source in range(CONTROL, SIMULATED + len(reference.processes)))
    samples = [LocalWeights.of(events.m[rows], events.x[rows], events.weights[rows]) for rows in sources]
    return Design(basis, events, samples, np.zeros((len(slicing), len(basis))))


def _steps(reference: Reference, x: Array, slices: Array, source: int, moves: Moves) -> Array:
    """By (event, feature)."""
    steps = np.zeros(x.shape, np.float32)
    for (owner, axis, kind), sizes in moves.items():
        if owner == source:
            steps[:, axis] += sizes[slices] * reference.drifts.ranges[axis].velocity(x[:, axis], kind)
    return steps


def moved(reference: Reference, events: Pooled, slicing: Slicing, moves: Moves) -> Pooled:
    if not moves:
        return events
    columns = {name: getattr(events, name).copy() for name in ("x", "z", "u", "ratios")}
    for source in sorted({source for source, *_ in moves}):
        if len(rows := np.flatnonzero(events.source == source)):
            m, x, keys = events.m[rows], events.x[rows], events.keys[rows]
            steps = _steps(reference, x, slicing.slices(m), source, moves)
            x = np.column_stack([displaced(*pair, keys) for pair in zip(x.T, steps.T, strict=True)])
            points = Points(m, x, keys, events.weights[rows])
            placed = reference.place(points, reference.flow(points).x, source)
            for name, column in columns.items():
                column[rows] = getattr(placed, name)
    return replace(events, **columns)


def _origins(design: Design, events: Pooled, shifted: Pooled, moves: Moves) -> list[Array]:
    """A step in a sample's weights moves with its events."""
    found = []
    for source, sample in enumerate(design.samples, CONTROL):
        x = events.x
        for _ in range(2 if len(sample.partition) > 1 else 0):
            x = shifted.x - _steps(design.basis.reference, x, design.slices, source, moves)
        found.append(x if x is events.x else np.where(events.source[:, None] == source, events.x, x))
    return found


def _carried_out(posterior: Posterior, basis: Basis) -> tuple[Moves, Array, Array]:
    """The moves and the rates that these parameters stand for, and their coefficients β."""
    moves, beta = Moves(), np.zeros(posterior.jacobian.shape[:2])
    for at, nuisance in enumerate(posterior.nuisances):
        if nuisance.moves:
            sizes = np.clip(posterior.theta[posterior.owners == at] @ nuisance.profiles, -LARGEST_MOVE, LARGEST_MOVE)
            moves[nuisance.moves] = moves.get(nuisance.moves, 0) + sizes
            beta += nuisance.direction * sizes[:, None]
    beta[:, basis.rates] = np.maximum(posterior.jacobian[:, basis.rates] @ posterior.theta, LOWEST_RATE - 1)
    return moves, beta[:, basis.rates].copy(), beta


def _beyond_noise(found: Fit, beta: Array) -> bool:
    """Whether the events are further from `beta` than the noise of the parameters that lead there explains."""
    posterior, change = found.posterior, (beta - found.design.expanded_at)[: found.slices]
    rates = np.any(posterior.jacobian[:, found.design.basis.rates], axis=(0, 1))
    carried = np.array([one.moves is not None for one in posterior.nuisances])[posterior.owners] | rates
    measured = float(np.sum(1 - np.sum(posterior.root[carried] ** 2, axis=1)))
    totals = found.gram[:, 0, 0]
    common = np.average(change, axis=0, weights=totals + 1e-9)
    if common @ found.gram.sum(axis=0) @ common > LARGEST_COMMON**2 * totals.sum() + measured:
        return True
    return bool(np.einsum("si,sij,sj->", change - common, found.gram, change - common) > measured + LEFT_TO_REWEIGHTING)


def fit_morphed(
    events: Pooled, start: Morphed | Design, used: Callable[[Pooled], Array], nuisances: Sequence[Nuisance], slices: int
) -> Morphed:
    """Fit, carry out what was fitted on the nominal `events`, and repeat until reweighting has little left to do."""
    design, earlier, moves = (
        (start, None, {}) if isinstance(start, Design) else (start.fit.design, start.fit, start.moves)
    )
    found = fit(design, used(design.events), nuisances, slices, earlier)
    for _ in range(MOST_ROUNDS):
        wanted, rates, beta = _carried_out(found.posterior, design.basis)
        if not _beyond_noise(found, beta):
            break
        design.forget()
        moves, shifted = wanted, moved(design.basis.reference, events, design.slicing, wanted)
        rows = used(shifted)
        basis = replace(design.basis, mixture=Mixture.of(shifted, design.slicing, rates, rows))
        design = Design(basis, shifted, design.samples, beta, _origins(design, events, shifted, moves))
        found = fit(design, rows, nuisances, slices, found)
    return Morphed(found, moves, used)
