"""Rows of tables that would count twice."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from conrad_coffea.core.arrays import Array, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.collecting import Collected, StoredChunk
from conrad_coffea.inputs.storage.files import table_identity
from conrad_coffea.inputs.tables.plan import TablePlan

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


def refuse_shared_rows(source: str, found: list[Collected]) -> None:
    """Datasets may use one table, but must keep different rows of it."""
    by_table: defaultdict[Hashable, defaultdict[str, list[StoredChunk]]] = defaultdict(lambda: defaultdict(list))
    for one in found:
        for part in one.parts if one.options else ():
            by_table[table_identity(part.file.file)][one.dataset.name].append(part)
    for users in (users for users in by_table.values() if len(users) > 1):
        names, owners = list(users), np.zeros(0, np.uint16)
        for number, name in enumerate(names, 1):
            for chunk in (chunk for chunk in users[name] if chunk.rows):
                file = file_name(chunk.file.file.path)
                entries = chunk.load().columns["origin_entry"]
                if entries[-1] >= len(owners):
                    owners = np.pad(owners, (0, 2 * entries[-1] + 1 - len(owners)))
                if len(taken := entries[owners[entries] > 0]):
                    raise InputError(
                        f"{source}: {names[owners[taken[0]] - 1]} and {name} share rows of {file}, "
                        f"the first being row {taken[0]} (counting from 0), which would count twice. Give each "
                        'a "where" in its metadata that rules out the rows of the other.'
                    )
                owners[entries] = number


def _shares(column: Array) -> Array:
    """For each row, the share of the rows that have its value."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(column))


def refuse_copies(source: str, found: list[Collected], variables: Sequence[str]) -> None:
    """Where nothing identifies events, equal rows are copies only if their values are too rare to match by chance.

    Of a large table, the rows are looked at whose values hash into one class, which keeps equal rows together.
    """
    searched = [one for one in found if one.dataset.role in ("data", "control")]
    tables = [one for one in searched if one.options and one.options.event_id != ()]
    chunks = [(one.dataset.name, part) for one in tables for part in one.parts]
    if all(
        isinstance(plan := part.file.plan, TablePlan) and (plan.identifiers or plan.stored_id) for _, part in chunks
    ):
        return
    total = sum(chunk.rows for _, chunk in chunks)
    classes, parts = np.uint64(1 + total // HELD), []
    for number, (_, chunk) in enumerate(chunks if total else ()):
        table = chunk.load().columns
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
            f"row {entry} of {file_name(chunks[number][1].file.file.path)} ({chunks[number][0]})"
            for number, entry in zip(pair["chunk"], pair["entry"], strict=True)
        )
        raise InputError(
            f"{source}: {'about ' * bool(classes > 1)}{len(suspects) * int(classes):,} rows occur twice, with values "
            f"too fine to be equal by chance, such as {one} and {other}, counting from 0. Duplicate events fake a "
            "signal or hide one: remove them. If they are different events, name the columns that tell them apart as "
            '"event_id" in the metadata, or give "event_id": [].'
        )
