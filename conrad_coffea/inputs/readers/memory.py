"""Tables that Python holds: awkward arrays, data frames, Arrow tables and dicts of arrays."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.readers.nested import by_name, extract, leaves
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span, numbered
from conrad_coffea.inputs.storage.files import InMemory

__all__ = ["MemorySource", "is_table", "to_arrow", "unpack"]

ROWS_HASHED_AT_ONCE = 2**18


def _comes_from(value: Any, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def _unwrapped(value: Any) -> Any:
    """The array inside one of coffea's column accumulators."""
    return value.value if _comes_from(value, "coffea") and hasattr(value, "value") else value


def _is_column(value: Any) -> bool:
    value = _unwrapped(value)
    if isinstance(value, list | tuple | range):
        return any(isinstance(item, Number) for item in value[:HEAD])
    return hasattr(value, "__array__") and not np.isscalar(value)


def is_table(value: Any) -> bool:
    value = _unwrapped(value)
    if isinstance(value, Mapping):
        # What coffea says of a file may have an array of steps.
        columns = (one for key, one in value.items() if key != "steps")
        return "files" not in value and any(_is_column(one) and not is_table(one) for one in columns)
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    if _comes_from(value, "awkward"):
        return bool(getattr(value, "fields", None))
    return isinstance(value, pa.RecordBatch) or hasattr(type(value), "columns")


def to_arrow(values: Any) -> pa.Array:
    """One column. What is of mixed types becomes text, in which any cell that is no number can be named."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if _comes_from(values, "awkward"):
        import awkward as ak

        return ak.to_arrow(ak.to_packed(values), extensionarray=False)
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        if values.ndim > 1:
            return pa.FixedSizeListArray.from_arrays(to_arrow(values.reshape(-1, *values.shape[2:])), values.shape[1])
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
        levels = [name for name in table.index.names if name is not None and name not in table.columns]
        pairs = [*table.items(), *((name, table.index.get_level_values(name)) for name in levels)]
        return [(".".join(map(str, name)).strip(".") if isinstance(name, tuple) else str(name), v) for name, v in pairs]
    table = pa.table(table)
    return list(zip(table.column_names, table.columns, strict=True))


def _slice(column: Any, start: int, stop: int) -> pa.Array:
    return to_arrow(getattr(column, "iloc", column)[start:stop])


class MemorySource(Source):
    format = "in memory"

    def open(self, stack: ExitStack) -> None:
        assert isinstance(self.file, InMemory)
        try:
            arrays = _columns(_unwrapped(self.file.table))
            lengths = {name: len(column) for name, column in arrays}
            # A cell of another type may turn up in any row, so only the shapes are taken from the first ones.
            found = [
                (leaf, column)
                for name, column in arrays
                for leaf in leaves([pa.field(name, _slice(column, 0, HEAD).type)])
            ]
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"{self.name} is no table ({error}). Give an array for each column.") from error
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
            raise InputError(f"{self.name}: the columns' lengths differ ({listed}). Give each one value an event.")
        self.entries = max(lengths.values(), default=0)
        self.leaves = {leaf.name: (leaf, column) for leaf, column in found}
        self.columns = by_name((leaf.name, leaf.kind) for leaf, _ in found)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {}
        for name in names:
            leaf, column = self.leaves[name]
            columns[name] = extract(_slice(column, span.start, span.stop), leaf.path[1:])
        return numbered(columns, span)

    def stamp(self, names: Sequence[str]) -> str:
        state = hashlib.sha256()
        for span in self.spans(ROWS_HASHED_AT_ONCE):
            state.update(self.packed(names, span))
        return state.hexdigest()[:32]


def unpack(packed: bytes, span: Span) -> Cells:
    batch = pa.ipc.open_stream(packed).read_next_batch()
    return numbered(dict(zip(batch.schema.names, batch.columns, strict=True)), span)
