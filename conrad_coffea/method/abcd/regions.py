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
        if not all(map(math.isfinite, self.values + self.squared_errors)) or min(self.squared_errors) < 0:
            raise ValueError(f"Yields must be finite, and counts and variances must not be negative: {self}.")

    @property
    def values(self) -> tuple[float, float, float, float]:
        return self.A, self.B, self.C, self.D

    @property
    def squared_errors(self) -> tuple[float, float, float, float]:
        return self.values if self.variances is None else self.variances


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error."""

    value: float
    error: float


def product(first: Estimate, second: Estimate) -> Estimate:
    """The product of two independent estimates, with errors propagated to first order."""
    return Estimate(first.value * second.value, math.hypot(first.error * second.value, first.value * second.error))


def plain_prediction(data: Regions) -> Estimate | None:
    """B·C/D with the statistical error of all three, or None when D is empty.

    An empty B or C predicts zero, and has the error of one event.

    >>> plain_prediction(Regions(A=0, B=100, C=400, D=4000)).value
    10.0
    """
    if data.D <= 0:
        return None
    _, variance_b, variance_c, variance_d = data.squared_errors
    weight = variance_d / data.D
    b = _yield(data.B, variance_b, weight)
    c = _yield(data.C, variance_c, weight)
    numerator = product(b, c)
    error = numerator.error or b.error * c.error
    value = numerator.value / data.D
    return Estimate(value, math.hypot(error, value * math.sqrt(variance_d)) / data.D)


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
    return product(_yield(a, variance_a, variance_c / c), Estimate(ratio, ratio * relative_error))


def non_closure(data: Regions, modelled: Regions) -> Estimate | None:
    """Observed over predicted minus one, for yields in which the validation region stands in for the tail."""
    observed, expected = kappa(data), kappa(modelled)
    if not (observed and expected and observed.value and expected.value):
        return None
    ratio = observed.value / expected.value
    return Estimate(ratio - 1, ratio * math.hypot(observed.error / observed.value, expected.error / expected.value))


def closure_uncertainty(found: Estimate | None) -> float:
    """The larger of a non-closure and its error, on a log scale. A closure that cannot be measured counts as 100%."""
    return math.expm1(max(abs(math.log1p(found.value)), found.error / (1 + found.value))) if found else 1.0


def contamination(data: Regions, leakage: Regions, kappa: float = 1.0) -> float | None:
    """The fraction by which signal in B, C and D makes the prediction too high.

    With S signal events in A, and b, c, d the signal's yields relative to its A, this solves
    (A − S)(D − d·S) = κ(B − b·S)(C − c·S) for the smallest S, and compares B·C/D before and after the subtraction.
    It is zero without an excess, and None when no amount of this signal explains the excess.
    """
    if leakage.A <= 0 or min(data.B, data.C, data.D) <= 0:
        return None
    b, c, d = (max(value, 0.0) / leakage.A for value in (leakage.B, leakage.C, leakage.D))
    constant = data.A * data.D - kappa * data.B * data.C
    if constant <= 0:
        return 0.0
    slope = data.D + d * data.A - kappa * (b * data.C + c * data.B)
    discriminant = slope**2 - 4 * (d - kappa * b * c) * constant
    if discriminant < 0 or slope + math.sqrt(discriminant) <= 0:
        return None
    # This form of the root stays exact as the quadratic term vanishes.
    signal = 2 * constant / (slope + math.sqrt(discriminant))
    left_b, left_c, left_d = 1 - b * signal / data.B, 1 - c * signal / data.C, 1 - d * signal / data.D
    if min(left_b, left_c, left_d) <= 0:
        return None
    return left_d / (left_b * left_c) - 1


def _yield(value: float, variance: float, weight: float) -> Estimate:
    """A yield that cannot be negative; if empty, it is uncertain by at least one event of the given weight."""
    if value > 0:
        return Estimate(value, math.sqrt(variance))
    return Estimate(0.0, max(math.sqrt(variance), weight))
