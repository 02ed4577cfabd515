"""What the fit made of each nuisance parameter, and how much each bears on the excess."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.excess.findings import Pull
from conrad_coffea.method.likelihood.fit import fit_binned
from conrad_coffea.method.likelihood.model import STRENGTH
from conrad_coffea.method.likelihood.significance import local_significance
from conrad_coffea.method.scan.likelihood import make_likelihood
from conrad_coffea.method.scan.scan import Tested

__all__ = ["correlations", "losses", "pulls"]


def _directions(fit: BackgroundFit) -> Array:
    """Each nuisance's reported pull as a combination of all parameters, by (nuisance, parameter)."""
    background = fit.background
    directions = np.zeros((len(background.nuisances), len(background.parameters)))
    for row, nuisance, parameters in zip(directions, background.nuisances, background.parameter_ranges, strict=True):
        row[parameters] = nuisance.pull_direction
    return directions


def _impacts(leading: FittedCandidate, channel: int, parameter_shifts: Array) -> Array:
    """The shift of the excess, in its errors, for each of these shifts by (nuisance, parameter of the fit)."""
    place = leading.channels.index(channel)
    bin_shifts = np.zeros((len(parameter_shifts), len(leading.channels), len(leading.bins[place].slopes)))
    bin_shifts[:, place] = parameter_shifts @ leading.bins[place].slopes.T
    copies = np.zeros(len(parameter_shifts), int)
    model = leading.exported[copies]
    shifted = replace(model, offset=model.offset + bin_shifts.reshape(model.offset.shape))
    events = fit_binned(shifted, None, leading.fit.parameters[copies]).parameters[:, STRENGTH]
    return np.asarray((events - leading.events) / leading.error)


def pulls(fit: BackgroundFit, channel: int, leading: FittedCandidate | None) -> list[Pull]:
    """Of the channel with this index. A drift's pull is its mean in the tail less that in the sideband."""
    directions = _directions(fit)
    covariances = directions @ fit.posterior.covariance
    errors = np.sqrt(np.sum(covariances * directions, axis=1))
    impacts = [None] * len(errors)
    if leading and channel in leading.channels:
        impacts = _impacts(leading, channel, covariances / errors[:, None]).tolist()
    values = directions @ fit.posterior.mean
    return [
        Pull(name=nuisance.name, group=nuisance.group, pull=value, error=error, size=nuisance.size, impact=impact)
        for nuisance, value, error, impact in zip(
            fit.background.nuisances, values.tolist(), errors.tolist(), impacts, strict=True
        )
    ]


def correlations(fit: BackgroundFit) -> dict[str, dict[str, float]]:
    """Between the pulls, after the fit."""
    directions = _directions(fit)
    covariance = directions @ fit.posterior.covariance @ directions.T
    errors = np.sqrt(np.diag(covariance))
    names = [nuisance.name for nuisance in fit.background.nuisances]
    rows = np.round(covariance / np.outer(errors, errors), 3).tolist()
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}


def losses(exact: Tested) -> dict[str, float]:
    """By group of nuisances, the local significance that it alone takes from a candidate that was tested with none."""
    models = {group: make_likelihood([[replace(bins, enabled=[group]) for bins in exact.bins]]) for group in GROUPS}
    lost = {group: exact.z_local - float(local_significance(model)[0]) for group, model in models.items()}
    return {group: loss for group, loss in lost.items() if abs(loss) > 1e-3}
