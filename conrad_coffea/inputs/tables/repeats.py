"""Rows that would count twice."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from conrad_coffea.core.arrays import Array, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.datasets import File
from conrad_coffea.inputs.samples import Chunk
from conrad_coffea.inputs.tables.memory import table_identity

__all__ = ["refuse_copies", "refuse_shared_rows"]

HELD = 300_000
UNLIKELY = 1e-3
"""A row that should have fewer equals than this, and has one, is suspect."""
TELLING = 3
"""Only a row's rarest values count. Many common ones that go together would seem as rare a match."""
TOLERATED = 1e-4
"""The share of suspect rows that is let pass."""
MARGIN = 10
"""On the number that chance gives if the columns are independent, which they are not."""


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


def _shares(column: Array) -> Array:
    """For each row, the share of the rows that have its value."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(column))


def refuse_copies(source: str, chunks: Sequence[tuple[str, Chunk]], variables: Sequence[str]) -> None:
    """Where nothing identifies events, equal rows are copies only if their values are too rare to match by chance.

    Of a large table, the rows are looked at whose values hash into one class, which keeps equal rows together.
    """
    total = sum(chunk.rows for _, chunk in chunks)
    classes, parts = np.uint64(1 + total // HELD), []
    for number, (_, chunk) in enumerate(chunks if total else ()):
        table = chunk.load()["nominal"]
        keys = fingerprint(*(table[name] for name in sorted(variables)))
        part = {str(index): table[name] for index, name in enumerate(variables)}
        part |= {"key": keys, "entry": table["origin_entry"], "chunk": np.full(len(keys), number)}
        parts.append(take(part, keys % classes == 0))
    rows = concatenate(parts) if parts else {"key": np.empty(0)}
    keys, first, counts = np.unique(rows["key"], return_index=True, return_counts=True)
    if not np.any(counts > 1):
        return
    shares = np.sort([_shares(rows[str(index)][first]) for index in range(len(variables))], axis=0)
    equals = total * shares[:TELLING].prod(axis=0)
    suspects = keys[(equals < UNLIKELY) & (counts > 1)]
    if len(suspects) > 2 + TOLERATED * len(keys) + MARGIN * equals[equals < UNLIKELY].sum():
        pair = take(rows, np.flatnonzero(rows["key"] == suspects[0])[:2])
        one, other = (
            f"row {entry} of {file_name(chunks[number][1].file)} ({chunks[number][0]})"
            for number, entry in zip(pair["chunk"], pair["entry"], strict=True)
        )
        raise InputError(
            f"{source}: {'about ' * bool(classes > 1)}{len(suspects) * int(classes):,} rows occur twice, with values "
            f"too fine to be equal by chance, such as {one} and {other}, counting from 0. Duplicate events fake a "
            "signal or hide one: remove them. If they are different events, name the columns that tell them apart as "
            '"event_id" in the metadata, or give "event_id": [].'
        )
