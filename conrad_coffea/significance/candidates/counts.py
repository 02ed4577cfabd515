"""The events in each level of some shapes, by slice of M: all that the candidates' likelihoods are built from."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.kernels import add_rows
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.background.variations import Change
from conrad_coffea.significance.candidates.places import Pattern
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.residuals import Others, Residuals
from conrad_coffea.significance.candidates.shapes import HEIGHTS, Shape, levels, support
from conrad_coffea.significance.events import CONTROL, Pooled
from conrad_coffea.significance.grid import Grid

__all__ = ["Counts", "Sum", "Tally"]

ROWS_AT_ONCE = 65_536
MOST_LEVELS = 4_000_000
USUAL_SIZE = np.array(30.0)
"""Of a candidate, in control events."""


class Sum(IntEnum):
    """What is summed over a bin's events. The changes by the user's variations follow, and then the control groups."""

    EVENTS = 0
    DATA = 1
    BACKGROUND = 2
    SIZES = 3
    SQUARES = 4
    """The background's weights: as they are, without signs, and squared."""
    POOLED = 5
    """The background that is expected if data and background events measure the same thing."""
    SECOND = 6
    THIRD = 7
    """The cumulants of the background's sum of weights under that expectation."""
    CONTROL = 8
    CONTROL_SECOND = 9
    CARRIED = 10
    INFORMATION = 11
    RESIDUAL = 12


@dataclass(frozen=True)
class Counts:
    """Both by (shape, level, slice, part, column). The parts are the events that the fit used, and any others."""

    sums: Array
    functions: Array
    """Σ information · function."""


Summed = Callable[[Array, Array, int], Array]
"""From rows in order, a place for each, and the number of places: the sums of the rows' values, by (place, column)."""


def _summed(table: Array, rows: Array, places: Array, size: int) -> Array:
    total, ones = np.zeros((size, table.shape[1]), np.float32), np.ones(len(rows), np.float32)
    add_rows(total, 0, places, ones, np.ascontiguousarray(table, np.float32), np.ascontiguousarray(rows))
    return total


