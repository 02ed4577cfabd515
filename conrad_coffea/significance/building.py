"""The background model, built from the control, the simulation and the data's sideband."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.bumps import Bump
from conrad_coffea.significance.design import Basis, Design
from conrad_coffea.significance.events import CONTROL, DATA, Pooled, Variation
from conrad_coffea.significance.fit import Fit, Nuisance, fit
from conrad_coffea.significance.mixture import Mixture
from conrad_coffea.significance.nuisances import SIMULATION, VARIATIONS, Priors
from conrad_coffea.significance.reference import Reference
from conrad_coffea.significance.remainders import remainders
from conrad_coffea.significance.scan import everywhere, refine, scan
from conrad_coffea.significance.scores import Shift
from conrad_coffea.significance.slicing import TAIL, Cuts, Slicing

__all__ = ["Prefit", "build_background"]

LOWEST_RATE, RATE_TOLERANCE = 0.1, 1.5
"""Where the sideband puts a process's rate further off than this factor, the model is expanded around that rate."""
MOST_LEARNED = 8
HEIGHT_RANGE = (0.3, 2.0)
LEARNED_FROM = 2.3
"""The global significance in the sideband from which a difference becomes a component."""


@dataclass(frozen=True)
class _Varied:
    """A variation as a change of the weighted background: the varied events, less the nominal ones."""

    name: str
    sign: int
    design: Design
    values: Array
    own: Array


@dataclass(frozen=True)
class Prefit:
    design: Design
    priors: Priors
    sideband: Fit
    free: list[Nuisance]
    systematics: list[Nuisance]
    learned: int
    """How many components were learned in the sideband: the design's first bumps, whose derivatives follow."""
    varied: list[_Varied]

    def shifts(self, found: Fit) -> list[Shift]:
        """What drifts and variations leave in the residuals after this fit has followed them as far as it can."""
        sides, shifts = Counter(varied.name for varied in self.varied), remainders(found, self.priors.reference)
        for varied in self.varied:
            sums = _projection(varied, self.design)[: found.slices, : found.gram.shape[1]]
            followed = found.followed(sums)
            scale, rows = sides[varied.name] ** -0.5, slice(varied.design.starts[found.slices])
            own = scale * (varied.own[: len(followed)] - followed)
            slices = varied.design.slices(found.slices)
            shifts.append(Shift(VARIATIONS, own, varied.design.events[rows], slices, scale * varied.values[rows]))
        return shifts


def _expected_data(design: Design) -> Array:
    """What each background event takes from the residuals at the nominal model."""
    return np.asarray(design.nominal_weights() / (1 + design.local_weights), np.float32)


def _varied(design: Design, variation: Variation) -> _Varied:
    other = Design(design.basis, variation.events)
    own = -_expected_data(design) * np.isin(design.events.source, np.unique(variation.events.source))
    values, mixture = _expected_data(other), design.basis.mixture
    # The control stands for the rest of the data, so it gives way to whatever the variation adds in a bin of M.
    nominal = mixture.nominal * mixture.sums
    gained = np.bincount(other.bins, values * (1 + other.local_weights), len(nominal))
    gained += np.bincount(design.bins, own * (1 + design.local_weights), len(nominal))
    share = np.divide(gained, nominal[:, CONTROL], np.zeros(len(gained)), where=nominal[:, CONTROL] > 0)
    own -= (share[design.bins] * _expected_data(design) * (design.events.source == CONTROL)).astype(np.float32)
    return _Varied(variation.name, variation.sign, other, values, own)


def _projection(varied: _Varied, design: Design) -> Array:
    """Σ change · function, by (slice, function)."""
    varied.design.basis, sums = design.basis, np.zeros((len(design.slicing), len(design.basis)))
    for part, values in ((varied.design, varied.values), (design, varied.own)):
        for index, rows, block in part.blocks(len(sums)):
            sums[index] += values[rows] @ block
    varied.design.forget()
    return sums


def _variations(design: Design, varied: Sequence[_Varied]) -> list[Nuisance]:
    """Each systematic as the sum of the basis' functions that comes nearest to it."""
    if not varied:
        return []
    gram = np.zeros((len(design.slicing), len(design.basis), len(design.basis)))
    information = np.abs(_expected_data(design)) * ~design.is_data
    for index, rows, block in design.blocks(len(gram)):
        gram[index] += (block * information[rows, None]).T @ block
    gram += 1e-4 * (gram[:, :1, :1] + 1) * np.eye(len(design.basis))
    nuisances = []
    for name in sorted({one.name for one in varied}):
        change = np.mean([one.sign * _projection(one, design) for one in varied if one.name == name], axis=0)
        direction = np.linalg.solve(gram, change[:, :, None])[:, :, 0]
        nuisances.append(Nuisance(name, VARIATIONS, direction, np.ones((1, len(gram))), np.ones(1)))
    return nuisances


