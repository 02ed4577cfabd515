"""Numbers that differ from seed to seed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["Spread", "over_seeds", "show"]


@dataclass(frozen=True)
class Spread:
    """A curve's median and central 68% over seeds. A point is NaN unless every seed has it."""

    median: list[float]
    low: list[float]
    high: list[float]
    by_seed: list[list[float]]


def over_seeds(curves: Sequence[Sequence[float] | Array] | Array) -> Spread:
    values = np.array(curves, dtype=float)
    median, low, high = np.quantile(values, [0.5, 0.16, 0.84], axis=0).tolist()
    return Spread(median, low, high, values.tolist())


def show(value: float | None, digits: int = 1) -> str:
    return f"{value:.{digits}f}" if value is not None and math.isfinite(value) else "–"
