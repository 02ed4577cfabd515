"""A Gaussian bump in the ratio of data to background, along up to three axes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.events import Pooled

__all__ = ["CELLS", "GRID", "Bump", "cells_of"]

REACH, CELLS = 3.5, 42
GRID = (np.arange(CELLS) + 0.5) * 2 * REACH / CELLS - REACH
"""The centres of the cells along one axis. The outermost also hold what lies beyond."""
NARROWEST = 0.07


def cells_of(values: Array) -> Array:
    return np.asarray(np.clip((values + REACH) * (CELLS / (2 * REACH)), 0, CELLS - 1), np.uint8)


@dataclass(frozen=True)
class Bump:
    """height · exp(−|shape · (y − centre)|²/2), with y the chosen axes of z or u. A negative height is a dip."""

    space: str
    axes: tuple[int, ...]
    centre: Array
    shape: Array
    height: float = 1.0
    by_slice: Array | None = None
    """Factors on the height."""
    derivative: bool = False
    """It stands for the change of the log ratio with the log of the height."""

    def at(self, y: Array) -> Array:
        """Of unit height, at points by (point, chosen axis)."""
        distance = (y - self.centre.astype(y.dtype)) @ self.shape.T.astype(y.dtype)
        return np.asarray(np.exp(-0.5 * np.minimum(np.einsum("ni,ni->n", distance, distance), 60)))

    def __call__(self, events: Pooled) -> Array:
        return self.at(np.clip(events.coordinates(self.space)[:, self.axes], float(GRID[0]), float(GRID[-1])))

    def log_ratio(self, events: Pooled, index: int | None = None) -> Array:
        """For events of this slice."""
        factor = 1.0 if self.by_slice is None or index is None else float(self.by_slice[index])
        excess = abs(self.height) * factor * self(events)
        return np.asarray(np.copysign(excess / (1 + excess) if self.derivative else np.log1p(excess), self.height))

    def refined(self, y: Array, data: Array, total: Array, odds: Array) -> "Bump":
        """The most probable bump near this one, for cells at `y` with these counts and these odds without it."""
        near = replace(self, shape=self.shape / 2).at(y) > 0.02
        y, data, total, odds = y[near], data[near], total[near], odds[near]
        size, sign, chance = len(self.axes), np.sign(self.height), odds / (1 + odds)
        information = total * chance * (1 - chance)
        # A pattern may touch the events with its flank alone.
        origin = np.average(y, axis=0, weights=information * self.at(y) ** 2 + 1e-300)
        values = replace(self, centre=origin).at(y)
        linear = sign * values @ (data - total * chance) / (values**2 @ information + 1e-9)
        first_height = np.expm1(np.clip(linear, 0.01, 2))
        # Parameters are in units of the bump's own widths, with a flat direction counted as wide.
        values, vectors = np.linalg.eigh(self.shape.T @ self.shape)
        unit = (vectors * np.sqrt(np.maximum(values, 0.4))) @ vectors.T
        points, start = (y - origin) @ unit, self.shape @ np.linalg.inv(unit)
        priors = np.concatenate([[1.0], np.full(size, 1.0), np.full(size**2, 0.4)])

        def unpack(pulls: Array) -> tuple[float, Array, Array]:
            moved = pulls * priors
            return first_height * np.exp(moved[0]), moved[1 : size + 1], start + moved[size + 1 :].reshape(size, size)

        def loss(pulls: Array) -> tuple[float, Array]:
            height, centre, shape = unpack(np.clip(pulls, -8, 8))
            distance = (points - centre) @ shape.T
            excess = height * np.exp(-0.5 * np.einsum("ni,ni->n", distance, distance))
            log_ratio = sign * np.log1p(excess)
            moved = odds * np.exp(log_ratio)
            slope = sign * (data - total * moved / (1 + moved)) * excess / (1 + excess)
            by_shape = -(distance.T * slope) @ (points - centre)
            gradient = np.concatenate([[slope.sum()], slope @ distance @ shape, by_shape.ravel()])
            return float(total @ np.log1p(moved) - data @ log_ratio + pulls @ pulls / 2), pulls - gradient * priors

        best = minimize(loss, np.zeros(len(priors)), jac=True, method="L-BFGS-B", options={"maxiter": 25, "ftol": 1e-7})
        height, centre, shape = unpack(np.clip(best.x, -8, 8))
        _, sharpness, directions = np.linalg.svd(shape @ unit)
        shape = np.minimum(sharpness, 1 / NARROWEST)[:, None] * directions
        return replace(self, centre=origin + np.linalg.solve(unit, centre), shape=shape, height=float(sign * height))
