"""Upper limits on a signal's strength: asymptotic CLs with the statistic q̃ (arXiv:1007.1727)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from scipy.optimize import brentq, minimize_scalar
from scipy.special import log_ndtr, ndtr, ndtri

from conrad_coffea.stats.fit import Profile
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.model import build_model
from conrad_coffea.stats.signals import Signal

__all__ = ["Limit", "limit_over_injections", "upper_limit"]

DOUBLINGS = 30
PRECISION = 1e-4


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
    model = build_model(counting, signal)
    data = Profile.of(model)
    asimov = data.asimov()
    # Searches run over the number of signal events in A, whose scale does not depend on the signal's normalisation.
    per_event = 1 / model.signal["A"]
    step = math.sqrt(model.observed["A"] + 1)

    def deviance(events: float) -> float:
        return data.deviance(events * per_event)

    @cache
    def separation(events: float) -> float:
        return math.sqrt(asimov.deviance(events * per_event))

    best = minimize_scalar(deviance, bounds=(0, model.observed["A"] + step), options={"xatol": PRECISION * step})
    least = min(best.fun, deviance(0.0))

    def observed_margin(events: float) -> float:
        statistic = max(deviance(events) - least, 0.0) if events > best.x else 0.0
        return math.log(1 - level) - _log_cls(math.sqrt(statistic), separation(events))

    def expected(sigmas: int) -> float:
        needed = sigmas - ndtri((1 - level) * ndtr(sigmas))
        return per_event * _first_crossing(lambda events: separation(events) - needed, step)

    return Limit(
        per_event * _first_crossing(observed_margin, step),
        (expected(-2), expected(-1), expected(0), expected(1), expected(2)),
    )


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


def _log_cls(root: float, separation: float) -> float:
    """log CLs from the roots of q̃ on the data and on the background-only Asimov data."""
    if separation == 0:
        return 0.0
    distance = root - separation if root <= separation else (root**2 - separation**2) / (2 * separation)
    return float(log_ndtr(-distance - separation) - log_ndtr(-distance))


def _first_crossing(margin: Callable[[float], float], step: float) -> float:
    """Where a function that is negative at zero turns positive, or infinity if it never does."""
    low, high = 0.0, step
    for _ in range(DOUBLINGS):
        if margin(high) > 0:
            return float(brentq(lambda events: margin(events) if events else -1.0, low, high, rtol=PRECISION))
        low, high = high, 2 * high
    return math.inf
