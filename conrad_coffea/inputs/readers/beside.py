"""Files of several arrays, in which a table's weights or labels are often stored beside it and not in it."""

import posixpath
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from conrad_coffea.inputs.readers.arrays import Column, array_column, count_rows, plain_arrays
from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.source import Source, choose_table, has_columns

__all__ = ["TOP", "ArrayFile"]

TOP = "/"


def _group_of(key: str) -> str | None:
    """The group that holds a table."""
    if key == TOP:
        return None
    # In its table format, pandas keeps a series one level further down.
    return posixpath.dirname(key.removesuffix("/table")) or TOP


def _names(columns: list[Column]) -> set[str]:
    return {column.name for column in columns}


@dataclass(frozen=True)
class ArrayFile:
    """The tables of an HDF5 or NumPy file."""

    keys: list[str]
    """The keys of all its tables. A group of plain arrays is a table too."""
    stored_columns: Callable[[str], list[Column]]
    """The columns that the table with this key holds itself."""
    members: Callable[[str], Mapping[str, Any]]
    """What the group with this key holds, by name."""

    def choose(self, source: Source) -> str:
        """The key of the table that is meant. One that holds the wanted columns itself comes first."""
        if source.file.tree or len(self.keys) == 1:
            return choose_table(source, self.keys, self._column_names)
        wanted = source.hints.names
        complete = [key for key in self.keys if wanted and has_columns(_names(self.stored_columns(key)), wanted)]
        separate = [key for key in self.keys if not self._only_adds_columns(key)]
        return choose_table(source, complete or separate, self._column_names)

    def columns(self, key: str) -> list[Column]:
        """The table's own columns, and those that are stored beside it."""
        stored = self.stored_columns(key)
        neighbours = self._neighbours(key)
        columns = stored + list(self._from_arrays(key, stored, neighbours))
        taken = _names(columns)
        for neighbour, its_columns in neighbours.items():
            prefix = posixpath.basename(neighbour.removesuffix("/table"))
            has_same_rows = count_rows(its_columns) == count_rows(stored)
            shared_names = _names(its_columns) & _names(stored)
            is_another_sample = 2 * len(shared_names) > len(stored)
            if has_same_rows and not is_another_sample and prefix not in taken:
                added = [column for column in its_columns if column.name not in taken]
                columns += [replace(column, name=f"{prefix}.{column.name}") for column in added]
        return columns

    def _column_names(self, key: str) -> set[str]:
        return _names(self.columns(key))

    def _neighbours(self, key: str) -> dict[str, list[Column]]:
        """The other tables in the table's group, and those within the table if it is a group itself."""
        neighbours = {}
        for other in self.keys:
            if other not in (key, TOP) and _group_of(other) in (_group_of(key), key):
                try:
                    neighbours[other] = self.stored_columns(other)
                except Unreadable:
                    continue
        return neighbours

    def _from_arrays(self, key: str, stored: list[Column], neighbours: dict[str, list[Column]]) -> Iterator[Column]:
        """The plain arrays in the table's group. One of another length is named, so that it can be refused."""
        group = _group_of(key)
        if group is None:
            return
        rows = count_rows(stored)
        other_lengths = {count_rows(columns) for columns in neighbours.values()}
        for name, array in plain_arrays(self.members(group)).items():
            if name == posixpath.basename(key):
                continue
            if array.shape[0] == rows:
                free_name = f"/{name}" if name in _names(stored) else name
                yield array_column(free_name, array, rows)
            elif array.shape[0] not in other_lengths and name not in _names(stored):
                yield array_column(name, array, rows)

    def _only_adds_columns(self, group: str) -> bool:
        """Whether all plain arrays of a group are columns of a record array, a frame or a matrix in it."""
        tables = [self.stored_columns(key) for key in self.keys if _group_of(key) == group]
        lengths = {count_rows(columns) for columns in tables if any(column.shares_array for column in columns)}
        return bool(lengths) and count_rows(self.stored_columns(group)) in lengths
