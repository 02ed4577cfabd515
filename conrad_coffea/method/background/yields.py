"""The sums that are kept for a bin, and what each event adds to them.

The effect of a change on a bin is counted, by doing it to the events. So it cannot fill a place that no event reaches.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.background.nuisances import Change, Inflow, Move, Rate, Smear, Tilt, Variation
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.events import Events
from conrad_coffea.method.kernels import count_below

__all__ = [
    "BACKGROUND",
    "DATA",
    "DATA_VARIANCE",
    "SIZES",
    "Entries",
    "Yields",
    "column_count",
    "effect_variances",
    "entries_of",
    "larger_side",
    "sum_rows",
]

DATA, DATA_VARIANCE, BACKGROUND, SIZES, SQUARES, CONTROL_SQUARES, FIRST_GROUP = range(7)
"""The first columns of a table of sums. One for each control group follows, and then three for each change."""
UP, DOWN, SELF_COVARIANCE = range(3)


def _change_column(background: Background, change: Change, kind: int = UP) -> int:
    return FIRST_GROUP + len(background.channel.groups) + 3 * background.changes.index(change) + kind


def _variation_column(background: Background, variation: str) -> int:
    name, side = nuisance_of(variation)
    return _change_column(background, Variation(name), UP if side > 0 else DOWN)


def column_count(background: Background) -> int:
    return FIRST_GROUP + len(background.channel.groups) + 3 * len(background.changes)


def effect_variances(background: Background, squares: Array) -> Array:
    """Of `Yields.effects`, from a table of the sums of squared terms by (slice, bin, column)."""
    changes = squares[..., FIRST_GROUP + len(background.channel.groups) :]
    return np.asarray(np.maximum(changes[..., UP::3], changes[..., DOWN::3]))


def larger_side(up: Array, down: Array) -> Array:
    """Of a variation's two effects, the larger, with the direction of "up". Two that go the same way do not cancel."""
    return np.asarray(np.copysign(np.maximum(np.abs(up), np.abs(down)), np.where(up != 0, up, -down)))


@dataclass(frozen=True, kw_only=True)
class Yields:
    """Sums over events, by (slice, bin)."""

    data: Array
    data_variance: Array
    """The variance that the background would have if it lay where the data do."""
    background: Array
    """Σw of the control and the simulation."""
    sizes: Array
    """Σ|w|."""
    squares: Array
    """Σw²."""
    groups: Array
    """Σw by (slice, bin, control group)."""
    up: Array
    down: Array
    """What one step of each change adds to the background, by (slice, bin, change). Only variations have a `down`."""
    self_covariance: Array
    """Of `up` with the bin's own background. A bin that has too many events by chance changes more.

    It is left out where events are moved up and down, since it cancels between the two.
    """

    @cached_property
    def effects(self) -> Array:
        return larger_side(self.up, self.down)

    @classmethod
    def of(cls, background: Background, sums: Array) -> "Yields":
        """From a table by (slice, bin, column), whose bins hold every event once.

        The control is scaled to fill the data. So if a change adds events to a slice, the slice's control shrinks by
        as many, and the change's effect on a bin is what was counted less the bin's part of that.
        """
        first_change = FIRST_GROUP + len(background.channel.groups)
        groups = sums[..., FIRST_GROUP:first_change]
        counted = sums[..., first_change:]

        control = groups.sum(axis=2, keepdims=True).clip(min=0)
        added_to_slice = counted.sum(axis=1, keepdims=True)
        shrinkage = added_to_slice / (control.sum(axis=1, keepdims=True) + 1e-9)
        net_effects = counted - shrinkage * control
        # The shrinkage is in proportion to the bin's control, and so shares its fluctuation.
        shrinkage_covariance = shrinkage[..., UP::3] * sums[..., CONTROL_SQUARES, None]
        return cls(
            data=sums[..., DATA].clip(min=0),
            data_variance=sums[..., DATA_VARIANCE].clip(min=0),
            background=sums[..., BACKGROUND],
            sizes=sums[..., SIZES],
            squares=sums[..., SQUARES],
            groups=groups,
            up=net_effects[..., UP::3],
            down=net_effects[..., DOWN::3],
            self_covariance=counted[..., SELF_COVARIANCE::3] - shrinkage_covariance,
        )


