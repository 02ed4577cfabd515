"""The sums that are kept for a bin, and what each event adds to them.

The effect of a change on a bin is counted, by doing it to the events. So it cannot fill a place that no event reaches.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.background.nuisances import Change, Move, Rate, Variation
from conrad_coffea.method.events import Events
from conrad_coffea.method.kernels import count_below

__all__ = ["BACKGROUND", "DATA", "DATA_VARIANCE", "SIZES", "Entries", "Yields", "column_count", "entries_of"]

DATA, DATA_VARIANCE, BACKGROUND, SIZES, SQUARES, FIRST_GROUP = range(6)
"""The first columns of a table of sums. One for each control group follows, and then two for each change."""


def _change_column(background: Background, change: Change, side: int = 1) -> int:
    first = FIRST_GROUP + len(background.channel.groups)
    return first + 2 * background.changes.index(change) + (side < 0)


def column_count(background: Background) -> int:
    return FIRST_GROUP + len(background.channel.groups) + 2 * len(background.changes)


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
    effects: Array
    """What one step of each change adds to the background, by (slice, bin, change)."""

    @classmethod
    def of(cls, background: Background, sums: Array) -> "Yields":
        """From a table by (slice, bin, column), whose bins hold every event once."""
        first_change = FIRST_GROUP + len(background.channel.groups)
        groups = sums[..., FIRST_GROUP:first_change]

        # The control fills the rest of the data, so it gives way to whatever a change adds to a slice.
        control = groups.sum(axis=2, keepdims=True).clip(min=0)
        control_shares = control / (control.sum(axis=1, keepdims=True) + 1e-300)
        sides = sums[..., first_change:] - control_shares * sums[..., first_change:].sum(axis=1, keepdims=True)

        # The larger side counts, so that two sides which go the same way do not cancel.
        up = sides[..., 0::2]
        down = sides[..., 1::2]
        return cls(
            data=sums[..., DATA].clip(min=0),
            data_variance=sums[..., DATA_VARIANCE].clip(min=0),
            background=sums[..., BACKGROUND],
            sizes=sums[..., SIZES],
            squares=sums[..., SQUARES],
            groups=groups,
            effects=np.copysign(np.maximum(np.abs(up), np.abs(down)), np.where(up != 0, up, -down)),
        )


@dataclass(frozen=True, kw_only=True)
class Entries:
    """Rows that are added to some columns of a table of sums."""

    slices: Array
    cells: Array
    """By (row, feature)."""
    values: Array
    """By (row, one of the `columns`)."""
    columns: list[int]


def _cells(x: Array, edges: Sequence[Array]) -> Array:
    cells = np.empty(x.shape, np.uint16)
    for axis, axis_edges in enumerate(edges):
        cells[:, axis] = count_below(axis_edges, x[:, axis])
    return cells


def _has_same_events(events: Events, varied: Events) -> bool:
    return np.array_equal(varied.m, events.m) and np.array_equal(varied.x, events.x)


def _nominal_columns(
    background: Background, events: Events, weights: Array, steps: Mapping[Change, Array]
) -> dict[int, Array]:
    """What the events add where they lie. That includes the changes which only reweight them."""
    if events.role == "data":
        return {DATA: weights, DATA_VARIANCE: weights * background.typical_weights(events)}
    columns = {BACKGROUND: weights, SIZES: np.abs(weights), SQUARES: weights**2}
    if events.role == "control":
        columns[FIRST_GROUP + background.channel.groups.index(events.name)] = weights
    elif (rate := Rate(events.name)) in steps:
        columns[_change_column(background, rate)] = events.weights * steps[rate][background.binning.slices(events.m)]
    for variation, varied in events.variations.items():
        name, side = nuisance_of(variation)
        # Events that the variation moves are taken away here, and added where they then lie.
        added = background.weights(varied) if _has_same_events(events, varied) else 0
        columns[_change_column(background, Variation(name), side)] = added - weights
    return columns


def _move_entries(
    background: Background, events: Events, x: Array, nominal: Entries, move: Move, step: Array, edges: Array
) -> Entries:
    """Half the difference between a step up and a step down. Only events that change their cell enter."""
    weights = background.weights(events)
    cells = []
    kept = []
    for sign in (1, -1):
        values = background.moved_feature(events, nominal.slices, move.axis, {move: sign * step})
        cells.append(count_below(edges, values))
        moved = np.where(np.arange(x.shape[1]) == move.axis, values[:, None], x) if background.masked else x
        kept.append(background.is_kept(events.m, moved))
    rows = np.flatnonzero((cells[0] != cells[1]) | (kept[0] != kept[1]))

    both_cells = np.tile(nominal.cells[rows], (2, 1))
    both_cells[:, move.axis] = np.append(cells[0][rows], cells[1][rows])
    halves = weights[rows] / 2
    return Entries(
        slices=np.tile(nominal.slices[rows], 2),
        cells=both_cells,
        values=np.append(halves * kept[0][rows], -halves * kept[1][rows])[:, None],
        columns=[_change_column(background, move)],
    )


def entries_of(
    background: Background, events: Events, edges: Sequence[Array], steps: Mapping[Change, Array]
) -> Iterator[Entries]:
    """All that one chunk adds to the sums in cells with these `edges`. `steps` are the changes' amplitudes by slice."""
    x = background.features(events)
    columns = _nominal_columns(background, events, background.weights(events), steps)
    nominal = Entries(
        slices=background.binning.slices(events.m),
        cells=_cells(x, edges),
        values=exactly_summable(np.column_stack(list(columns.values()))) * background.is_kept(events.m, x)[:, None],
        columns=list(columns),
    )
    yield nominal

    for change, step in steps.items():
        if isinstance(change, Move) and change.role == events.role and len(edges[change.axis]):
            yield _move_entries(background, events, x, nominal, change, step, edges[change.axis])

    for variation, varied in events.variations.items():
        if not _has_same_events(events, varied):
            name, side = nuisance_of(variation)
            varied_x = background.features(varied)
            yield Entries(
                slices=background.binning.slices(varied.m),
                cells=_cells(varied_x, edges),
                values=(background.weights(varied) * background.is_kept(varied.m, varied_x))[:, None],
                columns=[_change_column(background, Variation(name), side)],
            )
