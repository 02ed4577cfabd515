"""Keeps large log-normal factors from turning a yield negative in a workspace.

Between −1σ and +1σ, pyhf replaces a `normsys` by a polynomial. That follows the exponential closely for small factors,
and swings below zero for those of about 30 or more.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

__all__ = ["parts_needed", "positive_factors"]

LARGEST_SLOPE = 2.0
"""Of a yield's logarithm. Up to this, the polynomial stays within 2% of the exponential."""
CAPS = (math.inf, 20.0, 10.0, 5.0)
"""The limits on a pair of factors and their inverses that are tried in turn. The last suits any pair."""
PULLS = np.linspace(-1, 1, 201)


def parts_needed(slope: float) -> int:
    """Into how many parameters to split one with this slope, so that none exceeds `LARGEST_SLOPE`.

    The sum of n unit normals over √n is a unit normal. So n parameters, each with 1/√n of the slope, give the same
    profile likelihood as the one.
    """
    return max(math.ceil((slope / LARGEST_SLOPE) ** 2), 1)


def _interpolation(down: float, up: float) -> Polynomial:
    """pyhf's code 4: it is 1 at zero, and meets the exponential at ±1 in its value and its first two derivatives."""
    powers = [Polynomial.basis(degree) for degree in range(7)]
    conditions = [[power(0) for power in powers]]
    targets = [1.0]
    for pull, factor in ((-1, down), (1, up)):
        for order in range(3):
            conditions.append([power.deriv(order)(pull) for power in powers])
            targets.append(factor * (pull * math.log(factor)) ** order)
    return Polynomial(np.linalg.solve(conditions, targets))


def positive_factors(down: float, up: float) -> tuple[float, float]:
    """The factors at −1σ and +1σ, capped if that is needed to keep the yield between them clear of zero."""
    if max(down, up, 1 / down, 1 / up) <= CAPS[-1]:
        return down, up
    for cap in CAPS:
        capped_down = min(max(down, 1 / cap), cap)
        capped_up = min(max(up, 1 / cap), cap)
        lowest = _interpolation(capped_down, capped_up)(PULLS).min()
        if lowest > min(capped_down, capped_up, 1) / 2:
            break
    return capped_down, capped_up