@dataclass(frozen=True, kw_only=True)
class Entries:
    """Rows that are added to some columns of a table of sums."""

    slices: Array
    cells: Array
    """By (axis, row): the features, and then any derived axes."""
    values: Array
    """By (row, one of the `columns`)."""
    columns: list[int]
    axis: int | None = None
    """The one feature in which these rows were moved."""


def sum_rows(bins: Array, values: Array, bin_count: int) -> Array:
    """A histogram of each column of `values`, by (bin, column). `bins` has the bin of each row."""
    if values.shape[1] == 1:
        return np.bincount(bins, values[:, 0], bin_count)[:, None]
    membership = csc_array((np.ones(len(bins)), bins, np.arange(len(bins) + 1)), shape=(bin_count, len(bins)))
    return np.asarray(membership @ values)


def _cells(m: Array, x: Array, edges: Sequence[Array], derived: Sequence[DerivedAxis]) -> Array:
    return np.array([*map(count_below, edges, x.T), *(axis.cells(m, x) for axis in derived)], np.uint16)


def _added_weights(
    background: Background, events: Events, weights: Array, edges: Sequence[Array], steps: Mapping[Change, Array]
) -> Iterator[tuple[Change, Array]]:
    """For each change that reweights these events, what one step adds to their fitted `weights`."""
    slices = background.binning.slices(events.m)
    for change, step in steps.items():
        if change == Rate(events.name) and events.role == "background":
            yield change, events.weights * background.inflow_factors(events) * step[slices]
        elif isinstance(change, Tilt) and events.role == "control" and len(edges[change.axis]):
            yield change, weights * background.scales[change.axis].tilt(events.x[:, change.axis])


def _nominal_columns(
    background: Background, events: Events, edges: Sequence[Array], steps: Mapping[Change, Array]
) -> dict[int, Array]:
    """What the events add where they lie. That includes the changes which only reweight them."""
    weights = background.weights(events)
    if events.role == "data":
        return {DATA: weights, DATA_VARIANCE: weights * background.typical_weights(events)}
    columns = {BACKGROUND: weights, SIZES: np.abs(weights), SQUARES: weights**2}
    if events.role == "control":
        columns[FIRST_GROUP + background.channel.groups.index(events.name)] = weights
        columns[CONTROL_SQUARES] = weights**2
    for change, added in _added_weights(background, events, weights, edges, steps):
        columns[_change_column(background, change)] = added
        columns[_change_column(background, change, SELF_COVARIANCE)] = added * weights
    factors = background.factors(events)
    for variation, varied in events.variations.items():
        column = _variation_column(background, variation)
        if not events.has_values_of(varied):
            # Events that the variation moves are taken away here, and added where they then lie.
            columns[column] = -weights
            continue
        columns[column] = varied.weights * factors - weights
        name, side = nuisance_of(variation)
        covariance_column = _change_column(background, Variation(name), SELF_COVARIANCE)
        if side > 0 or covariance_column not in columns:
            columns[covariance_column] = columns[column] * (weights if side > 0 else -weights)
    return columns


