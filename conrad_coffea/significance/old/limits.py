"""Upper limits by CLs, and the signal that a discovery takes, from binned likelihoods (method.md, "Limits")."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.old.binned import STRENGTH, TINY, BinnedModel, asimov, discovery, fit_binned

__all__ = ["BANDS", "Exclusion", "Limit", "expected_limits", "expected_significance", "strength_for", "upper_limits"]

BANDS = (-2, -1, 0, 1, 2)
LEVEL = 0.95
FEWEST_EXCLUDED = -np.log(1 - LEVEL)
"""Events. No outcome of a counting experiment has a lower CLs limit."""
MOST_SIGNAL = 100
"""Times all events. A limit beyond it is given as infinite."""
PRECISION = 1e-2
"""The step in log μ that ends a search for a root. What is left after it is far smaller."""
MOST_STEPS = 40
LARGEST_FACTOR = 4.0


@dataclass(frozen=True)
class Limit:
    """Upper limits. `expected` is for background alone, at −2σ, −1σ, the median, +1σ and +2σ."""

    observed: float
    expected: tuple[float, float, float, float, float]

    @classmethod
    def of(cls, observed: float, expected: Sequence[float]) -> "Limit":
        lowest, low, median, high, highest = map(float, expected)
        return cls(float(observed), (lowest, low, median, high, highest))

    def scaled(self, factor: float) -> "Limit":
        return Limit.of(factor * self.observed, [factor * value for value in self.expected])


def _root(function: Callable[[Array, Array], Array], start: Array, most: Array) -> Array:
    """Where each rising `function(rows, μ)` passes zero, by secants in log μ. Infinite if that is above `most`."""
    at, active, end = np.log(np.minimum(start, most)), np.arange(len(start)), np.log(most)
    low, high, last = np.full(len(at), -np.inf), np.full(len(at), np.inf), np.full((2, len(at)), np.nan)
    for _ in range(MOST_STEPS):
        here = at[active]
        value = function(active, np.exp(here))
        low[active], high[active] = np.where(value < 0, (here, high[active]), (low[active], here))
        slope = (value - last[1, active]) / (here - last[0, active] + TINY)
        step = np.clip(-value / np.where(slope > 0, slope, 2.0), *np.log([1 / LARGEST_FACTOR, LARGEST_FACTOR]))
        inside = (here + step >= low[active]) & (here + step <= high[active])
        last[:, active] = here, value
        at[active] = np.minimum(
            np.where(inside, here + step, (low + np.where(np.isinf(high), 0, high))[active] / 2), end[active]
        )
        if not len(active := active[np.abs(at[active] - here) > PRECISION]):
            break
    return np.where(low >= end, np.inf, np.exp(at))


def _error(expected: BinnedModel) -> Array:
    """Of μ, for the counts of an Asimov data set."""
    return np.sqrt(np.abs(fit_binned(expected, 0.0, expected.centres).variances(expected)[:, STRENGTH, STRENGTH]))


class Exclusion:
    """The asymptotic CLs for the statistic q̃, as pyhf has it.

    With few events that excludes too much, so by default half an event is first added to the data.
    """

    def __init__(self, model: BinnedModel, asymptotic: bool = False) -> None:
        self.expected = asimov(model)
        self.perfect = fit_binned(self.expected, 0.0, self.expected.centres)
        # Where the signal stands out most.
        shares = model.signal.clip(0) ** 2 / (self.expected.data + 1)
        half = 0.5 * (not asymptotic) * shares / (shares.sum(axis=1, keepdims=True) + TINY**2)
        self.model = replace(model, data=model.data + half)
        self.best = fit_binned(self.model, None, self.perfect.parameters)

    def _quantile(self, rows: Array, strength: Array) -> Array:
        """The normal quantile of 1 − CLs."""
        q, q_asimov = (
            (fit_binned(model[rows], strength, fit.parameters[rows]).deviance - fit.deviance[rows]).clip(TINY)
            for model, fit in ((self.model, self.best), (self.expected, self.perfect))
        )
        root = np.where(q <= q_asimov, np.sqrt(q), (q + q_asimov) / (2 * np.sqrt(q_asimov)))
        root = np.where(strength < self.best.parameters[rows, STRENGTH], -np.sqrt(q), root)
        return np.asarray(-ndtri_exp(np.clip(log_ndtr(-root) - log_ndtr(np.sqrt(q_asimov) - root), -700, -TINY)))

    def cls(self, rows: Array, strength: Array) -> Array:
        """Of these candidates, each at its strength."""
        return np.asarray(ndtr(-self._quantile(rows, strength)))

    def limits(self) -> Array:
        start = self.best.parameters[:, STRENGTH] + 2 * _error(self.expected) + 2
        most = MOST_SIGNAL * (1 + self.model.data.sum(axis=1))
        return _root(lambda rows, strength: self._quantile(rows, strength) - ndtri(LEVEL), start, most)


def expected_limits(model: BinnedModel, bands: Sequence[float] = BANDS) -> Array:
    """By (band, candidate). The half event that the observed limit gets moves them all alike."""
    expected = asimov(model)
    rows, middle = np.tile(np.arange(len(model.data)), 1 + len(bands)), Exclusion(expected).limits()
    wanted = np.repeat([band - ndtri((1 - LEVEL) * ndtr(band)) for band in (0, *bands)], len(model.data))

    def missing(own: Array, strength: Array) -> Array:
        fit = fit_binned(expected[rows[own]], strength, expected.centres[rows[own]])
        return np.asarray(np.sqrt(fit.deviance.clip(0)) - wanted[own])

    most = MOST_SIGNAL * (1 + model.data.sum(axis=1)[rows])
    median, *found = _root(missing, middle[rows] * wanted / 2, most).reshape(1 + len(bands), -1)
    moved = np.subtract(middle, median, np.zeros(len(middle)), where=np.isfinite(middle + median))
    return np.asarray(np.maximum(found + moved, np.minimum(middle, FEWEST_EXCLUDED)))


def upper_limits(model: BinnedModel, bands: Sequence[float] = BANDS) -> Array:
    """At 95% confidence, by (observed and then each band, candidate)."""
    return np.vstack([Exclusion(model).limits(), expected_limits(model, bands)])


def expected_significance(expected: BinnedModel, strength: Array) -> Array:
    """The median local significance, where each candidate of an Asimov data set has so much signal."""
    return discovery(replace(expected, data=(expected.data + strength[:, None] * expected.signal).clip(0))).z


def strength_for(expected: BinnedModel, z: Array, most: Array) -> Array:
    """The signal that gives each candidate of an Asimov data set this local significance."""
    start = z * _error(expected) + z**2 / 2
    return _root(lambda rows, strength: expected_significance(expected[rows], strength) - z[rows], start, most)
