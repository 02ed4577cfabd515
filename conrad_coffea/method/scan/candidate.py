"""A candidate: a place in M and x where the tail may have too many events (method.md, "The candidates")."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.coordinates import Coordinate
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.scan.learned.ridges import Ridges

__all__ = ["GROUP_NAMES", "HEIGHTS", "LEVELS", "THRESHOLDS", "Bounds", "Candidate", "StepFunction", "box", "level_of"]

THRESHOLDS = np.array([0.1, 0.32, 0.64], np.float32)
"""A smooth shape is cut into levels where it passes these shares of its peak."""
HEIGHTS = np.array([0.0, 0.2, 0.47, 0.82])
"""The shape's typical height within each level."""
LEVELS = len(HEIGHTS)
GROUP_NAMES = ("sideband", "beside", "low", "middle", "high")
"""The groups of slices: the sideband, and the slices of the tail at each level of the profile in M."""

Bounds = dict[str, tuple[float | None, float | None]]
"""By variable: low < value ≤ high, where None leaves an end open."""


def level_of(heights: Array) -> Array:
    return np.searchsorted(THRESHOLDS, heights.astype(np.float32), side="right")


@dataclass(frozen=True)
class StepFunction:
    """A value between each two edges. One on an edge belongs below it."""

    edges: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.values.astype(np.float32)[count_below(self.edges, x)])

    def between(self, edges: Array) -> Array:
        """Its values in the cells of finer `edges`."""
        return self(np.append(edges, np.inf))

    def range_above(self, height: float) -> tuple[float | None, float | None]:
        """Where it reaches this height. None leaves an end open."""
        steps = np.flatnonzero(self.values >= height)
        ends = [None, *self.edges.tolist(), None]
        return ends[steps[0]], ends[steps[-1] + 1]

    @classmethod
    def window(cls, low: float | None, high: float | None) -> "StepFunction":
        """One inside, and zero outside."""
        values = [0.0] * (low is not None) + [1.0] + [0.0] * (high is not None)
        return cls(np.array([end for end in (low, high) if end is not None], float), np.array(values))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A ratio of signal to background: a profile in M times a shape in x. A run stores one, so this is a format."""

    profile: StepFunction
    """It is zero in the sideband."""
    factors: dict[int, StepFunction]
    """By feature, in rising order. Their product is the shape."""
    derived: dict[Coordinate, StepFunction] = field(default_factory=dict)
    """Further factors of the shape. Each feature on which these depend has a factor too, if only a flat one."""

    @classmethod
    def along(cls, profile: StepFunction, derived: dict[Coordinate, StepFunction]) -> "Candidate":
        """With a shape in derived coordinates alone."""
        axes = sorted({axis for coordinate in derived for axis in coordinate.axes})
        return cls(profile, dict.fromkeys(axes, StepFunction.window(None, None)), derived)

    @property
    def is_of_spectrum(self) -> bool:
        """Whether it has no shape in x, and so tests the spectrum of M."""
        return not self.factors

    @property
    def ridges(self) -> Ridges | None:
        """Its shape, if that was learned."""
        return next((coordinate for coordinate in self.derived if isinstance(coordinate, Ridges)), None)

    def heights(self, m: Array, x: Array) -> Array:
        """The shape's value at each event."""
        heights = np.ones(len(x), np.float32)
        for axis, factor in self.factors.items():
            heights *= factor(x[:, axis])
        for coordinate, factor in self.derived.items():
            heights *= factor(coordinate(m, x))
        return heights

    def levels(self, m: Array, x: Array) -> Array:
        return level_of(self.heights(m, x))

    def groups(self, binning: Binning, searched: range) -> Array:
        """By slice, the index of its group. The slices below the `searched` ones are the sideband."""
        groups = 1 + level_of(self.profile.between(binning.slice_edges))
        groups[: searched.start] = 0
        return groups[: searched.stop]

    def bins(self, m: Array, x: Array, tail_cut: float) -> Array:
        """Each event's bin in the likelihood of the tail."""
        groups = np.where(m > tail_cut, 1 + level_of(self.profile(m)), 0)
        return np.asarray(LEVELS * groups + self.levels(m, x))

    def __call__(self, m: Array, x: Array) -> Array:
        """Whether each event lies where this candidate has signal."""
        return np.asarray((level_of(self.profile(m)) > 0) & (self.levels(m, x) > 0))


def box(bounds: Mapping[str, Sequence[float | None]], variables: Sequence[str], tail_cut: float) -> Candidate:
    """The part of the tail that passes plain cuts. `variables` are the names of M and of the features."""
    tail_variable, *features = variables
    low, high = bounds.get(tail_variable, (None, None))
    factors = {}
    for axis, name in enumerate(features):
        if name in bounds:
            window = StepFunction.window(*bounds[name])
            # Features have single precision, and a value that was typed like a cut must lie on it.
            factors[axis] = StepFunction(window.edges.astype(np.float32).astype(float), window.values)
    return Candidate(profile=StepFunction.window(tail_cut if low is None else low, high), factors=factors)
