"""Smooth functions of the latents: products of Hermite polynomials, which are orthonormal on the unit normal."""

from itertools import combinations, product

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["candidate_terms", "hermite"]

DEGREE = 4
REACH = 2.3
"""Beyond this only the linear term still grows. The others would grow enough to imitate a peak."""
LINEAR_REACH = 3.5
MOST_AXES_IN_TRIPLES = 4


def candidate_terms(axes: int) -> Array:
    """The degree along each axis, by (term, axis), from the lowest total degree up."""
    terms = []
    for size in (1, 2, 3) if axes <= MOST_AXES_IN_TRIPLES else (1, 2):
        highest = DEGREE if size == 1 or axes <= MOST_AXES_IN_TRIPLES else DEGREE - 1
        for chosen, degrees in product(combinations(range(axes), size), product(range(1, DEGREE + 1), repeat=size)):
            if sum(degrees) <= highest:
                terms.append(np.bincount(chosen, degrees, axes).astype(np.int8))
    return np.array(sorted(terms, key=sum))


def hermite(z: Array, terms: Array) -> Array:
    """The terms' values by (term, event)."""
    x = np.clip(np.ascontiguousarray(z.T), -REACH, REACH)
    powers = [np.ones_like(x), x]
    for degree in range(2, DEGREE + 1):
        powers.append((x * powers[-1] - (degree - 1) ** 0.5 * powers[-2]) / degree**0.5)
    powers[1] = np.clip(np.ascontiguousarray(z.T), -LINEAR_REACH, LINEAR_REACH)
    values = np.empty((len(terms), len(z)), np.float32)
    for row, term in zip(values, terms.tolist(), strict=True):
        first, *others = (powers[degree][axis] for axis, degree in enumerate(term) if degree)
        row[:] = first
        for factor in others:
            row *= factor
    return values
