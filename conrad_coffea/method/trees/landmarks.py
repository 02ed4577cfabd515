"""Training events that come back with changed values and in another fold (method.md, "Reprocessed events")."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Points
from conrad_coffea.method.trees.classifier import folds_of

__all__ = ["Landmarks"]

MOST_LANDMARKS = 5000
MOST_COMPARED = 1000
"""Events of one table, from the highest M down."""
FAINT = 0.01
"""The weight in a distance of what a view is to overlook."""
MOST_CROWDED = 5
"""Variables. With more, even a changed copy is far closer to its original than any other event is."""
CLOSE = 0.5
"""The largest closeness that is tested. Larger ones depend on the shape of the density, which differs for a signal."""
LEAST_P = 1e-12
"""Every chunk is tested, at every closeness, so a false alarm must be this unlikely. Four events can reach it."""


def _places(points: Points) -> Array:
    return np.column_stack([points.m, points.x]).astype(np.float32)


def _evenly(places: Array) -> Array:
    return places


def _mostly_by_features(places: Array) -> Array:
    return np.column_stack([FAINT * places[:, 0], places[:, 1:]])


def _mostly_by_m(places: Array) -> Array:
    return np.column_stack([places[:, 0], FAINT * places[:, 1:]])


def _mostly_by_ratios(places: Array) -> Array:
    lengths = np.linalg.norm(places, axis=1, keepdims=True)
    return np.hstack([places / np.where(lengths > 0, lengths, 1), FAINT * lengths])


class _Metric:
    """Distances to some places in one view. Each variable is in units of its root mean square."""

    def __init__(self, places: Array, view: Callable[[Array], Array]) -> None:
        sizes = np.sqrt(np.mean(places.astype(float) ** 2, axis=0))
        self._units = np.where(sizes > 0, sizes, 1.0)
        self._view = view
        self._tree = KDTree(view(places / self._units))

    def nearest(self, places: Array, count: int) -> tuple[Array, Array]:
        """The distances and the indices, both by (place, neighbour)."""
        distances, indices = self._tree.query(self._view(places / self._units), count)
        return distances, indices


@dataclass(frozen=True)
class Landmarks:
    """The training events of highest M. Models store these fields.

    An event's closeness is its distance to the nearest landmark over that to the second nearest. A changed copy of a
    landmark has a small one. That of a new event is distributed like those of the landmarks among themselves.
    """

    places: Array
    """By (event, M and each feature)."""
    folds: Array

    @classmethod
    def of(cls, data: Points, fold_count: int) -> "Landmarks":
        highest = np.argsort(-data.m, kind="stable")[:MOST_LANDMARKS]
        places, rows = np.unique(_places(data[highest]), axis=0, return_index=True)
        return cls(places=places, folds=folds_of(data[highest[rows]], fold_count))

    @cached_property
    def _references(self) -> list[tuple[_Metric, Array]]:
        """Each metric, with the landmarks' closeness to each other in it."""
        views = [_evenly]
        if self.places.shape[1] <= MOST_CROWDED:
            # These overlook a change of M, of the features, and of a scale that all share.
            views += [_mostly_by_features, _mostly_by_m, _mostly_by_ratios]
        references = []
        for view in views:
            metric = _Metric(self.places, view)
            distances, _ = metric.nearest(self.places, 3)
            references.append((metric, np.sort(distances[:, 1] / distances[:, 2])))
        return references

    def have_strayed(self, points: Points, folds: Array) -> bool:
        """Whether some of these events are changed copies of landmarks, in another fold than their originals."""
        highest = np.argsort(-points.m, kind="stable")[:MOST_COMPARED]
        compared = highest[points.m[highest] >= self.places[:, 0].min()]
        for metric, reference in self._references if len(compared) else ():
            distances, neighbours = metric.nearest(_places(points[compared]), 2)
            nearest = neighbours[:, 0]
            suspects = np.flatnonzero((distances[:, 0] > 0) & (folds[compared] != self.folds[nearest]))
            # A narrow signal puts many events next to one landmark, which has only one copy.
            suspects = suspects[np.unique(nearest[suspects], return_index=True)[1]]
            closeness = np.sort(distances[suspects, 0] / distances[suspects, 1])
            if _surplus_p_value(closeness, reference) < LEAST_P:
                return True
        return False


def _surplus_p_value(values: Array, reference: Array) -> float:
    """The least binomial p-value for the share of `values` among all below some small value. Both are sorted."""
    limits = values[values < CLOSE]
    value_counts = np.searchsorted(values, limits, side="right")
    # On a grid, ratios recur that differ only by their rounding.
    reference_counts = np.searchsorted(reference, limits * 1.001, side="right")
    expected_share = len(values) / (len(values) + len(reference))
    return float(bdtrc(value_counts - 1, value_counts + reference_counts, expected_share).min(initial=1.0))