def _with_steady_share(design: Design, bump: Bump) -> Bump:
    """A process keeps its share of the events, so its height falls as the background moves under it. A dip stays."""
    if bump.height < 0:
        return bump
    slices = design.slices(len(design.slicing))
    weights = np.abs(design.events.weights) * (design.events.source == CONTROL)
    under, totals = (np.bincount(slices, values) for values in (weights * bump(design.events), weights))
    sideband = design.slicing.zones != TAIL
    usual = under[sideband].sum() / totals[sideband].sum()
    return replace(bump, by_slice=np.clip(usual * totals / (under + 1e-300), *HEIGHT_RANGE))


def _priors(settings: BackgroundSettings, reference: Reference, design: Design) -> Priors:
    """The geometry in M is the control's, so that it is the same for a blind search."""
    control = design.events.source == CONTROL
    slices, sizes = design.slices(len(design.slicing))[control], np.abs(design.events.weights[control])
    totals = np.bincount(slices, sizes, len(design.slicing)) + 1e-300
    means = np.bincount(slices, sizes * design.events.m[control], len(totals)) / totals
    tail, sideband = (
        totals * side / (totals * side).sum() for side in (design.slicing.zones == TAIL, design.slicing.zones != TAIL)
    )
    distance = np.clip((means - sideband @ means) / ((tail - sideband) @ means), -1, 2)
    return Priors(settings, reference, design.basis, distance, tail - sideband)


def _design(reference: Reference, events: Pooled, cuts: Cuts) -> Design:
    slicing = Slicing.fit(events.m[events.source == DATA], events.m[events.source == CONTROL], cuts)
    ends = pairwise([0, *np.searchsorted(events.m, slicing.slice_edges, side="right"), len(events)])
    quartiles = [events.m[[(start * (4 - k) + (stop - 1) * k) // 4 for k in (1, 2, 3)]] for start, stop in ends]
    return Design(
        Basis(Mixture.of(events, slicing), reference.drifts.terms, np.array(quartiles), reference.tilts), events
    )


def _fit_at_own_rates(design: Design, nuisances: Sequence[Nuisance], slices: int, start: Fit | None = None) -> Fit:
    """A component that is not yet learned can pull the processes' rates far off, so each fit may move the design."""
    try:
        found, mixture = fit(design, nuisances, slices, start), design.basis.mixture
    except ArithmeticError:
        # No rate explains events where the simulation has none. The test's own fit frees the rates again.
        return fit(design, [one for one in nuisances if one.group != SIMULATION], slices)
    rates = np.maximum(1 + found.beta[:, design.basis.rates].mean(axis=0), LOWEST_RATE)
    if np.all(np.abs(np.log(rates / mixture.usual)) <= np.log(RATE_TOLERANCE)):
        return found
    basis = replace(design.basis, mixture=replace(mixture, usual_rates=rates))
    design.forget()
    return fit(Design(basis, design.events), nuisances, slices, found)


def build_background(
    settings: BackgroundSettings, reference: Reference, events: Pooled, cuts: Cuts, variations: Sequence[Variation] = ()
) -> Prefit:
    """What the sideband shows beyond the control and the simulation is learned bump by bump, each at a fixed x."""
    design = _design(reference, events, cuts)
    priors, slices = _priors(settings, reference, design), int(np.sum(design.slicing.zones != TAIL))
    free, known = priors.free(), priors.drift() + priors.simulation()
    sideband = _fit_at_own_rates(design, free + known, slices)
    design = sideband.design
    while len(design.basis.bumps) < MOST_LEARNED:
        found = scan(sideband, everywhere(sideband), "u", exact=False)
        if not found.best or found.z < LEARNED_FROM:
            break
        free.append(priors.level(design.add(_with_steady_share(design, refine(sideband, found.best)))))
        sideband = _fit_at_own_rates(design, free + known, slices, sideband)
        design = sideband.design
    learned, beta = design.basis.bumps, sideband.beta[0]
    heights = [
        np.copysign(np.expm1(abs(size) * np.log1p(abs(bump.height))), size * bump.height)
        for bump, size in zip(learned, beta[design.basis.rates.stop :], strict=True)
    ]
    derivatives = [
        design.add(replace(bump, height=float(height), derivative=True))
        for bump, height in zip(learned, heights, strict=True)
    ]
    varied = [_varied(design, variation) for variation in variations]
    systematics = [*known, *priors.learned(beta, derivatives), *_variations(design, varied)]
    return Prefit(design, priors, sideband, free, systematics, len(learned), varied)
