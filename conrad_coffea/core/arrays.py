"""Array aliases, and the hash that gives every event its own reproducible random numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["Array", "Table", "above", "add_events", "concatenate", "fingerprint", "mix", "take"]

Array = NDArray[Any]
Table = dict[str, Array]
"""Flat columns of equal length, one row an event."""


def take(table: Table, rows: Array | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def above(column: Array, cut: float) -> Array:
    """Which values are strictly above the cut. They are widened first, as NumPy would round the cut to float32."""
    return np.asarray(column.astype(float) > cut)


def add_events(sums: Array, indices: tuple[Array, ...], weights: Array) -> None:
    """Add each weight to a histogram's sums, at its index along each axis."""
    flat_indices = np.ravel_multi_index(indices, sums.shape)
    sums += np.bincount(flat_indices, weights, sums.size).reshape(sums.shape)


def concatenate(tables: list[Table]) -> Table:
    """Join the columns that all tables have. Datasets differ in those that tell an event's origin."""
    common = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in common}


def mix(values: Array) -> Array:
    """The SplitMix64 finaliser: a bijection of 64-bit words in which each input bit reaches every output bit."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ (values >> np.uint64(31)))


def fingerprint(*columns: Array) -> Array:
    """A 64-bit hash of each row. Numbers count by their float32 value, and uint64 columns by all their bits."""
    state = np.full(len(columns[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in columns:
        # Adding zero turns -0.0 into 0.0.
        bits = column if column.dtype == np.uint64 else (column.astype(np.float32) + np.float32(0)).view(np.uint32)
        state = mix(state + bits.astype(np.uint64))
    return state
