"""Thin bands along curves in the plane of two variables. A run stores those of its excess, so this is a format."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["CORE", "FAR", "Plane", "Ridge", "Ridges"]

STRAIGHT = 1e-6
"""The curvature below which an arc is a line."""
CORE = 1.4
"""In widths, to either side: the cut that shows a Gaussian best."""
FAR = 5.0
"""In widths. Events that are further from a ridge have nothing to do with it."""


@dataclass(frozen=True, kw_only=True)
class Plane:
    """Two variables, each measured from its median in units of its spread."""

    variables: tuple[int, int]
    """In rising order. 0 is M, and the features follow."""
    medians: tuple[float, float]
    spreads: tuple[float, float]

    @property
    def has_m(self) -> bool:
        return self.variables[0] == 0

    @property
    def axes(self) -> tuple[int, ...]:
        """Its features."""
        return tuple(variable - 1 for variable in self.variables if variable)

    def points(self, m: Array, x: Array) -> Array:
        """Each event's place, as a complex number whose real part is the first variable."""
        points = np.empty(len(m), complex)
        axes = zip((points.real, points.imag), self.variables, self.medians, self.spreads, strict=True)
        for coordinates, variable, median, spread in axes:
            values = x[:, variable - 1] if variable else m
            coordinates[:] = np.subtract(values, median, dtype=float) / spread
        return points

    def values(self, points: Array) -> Array:
        """The inverse of `points`, by (point, variable)."""
        return np.asarray(np.column_stack([points.real, points.imag]) * self.spreads + self.medians)


@dataclass(frozen=True, kw_only=True)
class Ridge:
    """An arc of a circle or a line, with a Gaussian cross section. Lengths are in the units of its plane."""

    middle: tuple[float, float]
    angle: float
    """Of its direction in the middle."""
    curvature: float
    length: float
    width: float
    """The standard deviation of the cross section."""

    def own_frame(self, points: Array) -> Array:
        """The points, as seen from its middle when facing along the real axis."""
        return np.asarray((points - complex(*self.middle)) * cmath.rect(1, -self.angle))

    def across(self, points: Array) -> Array:
        """The distance to the left of its whole circle or line. It is exact for points that are near."""
        from_middle = self.own_frame(points)
        return np.asarray(from_middle.imag - self.curvature / 2 * (from_middle.real**2 + from_middle.imag**2))

    def along(self, points: Array) -> Array:
        """The length of the arc from its middle to each point's foot."""
        from_middle = self.own_frame(points)
        if abs(self.curvature) < STRAIGHT:
            return np.asarray(from_middle.real)
        return np.asarray(
            np.arctan2(self.curvature * from_middle.real, 1 - self.curvature * from_middle.imag) / self.curvature
        )

    def at(self, along: float, across: float = 0.0) -> complex:
        """The point with these coordinates."""
        turn = self.curvature * along
        chord = along if abs(self.curvature) < STRAIGHT else 2 * math.sin(turn / 2) / self.curvature
        on_the_arc = complex(*self.middle) + cmath.rect(chord, self.angle + turn / 2)
        return on_the_arc + 1j * cmath.rect(across, self.angle + turn)

    def course(self, count: int, across: float = 0.0) -> Array:
        """So many points from one of its ends to the other."""
        return np.array([self.at(self.length * share, across) for share in np.linspace(-0.5, 0.5, count).tolist()])

    def between(self, start: float, end: float) -> "Ridge":
        """Another stretch of the same circle or line."""
        along = (start + end) / 2
        middle = self.at(along)
        angle = self.angle + self.curvature * along
        return replace(self, middle=(middle.real, middle.imag), angle=angle, length=end - start)

    def distances(self, points: Array) -> Array:
        """`across` in widths, and infinite for points that are far or beyond its ends."""
        distances = self.across(points) / self.width
        rows = np.flatnonzero(np.abs(distances) < FAR)
        rows = rows[np.abs(self.along(points[rows])) <= self.length / 2]
        near = np.full(len(points), np.inf)
        near[rows] = distances[rows]
        return near


def _nearest(ridges: Sequence[Ridge], points: Array) -> Array:
    nearest = np.full(len(points), np.inf)
    for ridge in ridges:
        np.minimum(nearest, np.abs(ridge.distances(points)), out=nearest)
    return nearest


@dataclass(frozen=True, kw_only=True)
class Ridges:
    """The coordinate of a learned shape: an event's distance from the nearest ridge, in that ridge's widths.

    The sideband must show whether such events exist at every M. If M is in the plane, they could have the same value
    of the feature there, or could follow the ridge down in M. So a sideband event is near a ridge in either case.
    """

    plane: Plane
    ridges: tuple[Ridge, ...]
    sideband_m: tuple[float, ...]
    tail_m: tuple[float, ...]
    """The same quantiles of M on either side of the tail cut, with which the tail's begin."""
    onwards: tuple[Ridge, ...] = ()
    """How the ridges go on below the tail cut."""

    @property
    def axes(self) -> tuple[int, ...]:
        return self.plane.axes

    def extent(self) -> Array:
        """Of the ridges' cores, by (lowest or highest, variable of the plane)."""
        outline = [ridge.course(9, side * CORE * ridge.width) for ridge in self.ridges for side in (-1, 1)]
        values = self.plane.values(np.concatenate(outline))
        return np.array([values.min(axis=0), values.max(axis=0)])

    def shifted(self, index: int, shift: float) -> "Ridges":
        """Along the first or the second variable of their plane, in that variable's own unit."""
        first, second = self.plane.medians
        medians = (first, second + shift) if index else (first + shift, second)
        return replace(self, plane=replace(self.plane, medians=medians))

    def __call__(self, m: Array, x: Array) -> Array:
        points = self.plane.points(m, x)
        nearest = _nearest(self.ridges, points)
        if self.plane.has_m:
            rows = np.flatnonzero(m <= self.tail_m[0])
            as_in_the_tail = self.plane.points(np.interp(m[rows], self.sideband_m, self.tail_m), x[rows])
            following_m = _nearest((*self.ridges, *self.onwards), points[rows])
            nearest[rows] = np.minimum(following_m, _nearest(self.ridges, as_in_the_tail))
        return nearest
