"""From a file of any format to its open table."""

from collections.abc import Iterator
from contextlib import contextmanager

from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.datasets import File
from conrad_coffea.inputs.rootfile import open_tree
from conrad_coffea.inputs.tables.delimited import DelimitedSource
from conrad_coffea.inputs.tables.formats import table_format
from conrad_coffea.inputs.tables.hdf5 import open_hdf5
from conrad_coffea.inputs.tables.memory import InMemory, MemorySource
from conrad_coffea.inputs.tables.parquet import ParquetSource
from conrad_coffea.inputs.tables.source import Hints, Source
from conrad_coffea.inputs.tables.trees import TreeSource

__all__ = ["is_root", "open_table"]


def is_root(file: File) -> bool:
    return not isinstance(file, InMemory) and table_format(file.path) is None


@contextmanager
def open_table(file: File, hints: Hints) -> Iterator[Source]:
    if isinstance(file, InMemory):
        yield MemorySource(file)
    elif (kind := table_format(file.path)) == "HDF5":
        with open_hdf5(file, hints.names) as source:
            yield source
    elif kind:
        yield (ParquetSource if kind == "Parquet" else DelimitedSource)(file.path, hints)
    else:
        with open_tree(file) as (_, tree_name, tree):
            yield TreeSource(file_name(file.path), tree_name, tree)
