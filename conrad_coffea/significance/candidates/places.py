"""Candidates as places that hold events, wherever those come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate
from conrad_coffea.significance.candidates.shapes import HEIGHTS, levels
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.grid import Grid
from conrad_coffea.significance.slicing import Slicing

__all__ = ["Outside", "Place"]


@dataclass(frozen=True)
class Place:
    candidate: Candidate
    grid: Grid
    slicing: Slicing
    profile: Array
    """By slice."""

    @classmethod
    def of(cls, candidate: Candidate, grid: Grid, slicing: Slicing, hypothesis: Hypothesis) -> "Place":
        """One that was found without a sideband holds every M."""
        profile = np.pad(
            hypothesis.profiles.values[candidate.profile], (hypothesis.first, len(slicing) - hypothesis.stop)
        )
        return cls(candidate, grid, slicing, profile if hypothesis.first else np.ones(len(slicing)))

    def __call__(self, events: Pooled) -> Array:
        """The candidate's height at each event."""
        shape = self.candidate.shape
        cells = np.zeros((len(self.grid.edges), len(events)), np.uint8)
        cells[list(shape.axes)] = Grid(self.grid.edges[list(shape.axes)])(events.x[:, shape.axes])
        heights = HEIGHTS[shape.family].astype(np.float32)[levels([shape], cells)[0]]
        return np.asarray(heights * self.profile.astype(np.float32)[self.slicing.slices(events.m)])


@dataclass(frozen=True)
class Outside:
    """Tells which events lie in none of some places."""

    places: Sequence[Callable[[Pooled], Array]] = ()

    def __call__(self, events: Pooled) -> Array:
        outside = np.ones(len(events), bool)
        for place in self.places:
            outside &= place(events) == 0
        return outside
