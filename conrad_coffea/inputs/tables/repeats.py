"""Rows that would count twice."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.datasets import File
from conrad_coffea.inputs.samples import Chunk
from conrad_coffea.inputs.tables.memory import table_identity

__all__ = ["refuse_shared_rows"]


def refuse_shared_rows(source: str, chunks: Iterable[tuple[str, File, Chunk]]) -> None:
    """Each chunk comes with the name of its dataset, and its table."""
    by_table: defaultdict[Hashable, defaultdict[str, list[Chunk]]] = defaultdict(lambda: defaultdict(list))
    for name, file, chunk in chunks:
        by_table[table_identity(file)][name].append(chunk)
    for users in (users for users in by_table.values() if len(users) > 1):
        names, owners = list(users), np.zeros(0, np.uint16)
        for number, name in enumerate(names, 1):
            for chunk in (chunk for chunk in users[name] if chunk.rows):
                entries = chunk.load()["nominal"]["origin_entry"]
                if entries[-1] >= len(owners):
                    owners = np.pad(owners, (0, 2 * entries[-1] + 1 - len(owners)))
                if len(taken := entries[owners[entries] > 0]):
                    raise InputError(
                        f"{source}: {names[owners[taken[0]] - 1]} and {name} share rows of {file_name(chunk.file)}, "
                        f"the first being row {taken[0]} (counting from 0), which would count twice. Give each "
                        'a "where" in its metadata that rules out the rows of the other.'
                    )
                owners[entries] = number
