"""How a calibration or a drift moves the values of a feature (method.md, eq. 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.values import point_masses, spread_of, thresholds

__all__ = ["FeatureScale", "measure_scale"]


@dataclass(frozen=True)
class FeatureScale:
    """What must be known of a feature to move it."""

    medians: Array
    """By slice of M."""
    spread: float
    point_masses: Array
    thresholds: Array
    inner_edges: Array
    """Of the cell at each threshold."""
    cell_edges: Array
    grid_steps: Array
    """By cell, the spacing of the values if they are rounded or whole numbers, and else zero."""
    quantiles: Array
    """By cell, the share of the tail that lies below its middle."""

    def tilt(self, values: Array) -> Array:
        """A straight line in the values' quantile, from −1 at the lowest to 1 at the highest."""
        return np.asarray((2 * self.quantiles - 1)[count_below(self.cell_edges, values)])

    def inner_edge(self, threshold: float) -> float:
        return float(self.inner_edges[self.thresholds.tolist().index(threshold)])

    def is_in_cell_at(self, threshold: float, values: Array) -> Array:
        """A point mass, such as −1 for "undefined", may lie beyond the threshold, and does not count."""
        inner_edge = self.inner_edge(threshold)
        is_outside_edge = values <= inner_edge if threshold < inner_edge else values > inner_edge
        return np.asarray(is_outside_edge & ~np.isin(values, self.point_masses))

    def mover(self, values: Array, chances: Array) -> Callable[[Array], Array]:
        """A function from these values' displacements to their new values.

        Point masses stay. A value on a grid takes whole steps, with the chance that makes them right on average.
        Otherwise the smallest displacement could carry all events of one value across an edge.
        """
        values = values.astype(float)
        pinned = np.flatnonzero(np.isin(values, self.point_masses))
        steps = self.grid_steps[count_below(self.cell_edges, values)] if self.grid_steps.any() else np.zeros(0)
        is_on_grid = steps > 0
        steps[~is_on_grid] = 1

        def move(displacements: Array) -> Array:
            if is_on_grid.any():
                displacements = np.where(is_on_grid, steps * np.floor(displacements / steps + chances), displacements)
            moved: Array = values + displacements
            moved[pinned] = values[pinned]
            return moved

        return move


def _grid_steps(values: Array, cell_edges: Array) -> Array:
    """By cell. Values lie on a grid where most of them occur more than once."""
    distinct, counts = np.unique(values.astype(float), return_counts=True)
    gaps = np.minimum(np.diff(distinct, prepend=-np.inf), np.diff(distinct, append=np.inf))
    cells = np.searchsorted(cell_edges, distinct)
    steps = np.zeros(len(cell_edges) + 1)
    for cell in np.unique(cells) if len(distinct) > 1 else ():
        if np.median(counts[cells == cell]) > 1:
            steps[cell] = np.median(gaps[cells == cell])
    return steps


def measure_scale(values: Array, slices: Array, slice_count: int, in_tail: Array, cell_edges: Array) -> FeatureScale:
    """From a sample of the background's values, with each one's slice of M."""
    masses = point_masses(values)
    movable = ~np.isin(values, masses)
    medians = np.zeros(slice_count)
    for index in range(slice_count):
        in_slice = values[movable & (slices == index)]
        medians[index] = np.median(in_slice) if len(in_slice) else medians[index - 1]
    spread = spread_of(values[in_tail], masses)
    shares = np.bincount(count_below(cell_edges, values[in_tail]), minlength=len(cell_edges) + 1) / in_tail.sum()
    # A point mass beyond a threshold has a cell of its own, whose edge is no inner edge.
    lowest = values[movable].astype(float).min(initial=np.inf)
    highest = values[movable].astype(float).max(initial=-np.inf)
    between_ends = cell_edges[(cell_edges > lowest) & (cell_edges < highest)]
    ends = thresholds(values, masses, spread) if len(between_ends) else np.empty(0)
    return FeatureScale(
        medians=medians,
        spread=spread,
        thresholds=ends,
        inner_edges=np.array([between_ends[0] if end == lowest else between_ends[-1] for end in ends]),
        point_masses=masses,
        cell_edges=cell_edges,
        grid_steps=_grid_steps(values, cell_edges),
        quantiles=np.cumsum(shares) - shares / 2,
    )
