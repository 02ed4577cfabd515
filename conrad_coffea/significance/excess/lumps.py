"""An excess as a smooth ratio to the background, which describes it. No significance rests on this fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Fit
from conrad_coffea.significance.candidates.places import Place
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.grid import CELLS, CENTRES, Grid

__all__ = ["Lump", "fit_lump"]

ALL_FEATURES_UP_TO = 4
REACH = 5.0
"""In the candidate's own widths: the events that the fit looks at."""
HEIGHT_PRIOR, SHAPE_PRIOR = 4.0, 1.5
"""Of the log height, and of the shape in the candidate's own widths."""


@dataclass(frozen=True)
class Lump:
    """r = exp(height − |shape·(y, 1)|²/2), with y the normal scores of some features, and of M if it is in the tail.

    The data are the background times 1 + r, or for a dip times 1/(1 + r).
    """

    place: Place
    axes: tuple[int, ...]
    height: float
    shape: Array

    @property
    def sign(self) -> int:
        return self.place.sign

    def log_ratio(self, events: Pooled) -> Array:
        """log r."""
        y = _coordinates(self.place, self.axes, _cells(self.place, self.axes, events))
        squares = np.sum(np.einsum("ij,jn->in", self.shape, y) ** 2, axis=0)
        inside = (events.m > self.place.slicing.cuts.tail_cut) | self.place.at_every_m
        return np.where(inside, self.height - squares / 2, -np.inf)

    def share(self, events: Pooled) -> Array:
        """Of the larger of data and background, that the other lacks."""
        return np.asarray(expit(self.log_ratio(events)))


def _cells(place: Place, axes: tuple[int, ...], events: Pooled) -> Array:
    cells = Grid(place.grid.edges[list(axes)])(events.x[:, axes])
    return cells if place.at_every_m else np.vstack([cells, place.slicing.slices(events.m).astype(np.uint8)])


def _coordinates(place: Place, axes: tuple[int, ...], cells: Array) -> Array:
    """By (axis, event), with a last row of ones. Three slices of M count as one unit."""
    return np.vstack([CENTRES[cells[: len(axes)]], cells[len(axes) :] / 3, np.ones(cells.shape[1])])


def _compared(place: Place, axes: tuple[int, ...], fit: Fit, kept: Array, odds: Array) -> tuple[Array, ...]:
    design, rows = fit.design, np.flatnonzero(kept)
    events, is_data = design.events[rows], design.is_data[rows]
    counts = np.where(is_data, 1, design.sizes[rows] / design.units[rows])
    return _cells(place, axes, events), is_data, counts, counts * odds[rows] / (1 + odds[rows]), counts * place(events)


def fit_lump(place: Place, channels: Sequence[tuple[Fit, Array, Array]]) -> tuple[Lump, float]:
    """To each fit's kept events, which are data with the given odds without it. Also the error of the lump's events."""
    sign, features = place.sign, len(place.grid.edges)
    axes = tuple(range(features)) if features <= ALL_FEATURES_UP_TO else place.pattern.axes
    parts = [_compared(place, axes, *one) for one in channels]
    cells, *columns = (np.concatenate(one, axis=-1) for one in zip(*parts, strict=True))
    _, first, which = np.unique(
        np.ravel_multi_index(tuple(cells), (CELLS,) * len(cells)), return_index=True, return_inverse=True
    )
    data, total, expected, inside = (np.bincount(which, one) for one in columns)
    seen, log_odds = data if sign > 0 else total - data, sign * np.log(expected / (total - expected + 1e-9) + 1e-9)
    y = _coordinates(place, axes, cells[:, first])
    centre = y[:-1] @ inside / inside.sum()
    widths = np.sqrt((y[:-1] - centre[:, None]) ** 2 @ inside / inside.sum() + 0.01)
    standard = np.block([[np.diag(1 / widths), -(centre / widths)[:, None]], [np.zeros(len(widths)), 1]])
    near = np.flatnonzero(np.abs(standard @ y).max(axis=0) < REACH)
    y, seen, total, log_odds, inside = standard @ y[:, near], seen[near], total[near], log_odds[near], inside[near]
    free = np.triu(np.ones((len(widths), len(y)), bool))

    def unpacked(parameters: Array) -> tuple[Array, Array, Array]:
        """The shape, log r, and its derivatives by (parameter, cell)."""
        shape = np.zeros(free.shape)
        shape[free] = parameters[1:]
        moved = shape @ y
        derivatives = np.vstack([np.ones(y.shape[1]), -moved[free.nonzero()[0]] * y[free.nonzero()[1]]])
        return shape, parameters[0] - np.sum(moved**2, axis=0) / 2, derivatives

    precision = np.append(HEIGHT_PRIOR, np.full(free.sum(), SHAPE_PRIOR)) ** -2.0

    def cost(parameters: Array) -> tuple[float, Array]:
        _, log_r, derivatives = unpacked(parameters)
        logit = log_odds + np.logaddexp(0, log_r)
        value = total @ np.logaddexp(0, logit) - seen @ logit + precision @ parameters**2 / 2
        return value, derivatives @ ((total * expit(logit) - seen) * expit(log_r)) + precision * parameters

    lacking = inside @ ((total - seen) / total * np.exp(log_odds))
    height = np.log(max((inside @ (seen / total) + 1) / (lacking + 1) - 1, 0.01))
    best = minimize(
        cost, np.append(height, 0.7 * np.eye(*free.shape)[free]), jac=True, method="BFGS", options={"gtol": 0.01}
    ).x
    shape, log_r, derivatives = unpacked(best)
    share, chance = expit(log_r), expit(log_odds + np.logaddexp(0, log_r))
    curvature = derivatives * (total * chance * (1 - chance) * share**2) @ derivatives.T + np.diag(precision)
    slope = derivatives @ (seen * share * (1 - share))
    error = float(np.sqrt(slope @ np.linalg.solve(curvature, slope) + seen @ share**2))
    return Lump(place, axes, float(best[0]), shape @ standard), error