def _move_entries(
    background: Background,
    events: Events,
    x: Array,
    nominal: Entries,
    edges: Sequence[Array],
    derived: Sequence[DerivedAxis],
    axis: int,
    steps: Mapping[Change, Array],
) -> Iterator[Entries]:
    """What a step of the shift, the stretch and the smearing of one feature add. Only events that change cell enter."""
    scale = background.scales[axis]
    values = events.x[:, axis].astype(float)
    fitted = background.displacements(events, nominal.slices, axis)
    mover = scale.mover(values, events.chances)
    weights = background.weights(events)
    followers = {index: other for index, other in enumerate(derived, len(edges)) if axis in other.coordinate.axes}
    moved_x = np.array(x, float, order="F") if followers or background.masked else None

    def cells_after(displacements: Array | float) -> Array:
        """By (axis, event): this feature's, and those derived from it. An event in a masked place gets the cell −1."""
        moved = mover(fitted + displacements)
        cells = [count_below(edges[axis], moved)]
        if moved_x is not None:
            moved_x[:, axis] = moved
            cells += [follower.cells(events.m, moved_x) for follower in followers.values()]
            return np.where(background.is_kept(events.m, moved_x), cells, -1)
        return cells[0][None]

    def half_of_move(change: Change, start: Array, end: Array) -> Iterator[Entries]:
        """Half of each event's weight leaves the cell `start`, and enters the cell `end`."""
        changed = np.flatnonzero((start != end).any(axis=0))
        for cells, sign in ((start, -1), (end, 1)):
            rows = changed[cells[0, changed] >= 0]
            moved_cells = nominal.cells.take(rows, axis=1)
            moved_cells[[axis, *followers]] = cells.take(rows, axis=1)
            columns = {_change_column(background, change): sign * weights[rows] / 2}
            if isinstance(change, Smear) and sign < 0:
                columns[_change_column(background, change, SELF_COVARIANCE)] = exactly_summable(
                    -(weights[rows] ** 2) / 2
                )
            yield Entries(
                slices=nominal.slices[rows],
                cells=moved_cells,
                values=np.column_stack(list(columns.values())),
                columns=list(columns),
                axis=axis,
            )

    # A shift or a stretch counts as half the difference between a step up and a step down.
    levers = {"shift": 1.0, "stretch": values - scale.medians[nominal.slices]}
    for move in (Move(events.role, axis, "shift"), Move(events.role, axis, "stretch")):
        step = steps[move][nominal.slices] * levers[move.kind]
        yield from half_of_move(move, cells_after(-step), cells_after(step))

    # A smearing sends half of each event one standard deviation up, and half as far down.
    smear = Smear(events.role, axis)
    deviation = np.sqrt(steps[smear])[nominal.slices]
    unsmeared = cells_after(0.0)
    yield from half_of_move(smear, unsmeared, cells_after(deviation))
    yield from half_of_move(smear, unsmeared, cells_after(-deviation))


def _inflow_entries(
    background: Background,
    events: Events,
    edges: Sequence[Array],
    derived: Sequence[DerivedAxis],
    inflow: Inflow,
    step: Array,
) -> Entries:
    """A step of an inflow adds events like those in the threshold's cell, where the fit has put that threshold."""
    in_cell = events[background.scales[inflow.axis].is_in_cell_at(inflow.threshold, events.x[:, inflow.axis])]
    slices = background.binning.slices(in_cell.m)
    weights = background.weights(in_cell)
    added = weights * step[slices] / (1 + background.amplitudes[inflow][slices])

    x = background.at_threshold(in_cell, inflow.axis, inflow.threshold)
    added *= background.is_kept(in_cell.m, x)
    return Entries(
        slices=slices,
        cells=_cells(in_cell.m, x, edges, derived),
        values=exactly_summable(np.column_stack([added, added * weights])),
        columns=[_change_column(background, inflow), _change_column(background, inflow, SELF_COVARIANCE)],
    )


def entries_of(
    background: Background,
    events: Events,
    edges: Sequence[Array],
    steps: Mapping[Change, Array],
    derived: Sequence[DerivedAxis] = (),
) -> Iterator[Entries]:
    """All that one chunk adds to the sums in cells. `steps` are the changes' amplitudes by slice.

    The `edges` are by feature. A moved event also moves along the `derived` axes.
    """
    x = background.features(events)
    columns = _nominal_columns(background, events, edges, steps)
    values = np.array(list(map(exactly_summable, columns.values()))).T.copy()
    values[~background.is_kept(events.m, x)] = 0
    nominal = Entries(
        slices=background.binning.slices(events.m),
        cells=_cells(events.m, x, edges, derived),
        values=values,
        columns=list(columns),
    )
    yield nominal

    for axis in range(x.shape[1]):
        if events.role != "data" and len(edges[axis]):
            yield from _move_entries(background, events, x, nominal, edges, derived, axis, steps)

    for change, step in steps.items():
        if events.role != "data" and isinstance(change, Inflow):
            yield _inflow_entries(background, events, edges, derived, change, step)

    for variation, varied in events.variations.items():
        if not events.has_values_of(varied):
            varied_x = background.features(varied)
            yield Entries(
                slices=background.binning.slices(varied.m),
                cells=_cells(varied.m, varied_x, edges, derived),
                values=(background.weights(varied) * background.is_kept(varied.m, varied_x))[:, None],
                columns=[_variation_column(background, variation)],
            )
