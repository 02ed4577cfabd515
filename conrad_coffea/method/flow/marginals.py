"""The flow's preprocessing: each feature is made roughly normal, and the tail variable is brought to unit scale."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtr, ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below

__all__ = ["Marginal", "weighted_quantiles"]

LEVELS = np.linspace(-3.0, 3.0, 9)
TABLE_ROWS = 513
FARTHEST_LEVEL = 5.5
LEAST_RISE = 1e-6


def weighted_quantiles(values: Array, weights: Array, fractions: Array) -> Array:
    """Quantiles of a weighted sample. Negative weights count, and the distribution function is kept from falling."""
    order = np.argsort(values, kind="stable")
    cumulative = np.maximum.accumulate(np.cumsum(weights[order], dtype=np.float64))
    rows = np.searchsorted(cumulative, fractions * cumulative[-1])
    return np.asarray(values[order][np.minimum(rows, len(values) - 1)], dtype=np.float64)


@dataclass(frozen=True)
class Marginal:
    """A rising, piecewise linear map through (`knots`, `levels`), continued with its end slopes."""

    knots: Array
    levels: Array

    @classmethod
    def to_normal(cls, values: Array, weights: Array) -> "Marginal":
        """A smooth curve through a few quantiles. Any ripple here would slide with M and look like an excess."""
        knots, group = np.unique(weighted_quantiles(values, weights, ndtr(LEVELS)), return_inverse=True)
        if len(knots) < 2:
            return cls(knots[0] + np.array([0.0, 1.0]), np.array([0.0, 1.0]))
        levels = np.bincount(group, LEVELS) / np.bincount(group)
        table = np.linspace(levels[0], levels[-1], TABLE_ROWS)
        curve = CubicSpline(levels, knots)(table)
        if np.diff(curve).min() <= 0:
            curve = PchipInterpolator(levels, knots)(table)
        return cls(curve, table)

    @classmethod
    def around_ties(cls, values: Array, weights: Array, ties: Array, width: float) -> "Marginal":
        """Like `to_normal`, where each of the `ties` has been spread over `width` and gets the levels of its share."""
        if not len(ties):
            return cls.to_normal(values, weights)
        nearest = np.searchsorted((ties[1:] + ties[:-1]) / 2, values)
        tied = np.abs(values - ties[nearest]) <= width / 2
        shares = np.maximum(np.bincount(np.where(tied, nearest + 1, 0), weights, len(ties) + 1), 0)
        levels = np.linspace(-FARTHEST_LEVEL, FARTHEST_LEVEL, TABLE_ROWS)
        knots = (ties[:, None] + width * (ndtr(levels[::4]) - 0.5)).ravel()
        smooth = cls.to_normal(values[~tied], weights[~tied]) if shares[0] else None
        knots = np.unique(np.append(knots, cls(smooth.levels, smooth.knots)(levels) if smooth else []))
        below = np.clip((knots[:, None] - ties) / width + 0.5, 0, 1) @ shares[1:]
        below += shares[0] * ndtr(smooth(knots)) if smooth else 0
        edge = ndtr(-FARTHEST_LEVEL)
        return cls(knots, ndtri(np.clip(below / shares.sum(), edge, 1 - edge)) + LEAST_RISE * np.arange(len(knots)))

    @classmethod
    def to_unit_scale(cls, values: Array) -> "Marginal":
        """A standardised logarithm over the values' range, with its pole four standard deviations below them."""
        low, high, offset = float(values.min()), float(values.max()), 4 * float(values.std(dtype=np.float64))
        logs = np.log1p((values.astype(np.float64) - low) / offset)
        table = np.linspace(0, np.log1p((high - low) / offset), TABLE_ROWS)
        return cls(low + offset * np.expm1(table), (table - logs.mean()) / logs.std())

    def _slopes(self) -> Array:
        return np.asarray(np.diff(self.levels) / np.diff(self.knots))

    def _pieces(self, values: Array) -> Array:
        return count_below(self.knots[1:-1], values)

    def __call__(self, values: Array) -> Array:
        piece = self._pieces(values)
        return np.asarray(self.levels[piece] + self._slopes()[piece] * (values - self.knots[piece]))

    def log_slope(self, values: Array) -> Array:
        return np.asarray(np.log(self._slopes())[self._pieces(values)])
