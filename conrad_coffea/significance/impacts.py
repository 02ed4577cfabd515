"""How the nuisances bear on one pattern, in the quadratic approximation around a fit."""

from collections.abc import Sequence

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.findings import Pull
from conrad_coffea.significance.fit import Fit
from conrad_coffea.significance.nuisances import EXCESS, FREE
from conrad_coffea.significance.scores import Candidate, Shift

__all__ = ["correlations", "losses", "pulls"]


def _expansion(fit: Fit, candidate: Candidate) -> tuple[Array, Array]:
    """The gradient at zero and the curvature of the log posterior: in θ, the pattern at every M, and its excess."""
    values = candidate.bump(fit.design.events)
    patterns = np.array([values, values * candidate.profile[fit.design.slices(fit.slices)]], float)
    flat = fit.jacobian.reshape(-1, len(fit.theta))
    overlaps = np.array([fit.project(pattern * fit.information).ravel() @ flat for pattern in patterns])
    own = (patterns * fit.information) @ patterns.T + 1e-3 * np.eye(2)
    curvature = np.block([[fit.precision, overlaps.T], [overlaps, own]])
    return np.concatenate([np.zeros_like(fit.theta), patterns @ fit.residuals]) + curvature[
        :, :-2
    ] @ fit.theta, curvature


def losses(fit: Fit, candidate: Candidate, shifts: Sequence[Shift]) -> dict[str, float]:
    """By group, how much of the pattern's local significance it takes when it is the only uncertainty."""
    gradient, curvature = _expansion(fit, candidate)

    def moved(shift: Shift) -> Array:
        own = fit.design.events, fit.design.slices(fit.slices), shift.own
        parts = [
            (candidate.bump(events) * values, at)
            for events, at, values in (own, (shift.events, shift.slices, shift.values))
        ]
        return np.asarray(np.sum([[values.sum(), values @ candidate.profile[at]] for values, at in parts], axis=0))

    def significance(*groups: str) -> float:
        active = np.flatnonzero(np.append(fit.in_groups(FREE, *groups), [True, True]))
        row = np.linalg.solve(curvature[np.ix_(active, active)], np.eye(len(active))[-1])
        unfollowed = sum((row[-2:] @ moved(shift)) ** 2 for shift in shifts if shift.group in groups)
        return float(row @ gradient[active] / np.sqrt(abs(row[-1]) + unfollowed))

    groups = dict.fromkeys(nuisance.group for nuisance in fit.nuisances if nuisance.group != FREE)
    return {group: max(significance() - significance(group), 0.0) for group in groups}


def correlations(fit: Fit, candidate: Candidate) -> dict[str, float]:
    """By nuisance, the shift of the pattern's excess, in its standard errors, when the pull moves up by its error."""
    covariance = np.linalg.inv(_expansion(fit, candidate)[1])
    found = {}
    # With negative weights, a sparse pattern's variance can come out below zero.
    for at, nuisance in enumerate(fit.nuisances):
        if (summary := nuisance.summary) is not None:
            own = np.flatnonzero(fit.owners == at)
            spread = np.sqrt(abs(summary @ covariance[np.ix_(own, own)] @ summary * covariance[-1, -1]))
            found[nuisance.name] = float(np.clip(summary @ covariance[own, -1] / spread, -1, 1))
    return found


def pulls(fit: Fit, impacts: dict[str, float]) -> list[Pull]:
    found = []
    for at, nuisance in enumerate(fit.nuisances):
        if (summary := nuisance.summary) is not None and nuisance.group != EXCESS:
            own = np.flatnonzero(fit.owners == at)
            pull, error = summary @ fit.theta[own], np.sqrt(summary @ fit.covariance[np.ix_(own, own)] @ summary)
            found.append(
                Pull(
                    nuisance.name, nuisance.group, float(pull), float(error), nuisance.size, impacts.get(nuisance.name)
                )
            )
    return found
