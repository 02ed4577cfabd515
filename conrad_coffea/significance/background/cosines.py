"""Smooth functions of the latents or the features: products of cosines, which stay bounded beyond the last event."""

from itertools import combinations, product

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["along_axes", "cosines", "in_planes", "smoothness"]

REACH = 3.5
"""The cosines span ±REACH, and are constant outside."""
ORDER_IN_A_PLANE = 5


def along_axes(axes: int, order: int) -> Array:
    """Terms are the number of half waves along each axis, by (term, axis)."""
    return np.concatenate([waves * np.eye(axes, dtype=np.int8) for waves in range(1, order + 1)])


def in_planes(axes: int) -> Array:
    orders = [pair for pair in product(range(1, ORDER_IN_A_PLANE), repeat=2) if sum(pair) <= ORDER_IN_A_PLANE]
    terms = [np.bincount(plane, waves, axes) for waves, plane in product(orders, combinations(range(axes), 2))]
    return np.array(terms, np.int8).reshape(-1, axes)


def smoothness(terms: Array) -> Array:
    """The usual size of each term in a smooth function, relative to the longest wave's."""
    return np.asarray((1 + np.sum((terms * np.pi / (2 * REACH)) ** 2, axis=1)) ** -1.25)


def cosines(values: Array, terms: Array, out: Array | None = None) -> Array:
    """The terms by (term, event), from values by (event, axis)."""
    first = np.cos((np.clip(np.ascontiguousarray(values.T, np.float32), -REACH, REACH) + REACH) * (np.pi / 2 / REACH))
    waves = [np.ones_like(first), first]
    for _ in range(1, terms.max(initial=0)):
        waves.append(2 * first * waves[-1] - waves[-2])
    out = np.empty((len(terms), len(values)), np.float32) if out is None else out
    for row, term in zip(out, terms.tolist(), strict=True):
        factors = [waves[count][axis] for axis, count in enumerate(term) if count]
        np.multiply(factors[0], factors[1] if len(factors) > 1 else 1, row)
    return out
