"""The kinds of table that a stage takes: how their columns are read, and how columns are added to them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import awkward as ak
import numpy as np
import pyarrow as pa

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.graphs import concrete, is_lazy
from conrad_coffea.inputs.numbering import event_numbers, number_column
from conrad_coffea.inputs.readers.memory import MemorySource
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT
from conrad_coffea.inputs.readers.source import Cells, Hints, Span
from conrad_coffea.inputs.storage.files import InMemory
from conrad_coffea.inputs.tables.values import floats, texts, whole_numbers
from conrad_coffea.method.randomness import UNNUMBERED

__all__ = ["Columns", "require_table", "with_columns"]


def _is_frame(table: object, library: str) -> bool:
    kinds = type(table).__mro__
    return any(kind.__name__ == "DataFrame" and kind.__module__.partition(".")[0] == library for kind in kinds)


def _is_awkward(table: object) -> bool:
    return isinstance(table, ak.Array) or is_lazy(table)


def require_table(table: Any, label: str) -> None:
    if _is_awkward(table) and not table.fields:
        raise InputError(f"{label} is an awkward array without fields. Join its columns with ak.zip.")
    is_frame = _is_frame(table, "pandas") or _is_frame(table, "polars")
    if not (is_frame or _is_awkward(table) or isinstance(table, Mapping | pa.Table | pa.RecordBatch)):
        raise InputError(
            f"{label} is of the type {type(table).__name__}, which is no table. Give a pandas or polars DataFrame, "
            "an Arrow table, a dict of arrays or an awkward record array."
        )


def _needed_fields(table: ak.Array, names: Iterable[str]) -> dict[str, ak.Array]:
    """A field that is touched gets read from its file, so the others are left alone."""
    wanted = {field for name in names for field in (name, re.split(r"[.\[]", name)[0])}
    return {field: concrete(table[field]) for field in table.fields if field in wanted}


class Columns:
    """Reads the columns `names` of a table by the rules of a search, and with `numbered` its event numbers."""

    def __init__(self, table: Any, names: Iterable[str], numbered: bool = False) -> None:
        self._fields: list[str] = []
        if isinstance(table, ak.Array):
            self._fields = table.fields
            number_field = number_column(table.fields) if numbered else None
            table = _needed_fields(table, [*names, *filter(None, [number_field])])
        self._source = MemorySource(InMemory("The table", table=table), Hints(), ExitStack())

    def __contains__(self, name: str) -> bool:
        return self._source.has(name)

    def _cells(self, name: str) -> Cells:
        if name not in self:
            choices = nearest(name, self._fields or self._source.columns)
            raise InputError(f'The stage needs the column "{name}". {choices}')
        if self._source.columns.get(name) == LISTS:
            raise InputError(f'The column "{name}" is jagged. Give one number an event, for example with ak.firsts.')
        self._source.require(name, "the stage needs")
        return self._source.cells([name], Span(0, self._source.entries or 0))

    def floats(self, name: str) -> Array:
        """Float64, with NaN for no value."""
        return floats(self._cells(name), name)

    def whole_numbers(self, name: str) -> Array:
        """Int64, with zero for no value."""
        return whole_numbers(self._cells(name), name)[0]

    def texts(self, name: str) -> Array:
        return np.array(texts(self._cells(name), name).fill_null("").to_pylist(), str)

    def event_numbers(self) -> Array:
        name = number_column([name for name, kind in self._source.columns.items() if kind in (NUMBERS, TEXT)])
        return event_numbers(self._cells(name), name) if name else np.full(self._source.entries or 0, UNNUMBERED)


def with_columns(table: Any, added: ak.Array) -> Any:
    """A table of the same kind with the fields of `added`, which replace any columns of their names."""
    if _is_awkward(table):
        for name in added.fields:
            table = ak.with_field(table, added[name], name)
        return table
    columns: Table = {name: ak.to_numpy(added[name]) for name in added.fields}
    if _is_frame(table, "pandas"):
        return table.assign(**columns)
    if _is_frame(table, "polars"):
        return table.with_columns(**columns)
    if isinstance(table, Mapping):
        from coffea.processor import column_accumulator  # Slow to import, and no other table needs it.

        # The Runner would add bare arrays across chunks.
        accumulates = any(isinstance(column, column_accumulator) for column in table.values())
        return {**table, **{name: column_accumulator(new) if accumulates else new for name, new in columns.items()}}
    table = table.drop_columns([name for name in columns if name in table.column_names])
    for name, column in columns.items():
        table = table.append_column(name, pa.array(column))
    return table
