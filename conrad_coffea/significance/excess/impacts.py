"""How the nuisance parameters bear on the leading candidate."""

from dataclasses import replace

import numpy as np

from conrad_coffea.significance.old.binned import STRENGTH, discovery
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.background.nuisances import CONSTANT, CONTROLS, DRIFT, LEARNED, MIGRATION
from conrad_coffea.significance.candidates.combination import of_pattern
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Pattern
from conrad_coffea.significance.excess.findings import Pull
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = ["correlations", "impacts", "losses", "pulls"]

OWN = {DRIFT: "change", LEARNED: "growth", MIGRATION: "migration", CONTROLS: "controls"}
"""By group, its prior in a candidate's own likelihood."""


def losses(search: TailSearch, exact: Searched) -> dict[str, float]:
    """By group, how much of the local significance behind `z_stat` it takes when it is the only uncertainty."""
    parts, found = [search.parts[at] for at in exact.scan.best.channels], {}
    groups = [one.group for part in parts for one in part.nuisances if one.group != CONSTANT]
    groups += [group for group in (MIGRATION, CONTROLS) if any(getattr(one.hypothesis, OWN[group]) for one in parts)]
    counts = [one.count_in(exact.place.pattern) for one in exact.members]
    for group in dict.fromkeys(groups):
        tallies, posteriors = [], []
        for tally, part in zip(exact.members, parts, strict=True):
            tallies.append(tally.under(**{OWN[group]: getattr(part.hypothesis, OWN[group])} if group in OWN else {}))
            posteriors.append(tally.fit.widened([one for one in part.nuisances if one.group in (CONSTANT, group)]))
        (z,) = discovery(of_pattern(tallies, exact.place.pattern, posteriors, counts).model).z
        found[group] = max(exact.scan.best.z_local - float(z), 0.0)
    return found


def impacts(tally: Tally, pattern: Pattern) -> dict[str, float]:
    """By nuisance, the shift of one channel's excess, in its standard errors, when the pull moves up by its error."""
    names = [one.name for one in tally.fit.posterior.nuisances if one.summary is not None]
    (part,), rows = of_pattern([tally], pattern).parts, np.arange(-len(names), 0)
    model, loadings, own = part.model, part.loadings[0, rows], slice(part.loadings.shape[2])
    (covariance,) = discovery(replace(model, signal=model.signal / (model.signal.sum() + 1e-30))).fit.variances(model)
    variances = np.diagonal(part.constraint.covariance[0])[rows] + np.sum(part.constraint.missed[0, rows] ** 2, axis=1)
    spreads = variances + np.sum((loadings @ covariance[own, own] - loadings) * loadings, axis=1)
    values = loadings @ covariance[own, STRENGTH] / np.sqrt(np.abs(spreads * covariance[STRENGTH, STRENGTH]) + 1e-30)
    return dict(zip(names, np.clip(values, -1, 1).tolist(), strict=True))


def correlations(posterior: Posterior) -> dict[str, dict[str, float]]:
    """Between the pulls, after the fit."""
    rows = {
        one.name: one.summary @ posterior.root[posterior.owners == at]
        for at, one in enumerate(posterior.nuisances)
        if one.summary is not None
    }
    units = {name: row / np.linalg.norm(row) for name, row in rows.items()}
    return {name: {other: round(float(row @ units[other]), 3) for other in units} for name, row in units.items()}


def pulls(posterior: Posterior, impacts: dict[str, float]) -> list[Pull]:
    found = []
    for at, one in enumerate(posterior.nuisances):
        if one.summary is not None:
            own = posterior.owners == at
            pull, error = one.summary @ posterior.theta[own], np.linalg.norm(one.summary @ posterior.root[own])
            found.append(Pull(one.name, one.group, float(pull), float(error), one.size, impacts.get(one.name)))
    return found
