"""Arrow's records within records as columns with dotted names, such as MET.pt."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conrad_coffea.inputs.readers.limits import refuse_width

__all__ = ["LISTS", "NUMBERS", "TEXT", "ArrowColumns", "Leaf", "by_name", "extract", "kind_of", "leaves", "plain"]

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
    """In one piece, and without the wrappings of extension types and categories."""
    if isinstance(array, pa.ChunkedArray):
        array = pa.concat_arrays(array.chunks or [pa.array([], array.type)])
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def extract(array: Any, path: tuple[str, ...]) -> pa.Array:
    """The field at `path`. Within lists of records, it stays a list."""
    array = plain(array)
    if _is_list(array.type):
        ends = pc.cumulative_sum(pc.list_value_length(array).fill_null(0).cast(pa.int64()))
        offsets = pa.concat_arrays([pa.array([0], pa.int64()), ends])
        return pa.LargeListArray.from_arrays(offsets, extract(array.flatten(), path))
    # Unlike `field`, `flatten` leaves a field empty where its record is.
    return extract(array.flatten()[array.type.get_field_index(path[0])], path[1:]) if path else array


class ArrowColumns:
    """Those of a file with Arrow's schema. A named index of even steps is one too, which pandas keeps as metadata."""

    def __init__(self, schema: pa.Schema) -> None:
        found, index = leaves(schema), (schema.pandas_metadata or {}).get("index_columns", ())
        self.leaves = {leaf.name: (leaf, number) for number, leaf in enumerate(found)}
        self.index = {str(one["name"]): one for one in index if isinstance(one, dict) and one["name"] is not None}
        self.kinds = dict.fromkeys(self.index, NUMBERS) | by_name((leaf.name, leaf.kind) for leaf in found)

    def take(self, name: str, table: pa.Table, rows: range) -> pa.Array:
        """From a table that holds these rows."""
        if name not in self.leaves:
            return pa.array(self.index[name]["start"] + self.index[name]["step"] * np.arange(rows.start, rows.stop))
        top, *path = self.leaves[name][0].path
        return (
            extract(table[top], tuple(path))
            if rows
            else pa.array([], pa.list_(pa.null()) if self.kinds[name] == LISTS else pa.null())
        )
