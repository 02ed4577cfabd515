"""Data events with no background near them. They are listed, as they may be too few for any significance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from conrad_coffea.core.arrays import Array, fingerprint
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.method.flow.ties import grid_step
from conrad_coffea.method.sample import Sample
from conrad_coffea.method.values import point_masses, spread_of

__all__ = ["Surroundings"]

NEIGHBOURS = 20
STRAY_FROM = 2.0
"""An event strays if it is so many times as far from the nearest background event as that is from its 20th neighbour.
Beyond the end of an exponential tail, that happens in under one search of a hundred."""
LEAST_GAP = 0.3
"""In spreads, so that a slightly different calibration does not carry events beyond a threshold."""
MOST_TOGETHER = 5
"""Features that are looked at together with M. In more dimensions no event has a near neighbour."""


@dataclass(frozen=True)
class Surroundings:
    """The background's events, in coordinates that are linear in the bulk and logarithmic in the tails."""

    centres: Array
    units: Array
    """Both by variable, with M first."""
    values: Array
    """By (event, variable)."""
    local_weights: LocalWeights
    usual_weight: float
    """The median of the typical weight, where the control's events lie."""

    @classmethod
    def of(cls, sample: Sample, background: Background) -> "Surroundings":
        values = np.vstack(
            [np.column_stack([events.m, background.features(events)]) for events in (sample.control, sample.simulation)]
        )
        some = values[:: 1 + len(values) // 50_000].T
        # One step of a whole number is no gap.
        units = [max(spread_of(column, point_masses(column)), 1.1 * grid_step(column) / LEAST_GAP) for column in some]
        control_weights = background.local_weights.typical_weight(sample.control.m, background.features(sample.control))
        return cls(
            centres=np.median(some, axis=1),
            units=np.array(units),
            values=values,
            local_weights=background.local_weights,
            usual_weight=float(np.median(control_weights)),
        )

    def _coordinates(self, values: Array) -> Array:
        return np.asarray(np.arcsinh((values - self.centres) / self.units))

    @cached_property
    def _spaces(self) -> list[tuple[list[int], Array, Array]]:
        """Each variable alone, and all together: the variables, the background's coordinates, and its cubes."""
        features = list(range(1, len(self.centres)))
        spaces = [[axis] for axis in (0, *features)]
        spaces += [[0, *features[first : first + MOST_TOGETHER]] for first in range(0, len(features), MOST_TOGETHER)]
        coordinates = self._coordinates(self.values)
        return [(axes, coordinates[:, axes], np.unique(_cubes(coordinates[:, axes]))) for axes in spaces]

    @cached_property
    def _trees(self) -> dict[int, KDTree]:
        """By space. Each is built when it is first needed."""
        return {}

    def remoteness(self, m: Array, x: Array) -> Array:
        """Each event's gap to the background, in units of the gap from which it strays."""
        coordinates = self._coordinates(np.column_stack([m, x]))
        # Where the background's events are heavy, they lie further apart.
        sparseness = np.maximum(self.local_weights.typical_weight(m, x) / self.usual_weight, 1)
        remoteness = np.zeros(len(m))
        for index, (axes, background, filled_cubes) in enumerate(self._spaces):
            rows = np.flatnonzero(~np.isin(_cubes(coordinates[:, axes]), filled_cubes))
            if not len(rows):
                continue
            if index not in self._trees:
                self._trees[index] = KDTree(background, balanced_tree=False)
            gaps, nearest = self._trees[index].query(coordinates[rows][:, axes])
            is_far = gaps > LEAST_GAP
            usual_gaps, _ = self._trees[index].query(background[nearest[is_far]], [NEIGHBOURS + 1])
            limits = np.maximum(STRAY_FROM * usual_gaps[:, 0], LEAST_GAP) * sparseness[rows[is_far]] ** (1 / len(axes))
            remoteness[rows[is_far]] = np.maximum(remoteness[rows[is_far]], gaps[is_far] / limits)
        return remoteness


def _cubes(coordinates: Array) -> Array:
    """A label for each event's cube, which is so small that two events in it are near each other."""
    return fingerprint(*np.floor(coordinates * np.sqrt(coordinates.shape[1]) / LEAST_GAP).T)
