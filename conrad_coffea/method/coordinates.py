"""Quantities that are derived from an event's M and x, and on which a candidate can cut as on a feature."""

from dataclasses import dataclass
from typing import Protocol

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import count_below

__all__ = ["Coordinate", "DerivedAxis"]


class Coordinate(Protocol):
    @property
    def axes(self) -> tuple[int, ...]:
        """The features on which it depends."""

    def __call__(self, m: Array, x: Array) -> Array:
        """Its value at each event."""


@dataclass(frozen=True)
class DerivedAxis:
    """A coordinate that is cut into cells."""

    coordinate: Coordinate
    edges: Array

    def cells(self, m: Array, x: Array) -> Array:
        return count_below(self.edges, self.coordinate(m, x))
