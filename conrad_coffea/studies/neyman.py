"""Upper limits from the search's own evidence, in pseudo-experiments with rising amounts of signal.

The evidence is a sum over patterns, so a signal adds to what the background gives alone. An experiment stays below the
observed evidence until its signal has filled the gap between the two. Among the experiments that start below it, the
share that is still there at some amount is CLs. Even where the data fall short of the background, a gap remains.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from conrad_coffea.core.arrays import Array

__all__ = ["Belt", "Limit"]

LEVEL = 0.95
BANDS = ndtr(np.arange(-2.0, 3.0))
LOG_SCALE = math.log(0.05)
"""Of the evidence, below which it says nothing about a signal."""


@dataclass(frozen=True)
class Limit:
    """Upper limits. `expected` is for background alone, at −2σ, −1σ, the median, +1σ and +2σ."""

    observed: float
    expected: tuple[float, float, float, float, float]

    def scaled(self, factor: float) -> "Limit":
        lowest, low, median, high, highest = (factor * value for value in self.expected)
        return Limit(factor * self.observed, (lowest, low, median, high, highest))


def _rise(after: Array | float, before: Array | float) -> Array:
    """The difference of two evidences, given as logarithms, on a scale that is about linear in the amount of signal."""
    difference = after + np.log(np.maximum(-np.expm1(np.minimum(before - after, 0)), 1e-300))
    return np.asarray(np.sqrt(np.logaddexp(0, difference - LOG_SCALE)))


@dataclass(frozen=True)
class Belt:
    amounts: Array
    """Rising, and above zero."""
    evidences: Array
    """By (experiment, amount)."""
    background: Array
    """Without signal: of the same experiments, and then of further ones."""

    def crossings(self, evidence: float) -> Array:
        """For each experiment, the amount from which it stays above this evidence; infinite if that is out of reach."""
        evidence = max(evidence, float(np.quantile(self.background, BANDS[0])))
        usual = min(float(np.median(self.background[self.background <= evidence])), evidence - math.log(2))
        gap, amounts = _rise(evidence, usual), np.append(0.0, self.amounts)
        rises = np.pad(_rise(self.evidences, self.background[: len(self.evidences), None]), ((0, 0), (1, 0)))
        found = np.full(len(rises), np.inf)
        for row, rise in enumerate(rises):
            if (last := np.flatnonzero(rise < gap)[-1]) + 1 < len(amounts):
                found[row] = np.interp(gap, rise[last : last + 2], amounts[last : last + 2])
        return found

    def limit(self, evidence: float) -> float:
        """The crossings' roots are close to normal. Student's t pays for measuring them in few experiments."""
        roots, count = np.sqrt(np.sort(self.crossings(evidence))), len(self.evidences)
        known = np.isfinite(roots)
        if known.sum() < max(count / 2, 3):
            return math.inf
        ranks = ndtri((np.arange(count) + 0.625) / (count + 0.25))
        # The lowest crossings are mere fluctuations of the background, and do not bear on an upper limit.
        used = known & (np.arange(count) >= count // 5)
        width, mean = np.polyfit(ranks[used], roots[used], 1)
        return float(mean + width * stdtrit(known.sum() - 1, LEVEL) * math.sqrt(1 + 1 / count)) ** 2

    @property
    def thresholds(self) -> Array:
        """The evidences of the expected limits."""
        return np.asarray(np.quantile(self.background, BANDS))

    def limits(self, observed: float) -> Limit:
        lowest, low, median, high, highest = np.maximum.accumulate(
            [self.limit(one) for one in self.thresholds]
        ).tolist()
        return Limit(max(self.limit(observed), lowest), (lowest, low, median, high, highest))
