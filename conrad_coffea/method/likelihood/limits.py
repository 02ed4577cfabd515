"""Upper limits by CLs, and the signal that a discovery takes (method.md, "Limits"). All are by candidate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.likelihood.fit import TINY, BinnedFit, asimov, fit_binned, strength_error
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel
from conrad_coffea.method.likelihood.significance import local_significance

__all__ = ["BANDS", "Exclusion", "Limit", "expected_limits", "expected_significance", "strength_for", "upper_limits"]

BANDS = (-2, -1, 0, 1, 2)
LEVEL = 0.95
FEWEST_EXCLUDED = -np.log(1 - LEVEL)
"""Events. No outcome of a counting experiment has a lower CLs limit."""
MOST_SIGNAL = 100
"""Times all events. A limit beyond it is given as infinite."""
PRECISION = 1e-2
"""The largest step in log μ that can end a search for a root. What is left after it is far smaller."""
AT_THE_ROOT = 1e-3
NEAR_THE_ROOT = 0.05
STRAIGHT_WITHIN = 0.5
"""In standard deviations. A last step is trusted if it starts near the root, and its slope was measured close by."""
NARROWEST_RANGE = 1e-6
"""Of log μ. It ends the search where a function jumps across zero."""
MOST_STEPS = 40
LARGEST_STEP = np.log(4)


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
    """The μ at which each rising `function(candidates, μ)` passes zero, or infinity if that is above `most`.

    It takes secant steps in log μ. It bisects when one would leave the range that is known to hold the root, or when
    the last gained little. A small step alone does not end it: where nothing measures the background, the function
    is flat until μ is as large as the count, and then climbs by several standard deviations within a percent.
    """
    guess = np.log(np.minimum(start, most))
    low = np.full(len(guess), -np.inf)
    high = np.full(len(guess), np.inf)
    last_guess = np.full(len(guess), np.nan)
    last_value = np.full(len(guess), np.nan)
    running = np.arange(len(guess))
    for _ in range(MOST_STEPS):
        tried = guess[running]
        value = function(running, np.exp(tried))
        low[running] = np.where(value < 0, tried, low[running])
        high[running] = np.where(value < 0, high[running], tried)

        slope = (value - last_value[running]) / (tried - last_guess[running] + TINY)
        secant = tried - np.clip(value / np.where(slope > 0, slope, 2.0), -LARGEST_STEP, LARGEST_STEP)
        middle = (low + np.where(np.isinf(high), 0, high))[running] / 2
        in_range = (secant >= low[running]) & (secant <= high[running])
        width = high[running] - low[running]
        is_slow = np.isfinite(width) & (np.abs(value) > np.abs(last_value[running]) / 2)
        takes_secant = in_range & ~is_slow
        proposed = np.minimum(np.where(takes_secant, secant, middle), np.log(most[running]))

        is_straight = (np.abs(value) < NEAR_THE_ROOT) & (np.abs(last_value[running]) < STRAIGHT_WITHIN)
        is_last_step = takes_secant & is_straight & (np.abs(proposed - tried) <= PRECISION)
        is_at_root = np.abs(value) < AT_THE_ROOT
        guess[running] = np.where(is_at_root & ~is_last_step, tried, proposed)
        last_guess[running] = tried
        last_value[running] = value

        is_out_of_reach = low[running] >= np.log(most[running])
        is_lost = np.isnan(value)
        running = running[~(is_last_step | is_at_root | is_out_of_reach | is_lost | (width < NARROWEST_RANGE))]
        if not len(running):
            break
    return np.where(low >= np.log(most), np.inf, np.exp(guess))


def _test_statistic(model: BinnedModel, best: BinnedFit, rows: Array, strength: Array) -> Array:
    """−2 log [L(μ) / L(best)] for these candidates."""
    fixed = fit_binned(model[rows], strength, best.parameters[rows])
    return np.asarray((fixed.deviance - best.deviance[rows]).clip(min=TINY))


class Exclusion:
    """The asymptotic CLs for the statistic q̃, as pyhf has it.

    With few events that excludes too much, so by default half an event is first added to the data.
    """

    def __init__(self, model: BinnedModel, asymptotic: bool = False) -> None:
        self.expected = asimov(model)
        self.expected_fit = fit_binned(self.expected, 0.0, self.expected.centres)
        sensitivity = model.signal.rates.clip(min=0) ** 2 / (self.expected.data + 1)
        half_event = 0.5 * sensitivity / (sensitivity.sum(axis=1, keepdims=True) + TINY**2)
        self.observed = model if asymptotic else replace(model, data=model.data + half_event)
        self.observed_fit = fit_binned(self.observed, None, self.expected_fit.parameters)

    def _quantile(self, rows: Array, strength: Array) -> Array:
        """The normal quantile of 1 − CLs."""
        q = _test_statistic(self.observed, self.observed_fit, rows, strength)
        q_asimov = _test_statistic(self.expected, self.expected_fit, rows, strength)
        root = np.where(q <= q_asimov, np.sqrt(q), (q + q_asimov) / (2 * np.sqrt(q_asimov)))
        root = np.where(strength < self.observed_fit.parameters[rows, STRENGTH], -np.sqrt(q), root)
        log_cls = log_ndtr(-root) - log_ndtr(np.sqrt(q_asimov) - root)
        return np.asarray(-ndtri_exp(np.clip(log_cls, -700, -TINY)))

    def cls(self, rows: Array, strength: Array) -> Array:
        """Of these candidates, each at its strength."""
        return np.asarray(ndtr(-self._quantile(rows, strength)))

    def limits(self) -> Array:
        """The strength at which CLs falls to 5%."""
        start = self.observed_fit.parameters[:, STRENGTH] + 2 * strength_error(self.expected, self.expected_fit) + 2
        most = MOST_SIGNAL * (1 + self.observed.data.sum(axis=1))
        return _root(lambda rows, strength: self._quantile(rows, strength) - ndtri(LEVEL), start, most)


def expected_limits(model: BinnedModel) -> Array:
    """By (band, candidate). The half event that the observed limit gets moves all bands alike.

    The asymptotic bands are too low with few events, so they stop at `FEWEST_EXCLUDED`, or at a lower median.
    """
    exclusion = Exclusion(asimov(model))
    median = exclusion.limits()
    candidates = np.tile(np.arange(len(model)), len(BANDS))
    wanted_roots = np.repeat([band - ndtri((1 - LEVEL) * ndtr(band)) for band in BANDS], len(model))

    def surplus(rows: Array, strength: Array) -> Array:
        q_asimov = _test_statistic(exclusion.expected, exclusion.expected_fit, candidates[rows], strength)
        return np.asarray(np.sqrt(q_asimov) - wanted_roots[rows])

    most = MOST_SIGNAL * (1 + model.data.sum(axis=1)[candidates])
    bands = _root(surplus, median[candidates] * wanted_roots / 2, most).reshape(len(BANDS), -1)
    asymptotic_median = bands[BANDS.index(0)]
    correction = np.subtract(
        median, asymptotic_median, np.zeros(len(model)), where=np.isfinite(median + asymptotic_median)
    )
    return np.asarray(np.maximum(bands + correction, np.minimum(median, FEWEST_EXCLUDED)))


def upper_limits(model: BinnedModel) -> list[Limit]:
    """At 95% confidence."""
    return list(map(Limit.of, Exclusion(model).limits(), expected_limits(model).T))


def expected_significance(expected: BinnedModel, strength: Array) -> Array:
    """The median local significance, where each candidate of an Asimov data set has so much signal."""
    with_signal = expected.data + strength[:, None] * expected.signal.rates
    return local_significance(replace(expected, data=with_signal.clip(min=0)))


def strength_for(expected: BinnedModel, z: Array, most: Array) -> Array:
    """The signal that gives each candidate of an Asimov data set this local significance."""
    start = z * strength_error(expected, fit_binned(expected, 0.0, expected.centres)) + z**2 / 2
    return _root(lambda rows, strength: expected_significance(expected[rows], strength) - z[rows], start, most)