def _by_level(shapes: Sequence[Shape], cells: Array, slots: Array, count: int, summed: Summed) -> Array:
    """The sums by (shape, level from one on, slot, column), for `count` slots."""
    inside, steps = support(shapes, cells), len(HEIGHTS[shapes[0].family]) - 1
    total = summed(inside[:0], inside[:0], len(shapes) * steps * count).astype(float)
    for start in range(0, len(inside), ROWS_AT_ONCE):
        rows = index = inside[start : start + ROWS_AT_ONCE]
        source = summed
        if len(shapes) > 1:  # Each cell's events are then summed first.
            key = slots[rows].astype(np.uint64)
            for axis in {axis for shape in shapes for axis in shape.axes}:
                key = key * np.uint64(53) + cells[axis, rows]
            _, first, places = np.unique(key, return_index=True, return_inverse=True)
            source, rows, index = partial(_summed, summed(rows, places, len(first))), rows[first], np.arange(len(first))
        for part in np.array_split(np.arange(len(rows)), len(rows) * len(shapes) // MOST_LEVELS + 1):
            found = levels(shapes, cells[:, rows[part]]).T
            row, shape = np.nonzero(found)
            bins = (shape * steps + found[row, shape] - 1) * count + slots[rows[part]][row]
            total += source(index[part][row], bins, len(total))
    return total.reshape(len(shapes), steps, count, -1)


class Tally:
    """A fit's events on a grid. Those that are not `kept` are left out, and must be among those that it set aside."""

    def __init__(
        self,
        morphed: Morphed,
        grid: Grid,
        hypothesis: Hypothesis,
        changes: Sequence[Change] = (),
        extrapolation: Extrapolation | None = None,
        kept: Callable[[Pooled], Array] | None = None,
    ) -> None:
        self.fit, self.grid, self.changes, self.extrapolation = morphed.fit, grid, changes, extrapolation
        self.hypothesis, self.used = hypothesis, morphed.used
        design, size = self.fit.design, len(self.fit.corrections)
        groups = int(design.events.group.max()) + 1
        self.groups = slice(first := len(Sum) + len(changes), first + groups * (groups > 1))
        """The columns of the control groups, if there are several."""
        self.cells = grid(design.events.x[:size])
        self.kept = kept(design.events[:size]) if kept else np.ones(size, bool)
        self.parts = 1 if self.fit.used[:size].all() else 2
        self._slots = design.slices[:size].astype(np.int16) * self.parts + ~self.fit.used[:size]
        self._totals = np.zeros((self.fit.slices * self.parts, self.groups.stop + len(design.basis)))
        for index, rows, block in design.blocks(self.fit.slices):
            parts = (self._slots[rows] % self.parts == np.arange(self.parts)[:, None]) & self.kept[rows]
            columns = self._columns(rows)
            sums = parts @ columns.astype(float), (parts * columns[:, Sum.INFORMATION]) @ block
            self._totals[index * self.parts : (index + 1) * self.parts] += np.hstack(sums)
        self.yields = self._totals[:, Sum.BACKGROUND].reshape(-1, self.parts).sum(axis=1).clip(0)
        """Of the fitted background, by slice."""
        others = {len(Sum) + at: change.added for at, change in enumerate(changes)}
        others |= {Sum.CARRIED: extrapolation.events} if extrapolation else {}
        self.others: dict[int, Others] = {}
        for column, events in others.items():
            events = morphed.alike(events[design.slicing.slices(events.m) < self.fit.slices])
            events = events[kept(events)] if kept else events
            slices, weights = design.slicing.slices(events.m), events.weights
            totals = np.bincount(slices, weights, self.fit.slices)
            if column == Sum.CARRIED:
                control = self._totals[:, Sum.CONTROL].reshape(-1, self.parts).sum(axis=1)
                weights, totals = (
                    weights * (control / np.where(totals > 0, totals, np.inf))[slices],
                    control * (totals > 0),
                )
            self._totals[:: self.parts, column] += totals
            self.others[column] = Others(events.m, events.x, grid(events.x), slices, weights)

    def under(self, **priors: float) -> "Tally":
        """With other priors in its hypothesis."""
        other = copy(self)
        other.hypothesis = replace(self.hypothesis, **priors)  # type: ignore[arg-type]
        return other

    def residuals(self) -> Residuals:
        share, gain = self.extrapolation.trust(USUAL_SIZE, np.zeros(())) if self.extrapolation else np.zeros(2)
        carried = self.others.get(Sum.CARRIED)
        return Residuals.of(self.fit, self.cells, self.hypothesis, self.kept, carried, (float(share), float(gain)))

    def _columns(self, rows: slice | Array) -> Array:
        fit, design = self.fit, self.fit.design
        is_data, odds, corrections = design.is_data[rows], fit.odds[rows], fit.corrections[rows]
        weights, pooled = design.weights[rows] * corrections * ~is_data, fit.information[rows] * (1 + odds)
        columns = [
            np.ones_like(odds),
            is_data,
            weights,
            design.sizes[rows] * corrections * ~is_data,
            weights**2,
            pooled,
            pooled * odds,
            pooled * odds * design.skews[rows] * corrections,
            weights * (design.events.source[rows] == CONTROL),
            pooled * odds * design.control_shares[rows],
            np.zeros_like(odds),
            fit.information[rows],
            fit.residuals[rows],
        ]
        columns += [weights * change.own[rows] for change in self.changes]
        columns += [
            columns[Sum.CONTROL] * (design.events.group[rows] == at) for at in range(self.groups.stop - len(columns))
        ]
        return np.array(columns, np.float32).T

    def _summed(self, rows: Array, places: Array, size: int) -> Array:
        """The columns, and then Σ information · function."""
        columns, total = self._columns(rows), np.zeros((size, self._totals.shape[1]), np.float32)
        kept = self.kept[rows].astype(np.float32)
        add_rows(total, 0, places, kept, np.ascontiguousarray(columns), np.arange(len(rows)))
        information = columns[:, Sum.INFORMATION] * kept
        for part, functions, own in self.fit.design.functions_at(rows):
            add_rows(total, columns.shape[1], places[part], information[part], functions, own)
        return total

    def count(self, shapes: Sequence[Shape], merged: Array | None = None) -> Counts:
        """Of shapes of one family. Where none of them parts some cells, `merged` gives one cell for all of those."""
        cells = self.cells if merged is None else merged[self.cells]
        inside = _by_level(shapes, cells, self._slots, len(self._totals), self._summed)
        for column, one in self.others.items():
            cells, slots = one.cells if merged is None else merged[one.cells], one.slices * self.parts
            summed = partial(_summed, one.weights[:, None].astype(np.float32))
            inside[..., column] += _by_level(shapes, cells, slots, len(self._totals), summed)[..., 0]
        return self._with_the_rest(inside)

    def count_in(self, pattern: Pattern) -> Counts:
        events, slicing, slots = self.fit.design.events[: len(self.kept)], self.fit.design.slicing, len(self._totals)
        found = pattern.counted_levels(events.m, events.x, slicing).astype(int)
        inside, rows = np.zeros((len(pattern.heights) * slots, self._totals.shape[1])), np.flatnonzero(found)
        for part in np.array_split(rows, len(rows) // ROWS_AT_ONCE + 1):
            inside += self._summed(part, found[part] * slots + self._slots[part], len(inside))
        for column, one in self.others.items():
            bins = pattern.counted_levels(one.m, one.x, slicing).astype(int) * slots + one.slices * self.parts
            inside[:, column] += np.bincount(bins, one.weights, len(inside))
        return self._with_the_rest(inside.reshape(1, -1, *self._totals.shape)[:, 1:])

    def _with_the_rest(self, inside: Array) -> Counts:
        """Level zero holds the rest of each slice."""
        rest = self._totals - inside.sum(axis=1, keepdims=True)
        # Rounding must not leave something where there is no event.
        found = np.concatenate([rest * (rest[..., :1] > 0.5), inside], axis=1)
        found = found.reshape(*found.shape[:2], -1, self.parts, found.shape[-1])
        return Counts(found[..., : self.groups.stop], found[..., self.groups.stop :].astype(np.float32))
