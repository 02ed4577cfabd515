"""Smooth functions of the latents or the features: products of cosines, which stay bounded beyond the last event."""

from itertools import combinations, product

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import wave_products

__all__ = ["along_axes", "cosines", "in_planes", "smoothness"]

REACH = 3.5
"""The cosines span ±REACH, and are constant outside."""
ORDER_IN_A_PLANE = 5
FULL_ORDER_UP_TO = 8


def along_axes(axes: int, order: int) -> Array:
    """Terms are the number of half waves along each axis, by (term, axis). Many axes get down to half the order."""
    order = max(order * min(axes, FULL_ORDER_UP_TO) // axes, order // 2)
    return np.concatenate([waves * np.eye(axes, dtype=np.int8) for waves in range(1, order + 1)])


def in_planes(axes: int) -> Array:
    orders = [pair for pair in product(range(1, ORDER_IN_A_PLANE), repeat=2) if sum(pair) <= ORDER_IN_A_PLANE]
    terms = [np.bincount(plane, waves, axes) for waves, plane in product(orders, combinations(range(axes), 2))]
    return np.array(terms, np.int8).reshape(-1, axes)


def smoothness(terms: Array) -> Array:
    """The usual size of each term in a smooth function, relative to the longest wave's."""
    return np.asarray((1 + np.sum((terms * np.pi / (2 * REACH)) ** 2, axis=1)) ** -1.25)


def cosines(values: Array, terms: Array, out: Array | None = None, column: int = 0) -> Array:
    """The terms by (event, term), from values by (event, axis). A term has waves along two axes at most."""
    first = np.cos((np.clip(np.ascontiguousarray(values, np.float32), -REACH, REACH) + REACH) * (np.pi / 2 / REACH))
    axes = first.shape[1]
    places = np.zeros((len(terms), axes + 1), np.uint32)
    places[:, 1:] = (terms.astype(int) * axes + np.arange(axes)) * (terms > 0)
    out = np.empty((len(values), len(terms)), np.float32) if out is None else out
    waves = np.empty((int(terms.max(initial=0)) + 1) * axes, np.float32)
    wave_products(first, np.sort(places)[:, -2:].copy(), waves, out, column)
    return out
