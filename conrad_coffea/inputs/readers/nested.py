"""Arrow's records within records as columns with dotted names, such as MET.pt."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conrad_coffea.inputs.readers.limits import refuse_width

__all__ = [
    "AMBIGUOUS",
    "LISTS",
    "NUMBERS",
    "TEXT",
    "ArrowColumns",
    "Leaf",
    "by_name",
    "extract",
    "kind_of",
    "leaves",
    "plain",
]

NUMBERS, TEXT, LISTS = "numbers", "text", "lists"
AMBIGUOUS = "different things, since several columns have that name"


@dataclass(frozen=True)
class Leaf:
    path: tuple[str, ...]
    kind: str

    @property
    def name(self) -> str:
        # Awkward wraps an array of optional records in a field without a name.
        return ".".join(filter(None, self.path))


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    )


def kind_of(kind: pa.DataType) -> str:
    types = pa.types
    if types.is_dictionary(kind):
        return kind_of(kind.value_type)
    if any(is_a(kind) for is_a in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)):
        return NUMBERS
    if types.is_null(kind):
        return NUMBERS
    return TEXT if any(word in str(kind) for word in ("string", "binary")) else f"values of type {kind}"


def _leaves(kind: pa.DataType, path: tuple[str, ...], depth: int) -> Iterator[Leaf]:
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_struct(kind):
        for field in kind:
            yield from _leaves(field.type, (*path, field.name), depth)
    elif pa.types.is_map(kind):
        for part in (kind.key_type, kind.item_type):
            yield from (Leaf(path, "mappings") for _ in _leaves(part, path, depth))
    elif _is_list(kind):
        yield from _leaves(kind.value_type, path, depth + 1)
    else:
        yield Leaf(path, (kind_of(kind), LISTS, "lists of lists")[min(depth, 2)])


def leaves(fields: Iterable[pa.Field]) -> list[Leaf]:
    """In the order in which Parquet stores them."""
    return [leaf for field in fields for leaf in _leaves(field.type, (field.name,), 0)]


def by_name(found: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Kinds by name, where a name that occurs twice cannot be read."""
    columns: dict[str, str] = {}
    for name, kind in found:
        columns[name] = AMBIGUOUS if name in columns else kind
    refuse_width(len(columns))
    return columns


def plain(array: Any) -> pa.Array:
    """In one piece, and without the wrappings of extension types, categories and views."""
    if isinstance(array, pa.ChunkedArray):
        return pa.concat_arrays([plain(chunk) for chunk in array.chunks or [pa.nulls(0, array.type)]])
    if isinstance(array, pa.ExtensionArray):
        return plain(array.storage)
    if pa.types.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    # polars stores text as views, from which Arrow cannot take rows.
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    if pa.types.is_binary_view(array.type):
        return array.cast(pa.large_binary())
    return array


def extract(array: Any, path: tuple[str, ...]) -> pa.Array:
    """The field at `path`. Within lists of records, it stays a list."""
    array = plain(array)
    if _is_list(array.type):
        ends = pc.cumulative_sum(pc.list_value_length(array).fill_null(0).cast(pa.int64()))
        offsets = pa.concat_arrays([pa.array([0], pa.int64()), ends])
        return pa.LargeListArray.from_arrays(offsets, extract(array.flatten(), path))
    # Unlike `field`, `flatten` leaves a field empty where its record is.
    return extract(array.flatten()[array.type.get_field_index(path[0])], path[1:]) if path else array


def _range_indexes(schema: pa.Schema) -> dict[str, range]:
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    named = [index for index in indexes if isinstance(index, dict) and index["name"] is not None]
    return {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named}


class ArrowColumns:
    """Those of a file with Arrow's schema. A named index of even steps is one too, which pandas keeps as metadata."""

    def __init__(self, schema: pa.Schema, count_rows: Callable[[], int]) -> None:
        stored = leaves(schema)
        self.leaves = {leaf.name: (leaf, number) for number, leaf in enumerate(stored)}
        self.index: dict[str, range] = {}
        self.refusals: dict[str, str] = {}
        for name, steps in _range_indexes(schema).items():
            if name in self.leaves:
                continue
            # Each part or slice of a frame inherits the metadata of the whole.
            if len(steps) == count_rows():
                self.index[name] = steps
            else:
                self.refusals[name] = (
                    f"is not stored: it was the index of a pandas frame of {len(steps):,} rows, and this file has "
                    f"{count_rows():,}. Call reset_index() on the frame, and save it again."
                )
        self.kinds = dict.fromkeys(self.index, NUMBERS) | by_name((leaf.name, leaf.kind) for leaf in stored)

    def take(self, name: str, table: pa.Table, rows: range) -> pa.Array:
        """From a table that holds these rows."""
        if name not in self.leaves:
            return pa.array(self.index[name].start + self.index[name].step * np.arange(rows.start, rows.stop))
        top, *path = self.leaves[name][0].path
        return (
            extract(table[top], tuple(path))
            if rows
            else pa.array([], pa.list_(pa.null()) if self.kinds[name] == LISTS else pa.null())
        )
