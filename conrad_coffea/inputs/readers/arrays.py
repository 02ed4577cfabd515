"""Tables that are stored as arrays of NumPy's types: one for each column, or records, or blocks of columns."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.memory import to_arrow
from conrad_coffea.inputs.readers.nested import NUMBERS, TEXT, by_name, kind_in_lists, plain
from conrad_coffea.inputs.readers.source import Cells, Source, Span, numbered

__all__ = [
    "ArraySource",
    "Column",
    "array_column",
    "array_kind",
    "as_text",
    "count_rows",
    "named_arrays",
    "plain_arrays",
    "record_fields",
]

BYTES_AT_ONCE = 2**25


@dataclass(frozen=True)
class Column:
    """Where the values of one column are stored."""

    name: str
    kind: str
    array: Any = None
    """Anything with a `dtype` and a `shape` that reads its rows when it is sliced. None if there is nothing to read."""
    field: str | None = None
    """The column's field, in an array of records."""
    index: int | None = None
    """The column's number, in a block of several columns."""
    categories: Any = None
    """The values for which the stored numbers stand."""

    @property
    def shares_array(self) -> bool:
        """Whether its array holds other columns too."""
        return self.field is not None or self.index is not None

    def values_in(self, rows: Any) -> Any:
        """This column's values in some rows of its array. They are copied, so that the rows can be freed."""
        values = rows if self.field is None else rows[self.field]
        if self.index is not None:
            values = values[:, self.index]
        return values.copy()


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def array_kind(dtype: np.dtype[Any], dimensions: int = 0) -> str:
    """The kind of a column of this type, whose rows have so many dimensions of their own."""
    depth = dimensions + len(dtype.shape)
    # h5py notes text of any length in the type's metadata.
    metadata: Mapping[str, Any] = dtype.base.metadata or {}
    if dtype.base.kind in "SU" or metadata.get("vlen") in (str, bytes):
        return kind_in_lists(TEXT, depth)
    if dtype.base.kind in "biuf":
        return kind_in_lists(NUMBERS, depth)
    return "values that are neither numbers nor text"


def record_fields(array: Any) -> list[Column]:
    """The columns of an array of records. Any other array has none."""
    if not array.dtype.names or len(array.shape or ()) != 1:
        return []
    return [Column(field, array_kind(array.dtype[field]), array, field=field) for field in array.dtype.names]


def plain_arrays(members: Mapping[str, Any]) -> dict[str, Any]:
    """A group's members, without its subgroups, single numbers and record arrays."""
    return {name: array for name, array in members.items() if getattr(array, "shape", None) and not array.dtype.names}


def array_column(name: str, array: Any, rows: int) -> Column:
    """A plain array as a column of a table with that many rows."""
    if array.shape[0] != rows:
        return Column(name, f"{array.shape[0]:,} values, where the others hold {rows:,}")
    return Column(name, array_kind(array.dtype, len(array.shape) - 1), array)


def named_arrays(members: Mapping[str, Any]) -> list[Column]:
    """The arrays of the most common length are the table."""
    arrays = plain_arrays(members)
    lengths = Counter(array.shape[0] for array in arrays.values())
    rows = max(lengths, key=lambda length: (lengths[length], length), default=0)
    return [array_column(name, array, rows) for name, array in arrays.items()]


def count_rows(columns: list[Column]) -> int:
    return max((column.array.shape[0] for column in columns if column.array is not None), default=0)


class ArraySource(Source):
    """The base of readers that can describe their tables as `Column`s."""

    def set_columns(self, columns: list[Column]) -> None:
        self.stored = {column.name: column for column in columns}
        self.columns = by_name((column.name, column.kind) for column in columns)
        self.entries = count_rows(columns)

    def prepare(self, array: Any) -> None:
        """This is called before an array is read."""

    def read(self, names: Sequence[str], span: Span) -> Cells:
        cells = {name: pa.array([], pa.float64()) for name in names}
        if span.stop <= span.start:
            return numbered(cells, span)
        columns_by_array = defaultdict(list)
        for name in names:
            column = self.stored[name]
            columns_by_array[column.array].append(column)
        for array, columns in columns_by_array.items():
            self.prepare(array)
            cells |= _read_array(array, columns, span)
        return numbered(cells, span)


def _read_array(array: Any, columns: list[Column], span: Span) -> dict[str, pa.Array]:
    """The columns that share an array. It is read a block at a time, as it may hold many others."""
    row_bytes = array.dtype.itemsize * math.prod(array.shape[1:])
    rows_at_once = BYTES_AT_ONCE // max(1, row_bytes)
    if not rows_at_once:
        raise Unreadable(f"one of its rows takes more than {BYTES_AT_ONCE >> 20} MiB. Save one row an event.")
    blocks = defaultdict(list)
    for start in range(span.start, span.stop, rows_at_once):
        rows = array[start : min(start + rows_at_once, span.stop)]
        for column in columns:
            blocks[column.name].append(column.values_in(rows))
    return {column.name: _to_cells(np.concatenate(blocks[column.name]), column.categories) for column in columns}


def _to_cells(values: Any, categories: Any = None) -> pa.Array:
    if categories is not None:
        # pandas stores −1 for no value.
        return _to_cells(categories).take(pa.array(values, mask=values < 0))
    if values.dtype.kind in "SUO" and values.ndim == 1:
        return pa.array([as_text(value) for value in values], pa.string())
    return plain(to_arrow(values))
