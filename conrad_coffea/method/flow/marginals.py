"""The flow's preprocessing: each feature is made roughly normal, and the tail variable is brought to unit scale."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtr, ndtri

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below

__all__ = ["Marginal", "weighted_quantiles"]

LEVELS = np.linspace(-3.0, 3.0, 9)
"""The quantiles through which a feature's smooth map runs, in standard deviations of the unit normal."""
TABLE_ROWS = 513
"""A smooth curve is stored as this many points, with straight lines between them."""
FARTHEST_LEVEL = 5.5
"""In standard deviations: how far out the map of a feature with ties is tabulated."""
LEAST_RISE = 1e-6
"""Added from each knot of that map to the next, so that its slope is positive even where there are no events."""


def weighted_quantiles(values: Array, weights: Array, fractions: Array) -> Array:
    """Quantiles of a weighted sample. Negative weights count, and the distribution function is kept from falling."""
    order = np.argsort(values, kind="stable")
    cumulative = np.maximum.accumulate(np.cumsum(weights[order], dtype=np.float64))
    total_weight = cumulative[-1]
    rows = np.searchsorted(cumulative, fractions * total_weight)
    rows = np.minimum(rows, len(values) - 1)
    return np.asarray(values[order][rows], dtype=np.float64)


@dataclass(frozen=True)
class Marginal:
    """A rising, piecewise linear map of one variable, continued with its end slopes.

    It takes each of the `knots`, in the variable's own units, to the matching one of the `levels`. Below, F is the
    variable's distribution function and Φ that of the unit normal: `ndtr` is Φ, and `ndtri` its inverse.
    """

    knots: Array
    levels: Array

    @classmethod
    def to_normal(cls, values: Array, weights: Array) -> "Marginal":
        """Roughly Φ⁻¹(F(x)), as a smooth curve through a few quantiles.

        Any ripple here would slide with M and look like an excess.
        """
        quantiles = weighted_quantiles(values, weights, ndtr(LEVELS))
        knots, knot_of_quantile = np.unique(quantiles, return_inverse=True)
        if len(knots) < 2:
            # A constant feature is only shifted to zero.
            return cls(knots=knots[0] + np.array([0.0, 1.0]), levels=np.array([0.0, 1.0]))
        # Quantiles that coincide share one knot, at the mean of their levels.
        levels = np.bincount(knot_of_quantile, weights=LEVELS) / np.bincount(knot_of_quantile)
        fine_levels = np.linspace(levels[0], levels[-1], TABLE_ROWS)
        fine_knots = CubicSpline(levels, knots)(fine_levels)
        if np.diff(fine_knots).min() <= 0:
            # This interpolation is less smooth, but always rises.
            fine_knots = PchipInterpolator(levels, knots)(fine_levels)
        return cls(knots=fine_knots, levels=fine_levels)

    @classmethod
    def around_ties(cls, values: Array, weights: Array, ties: Array, width: float) -> "Marginal":
        """Φ⁻¹(F(x)) for a feature in which each of the `ties` has already been spread evenly over `width`.

        F is a weighted sum: a linear ramp across each tie, and the curve of `to_normal` for all other events.
        """
        if not len(ties):
            return cls.to_normal(values, weights)
        midpoints = (ties[1:] + ties[:-1]) / 2
        nearest_tie = np.searchsorted(midpoints, values)
        is_tied = np.abs(values - ties[nearest_tie]) <= width / 2

        # Group 0 is the continuum, and group k + 1 is tie k.
        groups = np.where(is_tied, nearest_tie + 1, 0)
        group_weights = np.maximum(np.bincount(groups, weights=weights, minlength=len(ties) + 1), 0)
        continuum_weight = group_weights[0]
        tie_weights = group_weights[1:]
        continuum = cls.to_normal(values[~is_tied], weights[~is_tied]) if continuum_weight else None

        knots = _knots_around_ties(ties, width, continuum)
        ramps = np.clip((knots[:, None] - ties) / width + 0.5, 0, 1)  # By (knot, tie).
        weight_below = ramps @ tie_weights
        if continuum is not None:
            weight_below += continuum_weight * ndtr(continuum(knots))
        least_fraction = ndtr(-FARTHEST_LEVEL)
        fraction_below = np.clip(weight_below / group_weights.sum(), least_fraction, 1 - least_fraction)
        return cls(knots=knots, levels=ndtri(fraction_below) + LEAST_RISE * np.arange(len(knots)))

    @classmethod
    def to_unit_scale(cls, values: Array) -> "Marginal":
        """A standardised logarithm over the values' range, with its pole four standard deviations below them."""
        lowest = float(values.min())
        highest = float(values.max())
        pole_distance = 4 * float(values.std(dtype=np.float64))
        logs = np.log1p((values.astype(np.float64) - lowest) / pole_distance)
        logs_at_knots = np.linspace(0, np.log1p((highest - lowest) / pole_distance), TABLE_ROWS)
        return cls(
            knots=lowest + pole_distance * np.expm1(logs_at_knots),
            levels=(logs_at_knots - logs.mean()) / logs.std(),
        )

    def _slopes(self) -> Array:
        """By straight piece. Piece k runs from knot k to knot k + 1."""
        return np.asarray(np.diff(self.levels) / np.diff(self.knots))

    def _pieces(self, values: Array) -> Array:
        """The piece on which each value lies. One beyond the knots takes the piece at that end."""
        return count_below(self.knots[1:-1], values)

    def __call__(self, values: Array) -> Array:
        piece = self._pieces(values)
        return np.asarray(self.levels[piece] + self._slopes()[piece] * (values - self.knots[piece]))

    def log_slope(self, values: Array) -> Array:
        """The logarithm of the map's derivative at each value."""
        return np.asarray(np.log(self._slopes())[self._pieces(values)])


def _knots_around_ties(ties: Array, width: float, continuum: Marginal | None) -> Array:
    """Rising knots that cover the `width` of each tie, most densely at its edges, and the continuum if there is one."""
    levels = np.linspace(-FARTHEST_LEVEL, FARTHEST_LEVEL, TABLE_ROWS)
    offsets = width * (ndtr(levels[::4]) - 0.5)
    knots = (ties[:, None] + offsets).ravel()
    if continuum is not None:
        level_to_value = Marginal(knots=continuum.levels, levels=continuum.knots)
        knots = np.append(knots, level_to_value(levels))
    return np.unique(knots)
