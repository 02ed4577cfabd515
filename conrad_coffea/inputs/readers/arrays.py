"""Tables that are stored as arrays of NumPy's types: one for each column, or records, or blocks of columns."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.memory import to_arrow
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT, by_name, plain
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
    name: str
    kind: str
    array: Any = None
    """With `dtype` and `shape`. Slicing it reads those rows."""
    field: str | None = None
    index: int | None = None
    """Within a block of several columns."""
    categories: Any = None
    """The values for which the stored numbers stand."""

    @property
    def is_part(self) -> bool:
        """Whether its array holds other columns too."""
        return self.field is not None or self.index is not None


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def array_kind(dtype: np.dtype[Any], dimensions: int = 0) -> str:
    is_text = dtype.base.kind in "SU" or dict[str, object](dtype.base.metadata or {}).get("vlen") in (str, bytes)
    if dtype.base.kind not in "biuf" and not is_text:
        return "values that are neither numbers nor text"
    return (TEXT if is_text else NUMBERS, LISTS, "lists of lists")[min(dimensions + len(dtype.shape), 2)]


def record_fields(array: Any) -> list[Column]:
    fields = (array.dtype.names or ()) if len(array.shape or ()) == 1 else ()
    return [Column(field, array_kind(array.dtype[field]), array, field) for field in fields]


def plain_arrays(members: Mapping[str, Any]) -> dict[str, Any]:
    """Without groups, single numbers and record arrays."""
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
    def hold(self, found: list[Column]) -> None:
        self.stored = {column.name: column for column in found}
        self.columns = by_name((column.name, column.kind) for column in found)
        self.entries = count_rows(found)

    def prepare(self, array: Any) -> None:
        """Before an array is read."""

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {name: pa.array([], pa.float64()) for name in names}
        wanted: dict[Any, list[Column]] = {}
        for name in names if span.stop > span.start else ():
            wanted.setdefault(self.stored[name].array, []).append(self.stored[name])
        for array, side_by_side in wanted.items():
            self.prepare(array)
            parts: list[list[Any]] = [[] for _ in side_by_side]
            step = BYTES_AT_ONCE // max(1, array.dtype.itemsize * math.prod(array.shape[1:]))
            if not step:
                raise Unreadable(f"one of its rows takes more than {BYTES_AT_ONCE >> 20} MiB. Save one row an event.")
            for start in range(span.start, span.stop, step):
                rows = array[start : min(start + step, span.stop)]
                for column, part in zip(side_by_side, parts, strict=True):
                    values = rows if column.field is None else rows[column.field]
                    part.append((values if column.index is None else values[:, column.index]).copy())
            for column, part in zip(side_by_side, parts, strict=True):
                columns[column.name] = _arrow(np.concatenate(part), column.categories)
        return numbered(columns, span)


def _arrow(values: Any, categories: Any = None) -> pa.Array:
    if categories is not None:
        return _arrow(categories).take(pa.array(values, mask=values < 0))
    if values.dtype.kind in "SUO" and values.ndim == 1:
        return pa.array([as_text(value) for value in values], pa.string())
    return plain(to_arrow(values))
