"""Tables that Python holds: awkward arrays, data frames, Arrow tables and dicts of arrays."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.readers.nested import Leaf, by_name, extract, leaves
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span, numbered
from conrad_coffea.inputs.storage.files import InMemory

__all__ = ["MemorySource", "is_table", "to_arrow", "unpack"]

ROWS_HASHED_AT_ONCE = 2**18


def _comes_from(value: Any, library: str) -> bool:
    """Whether the value's class is from that library, which need not be installed."""
    return any(base.__module__.partition(".")[0] == library for base in type(value).__mro__)


def _unwrapped(value: Any) -> Any:
    """The array inside one of coffea's column accumulators."""
    return value.value if _comes_from(value, "coffea") and hasattr(value, "value") else value


def _is_column(value: Any) -> bool:
    value = _unwrapped(value)
    if isinstance(value, list | tuple | range):
        return any(isinstance(cell, Number) for cell in value[:HEAD])
    return hasattr(value, "__array__") and not np.isscalar(value)


def is_table(value: Any) -> bool:
    value = _unwrapped(value)
    if isinstance(value, Mapping):
        # What coffea says of a file may have an array of steps.
        members = [member for key, member in value.items() if key != "steps"]
        return "files" not in value and any(_is_column(member) and not is_table(member) for member in members)
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    if _comes_from(value, "awkward"):
        return bool(getattr(value, "fields", None))
    return isinstance(value, pa.RecordBatch) or hasattr(type(value), "columns")


def to_arrow(values: Any) -> pa.Array:
    """One column as an Arrow array. Mixed types become text, so that a message can name a cell that is no number."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if _comes_from(values, "awkward"):
        import awkward as ak

        return ak.to_arrow(ak.to_packed(values), extensionarray=False)
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        if values.ndim > 1:
            entries = to_arrow(values.reshape(-1, *values.shape[2:]))
            return pa.FixedSizeListArray.from_arrays(entries, values.shape[1])
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def _columns(table: Any) -> list[tuple[str, Any]]:
    if isinstance(table, Mapping):
        return [(str(name), _unwrapped(column)) for name, column in table.items()]
    if isinstance(table, np.ndarray):
        return [(name, table[name]) for name in table.dtype.names or ()]
    if _comes_from(table, "awkward"):
        return [(name, table[name]) for name in table.fields]
    if _comes_from(table, "pandas"):
        return _pandas_columns(table)
    table = pa.table(table)
    return list(zip(table.column_names, table.columns, strict=True))


def _pandas_columns(frame: Any) -> list[tuple[str, Any]]:
    """A frame's columns, and the levels of its index that have a name."""
    columns = list(frame.items())
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            columns.append((level, frame.index.get_level_values(level)))
    return [(_dotted(label), values) for label, values in columns]


def _dotted(label: Any) -> str:
    return ".".join(map(str, label)).strip(".") if isinstance(label, tuple) else str(label)


def _slice(column: Any, start: int, stop: int) -> pa.Array:
    by_position = getattr(column, "iloc", column)
    return to_arrow(by_position[start:stop])


@dataclass(frozen=True)
class _Field:
    leaf: Leaf
    column: Any
    """The table's column that holds the leaf."""


def _fields(name: str, column: Any) -> list[_Field]:
    # A cell of another type may turn up in any row, so only the shapes are taken from the first ones.
    data_type = _slice(column, 0, HEAD).type
    return [_Field(leaf, column) for leaf in leaves([pa.field(name, data_type)])]


class MemorySource(Source):
    format = "in memory"

    def open(self, stack: ExitStack) -> None:
        assert isinstance(self.file, InMemory)
        try:
            columns = _columns(_unwrapped(self.file.table))
            lengths = {name: len(column) for name, column in columns}
            fields = [field for name, column in columns for field in _fields(name, column)]
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"{self.name} is no table ({error}). Give an array for each column.") from error
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
            raise InputError(f"{self.name}: the columns' lengths differ ({listed}). Give each one value an event.")
        self.entries = max(lengths.values(), default=0)
        self.fields = {field.leaf.name: field for field in fields}
        self.columns = by_name((field.leaf.name, field.leaf.kind) for field in fields)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {}
        for name in names:
            field = self.fields[name]
            rows = _slice(field.column, span.start, span.stop)
            columns[name] = extract(rows, field.leaf.path[1:])
        return numbered(columns, span)

    def stamp(self, names: Sequence[str]) -> str:
        content_hash = hashlib.sha256()
        for span in self.spans(ROWS_HASHED_AT_ONCE):
            content_hash.update(self.packed(names, span))
        return content_hash.hexdigest()[:32]


def unpack(packed: bytes, span: Span) -> Cells:
    """The cells that `Source.packed` has packed."""
    batch = pa.ipc.open_stream(packed).read_next_batch()
    return numbered(dict(zip(batch.schema.names, batch.columns, strict=True)), span)
