"""The arithmetic of the four regions: the prediction B·C/D, its correction κ, and signal leakage."""

import math
from dataclasses import dataclass

__all__ = [
    "Estimate",
    "Regions",
    "closure_uncertainty",
    "contamination",
    "kappa",
    "non_closure",
    "plain_prediction",
    "product",
]


@dataclass(frozen=True)
class Regions:
    """Yields in the tail (A high score, C low) and in the sideband (B high score, D low).

    `variances` are the sums of squared weights, in the order A, B, C, D. Without them the yields are plain counts.
    """

    A: float
    B: float
    C: float
    D: float
    variances: tuple[float, float, float, float] | None = None

    def __post_init__(self) -> None:
        are_finite = all(map(math.isfinite, self.values + self.squared_errors))
        if not are_finite or min(self.squared_errors) < 0:
            raise ValueError(f"Yields must be finite, and counts and variances must not be negative: {self}.")

    @property
    def values(self) -> tuple[float, float, float, float]:
        return self.A, self.B, self.C, self.D

    @property
    def squared_errors(self) -> tuple[float, float, float, float]:
        """The variances of A, B, C and D. That of a plain count is the count."""
        return self.values if self.variances is None else self.variances


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error."""

    value: float
    error: float


def product(first: Estimate, second: Estimate) -> Estimate:
    """The product of two independent estimates, with errors propagated to first order."""
    error = math.hypot(first.error * second.value, first.value * second.error)
    return Estimate(value=first.value * second.value, error=error)


def plain_prediction(data: Regions) -> Estimate | None:
    """B·C/D with the statistical error of all three, or None when D is empty.

    An empty B or C predicts zero, and has the error of one event.

    >>> plain_prediction(Regions(A=0, B=100, C=400, D=4000)).value
    10.0
    """
    if data.D <= 0:
        return None
    _, variance_b, variance_c, variance_d = data.squared_errors
    event_weight = variance_d / data.D
    b = _yield(data.B, variance_b, event_weight)
    c = _yield(data.C, variance_c, event_weight)
    numerator = product(b, c)
    # If both are empty, the first order gives no error, and the second is taken.
    numerator_error = numerator.error or b.error * c.error
    prediction = numerator.value / data.D
    error = math.hypot(numerator_error, prediction * math.sqrt(variance_d)) / data.D
    return Estimate(value=prediction, error=error)


def kappa(control: Regions) -> Estimate | None:
    """κ = A·D/(B·C) with its statistical error, or None unless B, C and D are all positive.

    An A that is empty, or negative through its weights, gives κ = 0 with the error of at least one event.
    """
    a, b, c, d = control.values
    if min(b, c, d) <= 0:
        return None
    variance_a, variance_b, variance_c, variance_d = control.squared_errors
    ratio = d / b / c
    relative_error = math.sqrt(variance_b / b**2 + variance_c / c**2 + variance_d / d**2)
    # Weights follow the tail variable more than the score, so C tells what an event in A would weigh.
    yield_a = _yield(a, variance_a, event_weight=variance_c / c)
    return product(yield_a, Estimate(value=ratio, error=ratio * relative_error))


def non_closure(data: Regions, modelled: Regions) -> Estimate | None:
    """Observed over predicted minus one, for yields in which the validation region stands in for the tail.

    That is κ(data)/κ(modelled) − 1. It is None if either κ is undefined or zero.
    """
    observed = kappa(data)
    expected = kappa(modelled)
    if observed is None or expected is None or observed.value == 0 or expected.value == 0:
        return None
    ratio = observed.value / expected.value
    relative_error = math.hypot(observed.error / observed.value, expected.error / expected.value)
    return Estimate(value=ratio - 1, error=ratio * relative_error)


def closure_uncertainty(found: Estimate | None) -> float:
    """The larger of a non-closure and its error, on a log scale. A closure that cannot be measured counts as 100%."""
    if found is None:
        return 1.0
    log_ratio = math.log1p(found.value)
    log_ratio_error = found.error / (1 + found.value)
    return math.expm1(max(abs(log_ratio), log_ratio_error))


def contamination(data: Regions, leakage: Regions, kappa: float = 1.0) -> float | None:
    """The fraction by which signal in B, C and D makes the prediction too high.

    `leakage` has the signal's yields. With S signal events in A, and b, c, d its yields relative to its A, this solves
    (A − S)(D − d·S) = κ(B − b·S)(C − c·S) for the smallest S, and compares B·C/D before and after the subtraction.
    It is zero without an excess, and None when no amount of this signal explains the excess.
    """
    if leakage.A <= 0 or min(data.B, data.C, data.D) <= 0:
        return None
    b, c, d = (max(value, 0.0) / leakage.A for value in (leakage.B, leakage.C, leakage.D))
    # The equation is quadratic·S² − linear·S + constant = 0.
    constant = data.A * data.D - kappa * data.B * data.C
    if constant <= 0:
        return 0.0
    linear = data.D + d * data.A - kappa * (b * data.C + c * data.B)
    quadratic = d - kappa * b * c
    discriminant = linear**2 - 4 * quadratic * constant
    if discriminant < 0 or linear + math.sqrt(discriminant) <= 0:
        return None
    # This form of the root stays exact as the quadratic term vanishes.
    signal = 2 * constant / (linear + math.sqrt(discriminant))
    background_fraction_b = 1 - b * signal / data.B
    background_fraction_c = 1 - c * signal / data.C
    background_fraction_d = 1 - d * signal / data.D
    if min(background_fraction_b, background_fraction_c, background_fraction_d) <= 0:
        return None
    return background_fraction_d / (background_fraction_b * background_fraction_c) - 1


def _yield(value: float, variance: float, event_weight: float) -> Estimate:
    """A yield that cannot be negative; if empty, it is uncertain by at least one event of the given weight."""
    if value > 0:
        return Estimate(value=value, error=math.sqrt(variance))
    return Estimate(value=0.0, error=max(math.sqrt(variance), event_weight))
