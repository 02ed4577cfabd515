"""What the sideband teaches before the tail is looked at: components that nobody simulated, and the priors' sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Nuisance
from conrad_coffea.significance.background.morphing import Morphed, fit_morphed, nominal_design
from conrad_coffea.significance.background.nuisances import Priors
from conrad_coffea.significance.background.variations import Changes
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Place
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.scan import PROMISING, scan
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.grid import Grid, random_blocks
from conrad_coffea.significance.slicing import LOWER, TAIL, Slicing
from conrad_coffea.significance.trials import evidence, global_z

__all__ = ["Sideband", "learn_sideband"]

MOST_LEARNED = 8
LEARNED_FROM = 2.3
"""The global significance in the sideband from which a difference becomes a component."""
PARTITIONS = 12
SPARSE = 100.0
"""The information up to which a region counts towards `level`. In fuller ones the ratio is measured."""


@dataclass(frozen=True)
class Sideband:
    fitted: Morphed
    """With the priors of the settings."""
    grid: Grid
    learned: list[Place]
    """The places of the learned components, which no fit uses. A candidate's own sideband bins measure them."""
    changes: Changes
    constant: list[Nuisance]
    systematics: list[Nuisance]
    """With the widened priors."""
    priors: Priors
    tail: Hypothesis
    validation: Hypothesis


def _overdispersion(pulls: Sequence[tuple[Array, Array]]) -> float:
    """The r.m.s. of the regions' true log ratios that their residuals show at 2σ, from each partition's sums."""
    squares = np.array([np.sum(information**2) for _, information in pulls]) + 1e-9
    excess = sum(float(np.sum(residuals**2 - information)) for residuals, information in pulls)
    return float(np.sqrt(max(excess - 2 * np.sum(np.sqrt(2 * squares)), 0) / squares.sum()))


def _local_sizes(tally: Tally, priors: Priors) -> tuple[float, float]:
    """What the fit leaves in the sideband: in sparse regions at every M, and as a change towards the tail."""
    fit, zones = tally.fit, tally.fit.design.slicing.zones[: tally.fit.slices]
    used, upper = fit.used[: len(fit.corrections)], (zones != LOWER)[fit.design.slices[: len(fit.corrections)]]
    values, levels, changes = (fit.residuals * used, fit.information * used), [], []
    for labels, size in random_blocks(tally.cells, PARTITIONS):
        residuals, information = (np.bincount(labels + size * upper, one, 2 * size).reshape(2, -1) for one in values)
        both = information.sum(axis=0) + 1e-9
        levels.append((residuals.sum(axis=0)[both < SPARSE], both[both < SPARSE]))
        changes.append((residuals[1] - residuals.sum(axis=0) * information[1] / both, information.prod(axis=0) / both))
    lower, validation = (
        np.average(priors.distance[: fit.slices], weights=tally.yields * side + 1e-9)
        for side in (zones == LOWER, zones != LOWER)
    )
    return _overdispersion(levels), _overdispersion(changes) / max(float(validation - lower), 0.05)


def _new_places(tally: Tally) -> list[Place]:
    """The significant bumps and dips, of which no two overlap much."""
    design, found = tally.fit.design, scan([tally], floor=PROMISING)
    events, places, taken = design.events[: len(tally.kept)], list[Place](), ~tally.kept
    for summit in found.summits:
        if (global_z(evidence(np.array([summit.log_term]))) if places else found.z) > LEARNED_FROM:
            heights = (place := Place.of(summit.candidate, tally.grid, design.slicing, tally.hypothesis))(events)
            if not places or heights @ (taken & tally.kept) < 0.05 * (heights @ tally.kept):
                places.append(place)
                taken |= heights > 0
    return places


def learn_sideband(channel: Channel, common: Slicing | None = None) -> Sideband:
    """`common` has the slices of all channels together."""
    settings, events = channel.settings, channel.events
    design = nominal_design(channel.reference, events, channel.cuts, common)
    zones, priors, learned = design.slicing.zones, Priors.of(settings, design), list[Place]()
    outside = Outside()
    slices, changes = int(np.sum(zones != TAIL)), Changes.of(design, channel.variations)
    grid, others = Grid.of(events.x[: design.starts[slices]]), priors.simulation() + changes.nuisances(outside)
    fitted = fit_morphed(events, design, outside, priors.constant() + priors.drift() + others, slices)
    anywhere = Hypothesis(0, slices, deficits=True)
    while True:
        priors = priors.with_smooth_sizes_of(fitted.fit)
        fitted = fit_morphed(events, fitted, outside, priors.constant() + priors.drift() + others, slices)
        tally, room = Tally(fitted, grid, anywhere, changes.each, kept=outside), MOST_LEARNED - len(learned)
        if not (places := _new_places(tally)[:room] if room else []):
            break
        learned, outside = learned + places, Outside(learned + places)
        others = priors.simulation() + changes.nuisances(outside)
        fitted = fit_morphed(events, fitted, outside, priors.constant() + priors.drift() + others, slices)
    level, change = _local_sizes(tally, priors)
    level, wider = float(np.hypot(settings.level, level)), priors.widened_by(fitted.fit)
    return Sideband(
        fitted,
        grid,
        learned,
        changes,
        priors.constant(),
        [*wider.drift(), *others, *priors.learned(fitted.fit)],
        wider,
        Hypothesis(
            slices,
            len(zones),
            level,
            change * bool(settings.shape),
            settings.learned,
            settings.migration,
            priors.distance,
            controls=len(channel.groups) > 1,
            starts=np.searchsorted((common or design.slicing).tail_edges, [*design.slicing.tail_edges, np.inf]),
        ),
        Hypothesis(
            int(np.sum(zones == LOWER)), slices, level, 0.0, settings.learned, 0.0, priors.distance, deficits=True
        ),
    )
