"""The excess as a few bumps on top of the background, and what they mean in events and in the features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.models.flow.marginals import weighted_quantiles
from conrad_coffea.significance.building import Prefit
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.findings import Excess, Interval
from conrad_coffea.significance.fit import Fit, fit
from conrad_coffea.significance.impacts import pulls
from conrad_coffea.significance.nuisances import LEARNED
from conrad_coffea.significance.scan import Scan, above, refine, scan
from conrad_coffea.significance.slicing import TAIL

__all__ = ["core_of", "describe_excesses", "fit_excess", "locate"]

MOST_BUMPS = 4
FURTHER_FROM = 3.0


def only(beta: Array, functions: int | slice) -> Array:
    kept = np.zeros_like(beta)
    kept[:, functions] = beta[:, functions]
    return kept


def fit_excess(background: Prefit, null: Fit, found: Scan) -> tuple[Fit, list[float]]:
    """The fit with the leading bump, and with further ones while the rest is significant, and their local z."""
    design, current, local = background.design, null, list[float]()
    # A large signal is learned in the sideband too. Its rise towards the tail is the excess, and not the background's.
    rising = {pull.name for pull in pulls(null, {}) if pull.group == LEARNED and pull.pull > FURTHER_FROM}
    first = found.best
    if rising:
        current = fit(design, [one for one in null.nuisances if one.name not in rising], null.slices, null)
        found = scan(current, above(current, TAIL), shifts=background.shifts(current))
    while first and found.best and (not local or found.z > FURTHER_FROM):
        bump = refine(current, found.best)
        nuisances = [*current.nuisances, background.priors.excess(design.add(bump))]
        current = fit(design, nuisances, null.slices, current)
        # The background had taken up part of the excess, and so distorted its shape. Now it has let go.
        odds = current.chance / (1 - current.chance + 1e-7) * np.exp(-current.evaluate(only(current.beta, -1)))
        design.add(refine(current, replace(found.best, bump=bump), odds / (1 + odds)), in_place_of_last=True)
        current = fit(design, nuisances, null.slices, current)
        local.append((found.best if local else first).z_local)
        if len(local) == MOST_BUMPS:
            break
        found = scan(current, above(current, TAIL), shifts=background.shifts(current))
    return current, local


def _interval(values: Array, weights: Array) -> Interval:
    """The peak is the middle of the range's densest quarter, which a long tail does not move."""
    quantiles, ranges = weighted_quantiles(values, weights, np.linspace(0, 1, 201)), []
    for size in (136, 68, 34):
        start = int(np.argmin(quantiles[size:] - quantiles[:-size]))
        quantiles = quantiles[start : start + size + 1]
        ranges.append(quantiles)
    return Interval(float(np.median(ranges[-1])), float(ranges[0][0]), float(ranges[0][-1]))


def locate(events: Pooled, weights: Array, names: Sequence[str]) -> dict[str, Interval]:
    """Where weighted events lie. `names` are those of M and the features."""
    rows = np.flatnonzero(weights > 1e-3 * weights.max(initial=0))
    if not len(rows):
        return {}
    return {
        name: _interval(values[rows], weights[rows])
        for name, values in zip(names, (events.m, *events.x.T), strict=True)
    }


def _in_tail(found: Fit) -> Array:
    return np.asarray(found.design.is_data & (found.design.slicing.zones == TAIL)[found.design.slices(found.slices)])


def core_of(found: Fit, bumps: int) -> float:
    """The log(data / background) above which two thirds of the excess lie."""
    ratios = found.evaluate(only(found.beta, slice(-bumps, None)))[_in_tail(found)]
    return float(weighted_quantiles(ratios, np.maximum(-np.expm1(-ratios), 0), np.array([1 / 3]))[0])


def describe_excesses(found: Fit, local: Sequence[float], names: Sequence[str]) -> list[Excess]:
    """Each data event of the tail counts by the chance that it belongs to a bump. The largest excess comes first."""
    design, functions = found.design, found.beta.shape[1]
    in_tail = _in_tail(found)
    columns = range(functions - len(local), functions)
    parts = [found.evaluate(only(found.beta, column)) for column in columns]
    excesses = []
    for column, part, z in zip(columns, parts, local, strict=True):
        # Overlapping bumps share their events in the order in which they were found.
        later = np.exp(-sum(parts[: column - columns.start], np.zeros_like(part)))
        shares = in_tail * later * -np.expm1(-part)
        slope = found.project(in_tail * later * np.exp(-part))
        slope = only(slope, column).ravel()
        error = np.sqrt(slope @ found.beta_covariance @ slope + np.sum(shares**2))
        # The bump's shape is uncertain too, so its size is known no better than that it is there.
        error = max(error, shares.sum() / max(z, 1))
        features = [names[axis + 1] for axis in design.basis.bumps[column - design.basis.rates.stop].axes]
        excesses.append(Excess(float(shares.sum()), float(error), z, locate(design.events, shares, names), features))
    return sorted((excess for excess in excesses if excess.events > 0), key=lambda excess: -excess.events)
