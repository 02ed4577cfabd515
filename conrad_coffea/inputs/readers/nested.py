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
    "kind_in_lists",
    "kind_of",
    "leaves",
    "plain",
]

NUMBERS = "numbers"
TEXT = "text"
LISTS = "lists"
AMBIGUOUS = "different things, since several columns have that name"
"""A column's kind says what it holds, in words that fit a message. Only the first three kinds can be read."""

LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
NUMBER_TESTS = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)


@dataclass(frozen=True)
class Leaf:
    """A field that has no fields of its own."""

    path: tuple[str, ...]
    kind: str

    @property
    def name(self) -> str:
        # Awkward wraps an array of optional records in a field without a name.
        return ".".join(step for step in self.path if step)


def kind_of(data_type: pa.DataType) -> str:
    if pa.types.is_dictionary(data_type):
        return kind_of(data_type.value_type)
    if any(is_number(data_type) for is_number in NUMBER_TESTS):
        return NUMBERS
    if "string" in str(data_type) or "binary" in str(data_type):
        return TEXT
    return f"values of type {data_type}"


def kind_in_lists(kind: str, depth: int) -> str:
    """The kind of a column whose values lie within so many levels of lists."""
    if depth == 0:
        return kind
    return LISTS if depth == 1 else "lists of lists"


def leaves(fields: Iterable[pa.Field]) -> list[Leaf]:
    """The leaves of these fields, in the order in which Parquet stores them."""
    return [leaf for field in fields for leaf in _leaves(field.type, (field.name,), depth=0)]


def _leaves(data_type: pa.DataType, path: tuple[str, ...], depth: int) -> Iterator[Leaf]:
    data_type = getattr(data_type, "storage_type", data_type)
    if pa.types.is_struct(data_type):
        for field in data_type:
            yield from _leaves(field.type, (*path, field.name), depth)
    elif pa.types.is_map(data_type):
        # A mapping cannot be read, but each of its leaves takes a place among Parquet's columns.
        for inner_type in (data_type.key_type, data_type.item_type):
            yield from (Leaf(path, "mappings") for _ in _leaves(inner_type, path, depth))
    elif isinstance(data_type, LIST_TYPES):
        yield from _leaves(data_type.value_type, path, depth + 1)
    else:
        yield Leaf(path, kind_in_lists(kind_of(data_type), depth))


def by_name(names_and_kinds: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The kinds by name. A name that occurs twice cannot be read."""
    kinds: dict[str, str] = {}
    for name, kind in names_and_kinds:
        kinds[name] = AMBIGUOUS if name in kinds else kind
    refuse_width(len(kinds))
    return kinds


def plain(array: Any) -> pa.Array:
    """The array in one piece, and without the wrappings of extension types, categories and views."""
    if isinstance(array, pa.ChunkedArray):
        chunks = array.chunks or [pa.nulls(0, array.type)]
        return pa.concat_arrays([plain(chunk) for chunk in chunks])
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
    if isinstance(array.type, LIST_TYPES):
        lengths = pc.list_value_length(array).fill_null(0).cast(pa.int64())
        offsets = pa.concat_arrays([pa.array([0], pa.int64()), pc.cumulative_sum(lengths)])
        return pa.LargeListArray.from_arrays(offsets, extract(array.flatten(), path))
    if not path:
        return array
    # Unlike `field`, `flatten` leaves a field empty where its record is.
    fields = array.flatten()
    return extract(fields[array.type.get_field_index(path[0])], path[1:])


class ArrowColumns:
    """The columns of a file with Arrow's schema.

    pandas keeps an index of even steps as metadata. If it has a name, it counts as a column too.
    """

    def __init__(self, schema: pa.Schema, count_rows: Callable[[], int]) -> None:
        stored = leaves(schema)
        self.leaves = {leaf.name: leaf for leaf in stored}
        self.leaf_numbers = {leaf.name: number for number, leaf in enumerate(stored)}
        self.indexes: dict[str, range] = {}
        self.refusals: dict[str, str] = {}
        for name, index in _range_indexes(schema).items():
            if name in self.leaves:
                continue
            # Each part or slice of a frame inherits the metadata of the whole.
            if len(index) == count_rows():
                self.indexes[name] = index
            else:
                self.refusals[name] = (
                    f"is not stored: it was the index of a pandas frame of {len(index):,} rows, and this file has "
                    f"{count_rows():,}. Call reset_index() on the frame, and save it again."
                )
        self.kinds = dict.fromkeys(self.indexes, NUMBERS) | by_name((leaf.name, leaf.kind) for leaf in stored)

    def take(self, name: str, table: pa.Table, rows: range) -> pa.Array:
        """One column, from a table that holds these rows of the file."""
        if name in self.indexes:
            index = self.indexes[name]
            return pa.array(index.start + index.step * np.arange(rows.start, rows.stop))
        if not rows:
            return pa.array([], pa.list_(pa.null()) if self.kinds[name] == LISTS else pa.null())
        path = self.leaves[name].path
        return extract(table[path[0]], path[1:])


def _range_indexes(schema: pa.Schema) -> dict[str, range]:
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    named = [index for index in indexes if isinstance(index, dict) and index["name"] is not None]
    return {str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named}
