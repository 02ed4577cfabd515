"""Upper limits on a signal's strength: pyhf's asymptotic CLs with the statistic q̃ (arXiv:1007.1727)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from conrad_coffea.stats.abcd import Regions
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.signals import Signal
from conrad_coffea.stats.workspace import workspace

__all__ = ["Limit", "limit_over_injections", "upper_limit"]

PRECISION = 1e-3


@dataclass(frozen=True)
class Limit:
    """Upper limits on μ. `expected` is for background alone, at −2σ, −1σ, the median, +1σ and +2σ."""

    observed: float
    expected: tuple[float, float, float, float, float]


def upper_limit(counting: Counting, signal: Signal, level: float = 0.95) -> Limit:
    """The μ at which CLs falls to 1 − level.

    A limit is infinite if the signal has no yield in A, or is spread over the regions so like the background that no
    amount of it is excluded. Raises InputError where the control sample leaves κ undefined.
    """
    if not 0.5 <= level < 1:
        raise ValueError(f"The confidence level must be at least 0.5 and below 1; got {level}.")
    if signal.rates[0] == 0:
        return Limit(math.inf, (math.inf,) * 5)
    import pyhf  # It is slow to import, and only limits need it.

    # μ then counts standard errors of A, a scale on which the optimiser works whatever the signal's normalisation.
    unit = math.sqrt(counting.data.A + 1) / signal.rates[0]

    def scaled(yields: Regions) -> Regions:
        a, b, c, d = (unit**2 * variance for variance in yields.squared_errors)
        return Regions(unit * yields.A, unit * yields.B, unit * yields.C, unit * yields.D, (a, b, c, d))

    varied = {name: scaled(yields) for name, yields in signal.variations.items()}
    loaded = pyhf.Workspace(workspace(counting, replace(signal, yields=scaled(signal.yields), variations=varied)))
    model = loaded.model()
    largest = model.config.suggested_bounds()[model.config.poi_index][1]

    @cache
    def margins(mu: float) -> list[float]:
        observed, expected = pyhf.infer.hypotest(mu, loaded.data(model), model, return_expected_set=True)
        return [1 - level - float(cls) for cls in np.nan_to_num([observed, *expected], nan=1.0)]

    def crossing(index: int) -> float:
        low, high = 0.0, 1.0
        while margins(high)[index] <= 0:
            if high == largest:
                return math.inf
            low, high = high, min(2 * high, largest)
        return unit * float(brentq(lambda mu: margins(mu)[index] if mu else -1.0, low, high, rtol=PRECISION))

    return Limit(crossing(0), (crossing(1), crossing(2), crossing(3), crossing(4), crossing(5)))


def limit_over_injections(injected: Sequence[float], excluded: Sequence[float]) -> float:
    """The limit of a search whose efficiency grows with the signal: the least of max(injected, excluded).

    `excluded` holds the limit found with the efficiency of each injection. That efficiency can be trusted only for
    at least as much signal as was injected. Nothing is interpolated, and without injections nothing is excluded.

    >>> limit_over_injections([100, 300, 900], [2000, 450, 200])
    450.0
    """
    if any(math.isnan(value) for value in (*injected, *excluded)):
        raise ValueError("An injected or excluded amount is NaN. Where nothing is excluded, the limit is infinite.")
    return float(min((max(pair) for pair in zip(injected, excluded, strict=True)), default=math.inf))
