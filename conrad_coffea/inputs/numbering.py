"""The event numbers, which the folds follow. Trees of events and tables of any kind give them by one rule."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import number_columns
from conrad_coffea.inputs.readers.source import Cells
from conrad_coffea.inputs.tables.values import numbers
from conrad_coffea.method.randomness import EVENT_NUMBER, UNNUMBERED

if TYPE_CHECKING:
    # `conrad inspect` needs this module, and is not to pay for the import of coffea.
    from conrad_coffea.columnar.skimming import Skimmed

__all__ = ["event_numbers", "number_column", "with_event_numbers"]

LARGEST_NUMBER = 2**48
"""No experiment counts so far. What is larger is a hash, such as a run's `event_id`, and may depend on the values."""


def number_column(columns: Collection[str], identifiers: Sequence[str] = ()) -> str | None:
    """The column of a table that holds the event numbers. `identifiers` are those that its metadata names."""
    if EVENT_NUMBER in columns:
        return EVENT_NUMBER
    if named := number_columns(name for name in columns if name != "event_id"):
        return named[-1]
    if len(identifiers) == 1:
        return identifiers[0]
    return "event_id" if "event_id" in columns else None


def _as_event_numbers(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return np.where((whole == values) & (whole >= 0) & (whole < LARGEST_NUMBER), whole, UNNUMBERED)


def event_numbers(cells: Cells, name: str) -> Array:
    """A cell that is no whole number leaves its event unnumbered. Nobody has asked for the column, so nothing stops."""
    with suppress(InputError):
        values, known = numbers(cells, name)
        return np.where(known, _as_event_numbers(values), UNNUMBERED)
    return np.full(len(cells.columns[name]), UNNUMBERED)


def with_event_numbers(skimmed: "Skimmed") -> "Skimmed":
    """A chunk of a tree of events with that column. An event of a variation has the number of its nominal self."""
    ids = skimmed.columns["event_id"]
    nominal_numbers = _as_event_numbers(skimmed.columns.get("origin_event", np.full(len(ids), UNNUMBERED)))
    order = np.argsort(ids)

    def numbered(variation: Table) -> Table:
        varied_ids = variation["event_id"]
        if not len(ids):
            return variation | {EVENT_NUMBER: np.full(len(varied_ids), UNNUMBERED)}
        rows = order[np.searchsorted(ids, varied_ids, sorter=order).clip(max=len(ids) - 1)]
        return variation | {EVENT_NUMBER: np.where(ids[rows] == varied_ids, nominal_numbers[rows], UNNUMBERED)}

    return replace(
        skimmed,
        columns=skimmed.columns | {EVENT_NUMBER: nominal_numbers},
        variations={name: numbered(variation) for name, variation in skimmed.variations.items()},
    )
