"""Boosted trees as proposers, for an excess that shows only in four or more features at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Contrast
from conrad_coffea.method.trees.boosting import fit_forest
from conrad_coffea.significance.background.fit import Fit
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate, nearest
from conrad_coffea.significance.candidates.shapes import BOX, MOST_AXES, Shape
from conrad_coffea.significance.grid import CELLS, CENTRES, Grid

__all__ = ["proposed_by_trees"]

FROM_FEATURES = 4
TREES = ClassifierSettings(rounds=60, leaves=16, min_leaf=20, learning_rate=0.15, l2=10, oversample=3)
MOST_EVENTS = 100_000
HIGHEST = (30, 120, 500)
"""How many of the data events that score highest make a region."""
LOOSEST = 0.6
"""The share of the background above which a cut is left out."""


def _tail(fit: Fit, grid: Grid, hypothesis: Hypothesis) -> tuple[Array, Array, Array, Array]:
    """By event: its cells, its slice as a number near one, whether it is data, and its weight."""
    design, first, slots = fit.design, hypothesis.first, hypothesis.slots
    rows = slice(design.starts[first], None)
    m = np.linspace(-3.5, 3.5, slots[-1])[slots[design.slices[rows] - first]]
    return grid(design.events.x[rows]).T, m, design.is_data[rows], (design.sizes * fit.corrections)[rows]


def proposed_by_trees(fits: Sequence[Fit], grid: Grid, hypotheses: Sequence[Hypothesis]) -> Iterator[Candidate]:
    """Boxes around the data that the trees tell best from the fitted background, in the tail of some channels.

    The trees may overtrain as they like: a box pays the prior of its description, whoever proposed it.
    """
    if len(grid.edges) < FROM_FEATURES:
        return
    parts = [_tail(fit, grid, hypothesis) for fit, hypothesis in zip(fits, hypotheses, strict=True)]
    cells, m, is_data, weights = map(np.concatenate, zip(*parts, strict=True))
    values, stride = np.column_stack([CENTRES[cells], m]), -(-int(is_data.sum()) // MOST_EVENTS)
    contrast = Contrast(values[is_data][::stride], values[~is_data], weights[~is_data])
    forest = fit_forest(contrast, TREES, np.random.default_rng(0), 1)
    order = np.argsort(-forest(values[is_data]), kind="stable")
    below = np.cumsum([np.bincount(column, minlength=CELLS) for column in cells.T], axis=1) / len(cells)
    for count in HIGHEST:
        low, high = np.quantile(cells[is_data][order[:count]], [0.15, 0.85], axis=0, method="nearest")
        inside = (np.arange(CELLS) >= low[:, None]) & (np.arange(CELLS) <= high[:, None])
        shares = np.sum(np.diff(below, prepend=0) * inside, axis=1)
        axes = [axis for axis in np.argsort(shares, kind="stable")[:MOST_AXES].tolist() if shares[axis] < LOOSEST]
        yield Candidate(Shape.product(BOX, {axis: nearest(BOX, inside[axis]) for axis in axes}), 0)
