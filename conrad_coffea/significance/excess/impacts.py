"""How the nuisance parameters bear on the leading candidate."""

from dataclasses import replace

import numpy as np

from conrad_coffea.likelihood.binned import STRENGTH, discovery
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.background.nuisances import CONSTANT, DRIFT, LEARNED, MIGRATION
from conrad_coffea.significance.candidates.bins import binned
from conrad_coffea.significance.excess.findings import Pull
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = ["correlations", "losses", "pulls"]


def losses(search: TailSearch, exact: Searched) -> dict[str, float]:
    """By group, how much of the local significance behind `z_stat` it takes when it is the only uncertainty."""
    best, found = exact.scan.best, {}
    groups = [one.group for one in search.nuisances if one.group != CONSTANT] + [MIGRATION] * (
        search.hypothesis.migration > 0
    )
    for group in dict.fromkeys(groups):
        hypothesis = replace(
            search.hypothesis,
            change=search.hypothesis.change * (group == DRIFT),
            growth=search.hypothesis.growth * (group == LEARNED),
            migration=search.hypothesis.migration * (group == MIGRATION),
        )
        posterior = exact.fitted.fit.widened([one for one in search.nuisances if one.group in (CONSTANT, group)])
        (z,) = discovery(binned(exact.tally, hypothesis, [best.candidate], posterior).model).z
        found[group] = max(best.z_local - float(z), 0.0)
    return found


def correlations(search: TailSearch, found: Searched) -> dict[str, float]:
    """By nuisance, the shift of the excess, in its standard errors, when the pull moves up by its error."""
    bins = binned(found.tally, search.hypothesis, [found.scan.best.candidate])
    (loadings,), (variances,) = bins.loadings, bins.variances
    covariance, own = discovery(bins.model).fit.covariance(0), slice(loadings.shape[1])
    spreads = variances + np.sum((loadings @ covariance[own, own] - loadings) * loadings, axis=1)
    values = loadings @ covariance[own, STRENGTH] / np.sqrt(np.abs(spreads * covariance[STRENGTH, STRENGTH]) + 1e-30)
    names = [one.name for one in found.fitted.fit.posterior.nuisances if one.summary is not None]
    return dict(zip(names, np.clip(values, -1, 1).tolist(), strict=True))


def pulls(posterior: Posterior, impacts: dict[str, float]) -> list[Pull]:
    found = []
    for at, one in enumerate(posterior.nuisances):
        if one.summary is not None:
            own = posterior.owners == at
            pull, error = one.summary @ posterior.theta[own], np.linalg.norm(one.summary @ posterior.root[own])
            found.append(Pull(one.name, one.group, float(pull), float(error), one.size, impacts.get(one.name)))
    return found
