"""Cells of the features, which are even in the bulk and close in on the last events at both ends."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below
from conrad_coffea.significance.slicing import round_quantiles

__all__ = ["CELLS", "CENTRES", "Grid", "random_blocks"]

CELLS = 48
REACH = 3.7
"""The last edge as a normal score, unless more than `LAST_EVENTS` lie beyond it."""
LAST_EVENTS = 5
CENTRES = (np.arange(CELLS) - (CELLS - 1) / 2) * 2 * REACH / (CELLS - 2)
BLOCK_WIDTHS = (2, 4, 8, 16)
MOST_BLOCK_AXES = 4


@dataclass(frozen=True)
class Grid:
    edges: Array
    """By (feature, edge). A value on an edge belongs below it."""

    @classmethod
    def of(cls, x: Array) -> "Grid":
        """Quantiles of data and background together, which do not show which events are which."""
        reach = max(REACH, -ndtri(min(LAST_EVENTS / len(x), 0.5)))
        fractions = ndtr(np.linspace(-reach, reach, CELLS - 1))
        return cls(np.array([round_quantiles(np.sort(values), fractions) for values in x.T]))

    @cached_property
    def labelled(self) -> list[tuple[Array, Array]]:
        """By feature: the distinct edges, and the cells that they part. Equal values lie in their middle one."""
        found = []
        for edges in self.edges:
            _, first, repeats = np.unique(edges.astype(np.float32), return_index=True, return_counts=True)
            found.append((edges[first], np.append(first + repeats // 2, CELLS - 1).astype(np.uint8)))
        return found

    def __call__(self, x: Array) -> Array:
        """By (feature, event)."""
        cells = np.empty(x.shape[::-1], np.uint8)
        for axis, (row, values) in enumerate(zip(cells, x.T, strict=True)):
            distinct, labels = self.labelled[axis]
            row[:] = labels[count_below(distinct.astype(np.float32), values)]
        return cells

    def bounds(self, axis: int, first: int, last: int) -> tuple[float | None, float | None]:
        """The cuts, low < x ≤ high, that hold these cells."""
        distinct, labels = self.labelled[axis]
        below, within = distinct[labels[:-1] < first], distinct[labels[:-1] <= last]
        return float(below[-1]) if len(below) else None, float(within[-1]) if last < CELLS - 1 and len(within) else None


def random_blocks(cells: Array, count: int) -> Iterator[tuple[Array, int]]:
    """`count` partitions of the cells into boxes of all sizes, always the same: each event's box, and their number."""
    rng = np.random.default_rng(0)
    for turn in range(count):
        labels, size = np.zeros(cells.shape[1], np.int32), 1
        for axis in rng.permutation(len(cells))[: 1 + turn % min(len(cells), MOST_BLOCK_AXES)]:
            width = rng.choice(BLOCK_WIDTHS)
            parts = ((np.arange(CELLS) + rng.integers(width)) // width).astype(np.int32)
            labels, size = labels * (parts[-1] + 1) + parts[cells[axis]], size * int(parts[-1] + 1)
        yield labels, size
