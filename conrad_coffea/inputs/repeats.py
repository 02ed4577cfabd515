"""Rows of tables that would count twice."""

import json
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from conrad_coffea.core.arrays import Array, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.collecting import Collected, StoredChunk
from conrad_coffea.inputs.storage.files import table_identity
from conrad_coffea.inputs.tables.plan import TablePlan

__all__ = ["refuse_copies", "refuse_shared_rows", "repeated_events"]

HELD = 300_000
UNLIKELY = 1e-3
"""A row that should have fewer equals than this, and has one, is suspect."""
TELLING = 3
"""Only a row's rarest values count. Many common ones that go together would seem as rare a match."""
TOLERATED = 1e-4
"""The share of suspect rows that is let pass."""
MARGIN = 10
"""On the number that chance gives if the columns are independent, which they are not."""
MOST_ROWS_AN_EVENT = 1000
"""With more on average, a column numbers something else."""
FEW_REPEATS = 0.005
SIGNIFICANT = 5.0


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


def repeated_events(found: Collected, variables: Sequence[str]) -> str | None:
    """Says that a table has several rows for an event, as an ntuple of candidates does.

    Simulations reuse their numbers, so rows of one number count only if they are neighbours or have related values.
    """
    parts = [(part, plan) for part in found.parts if isinstance(plan := part.file.plan, TablePlan) and plan.numbers]
    classes, tables = np.uint64(1 + sum(part.rows for part, _ in parts) // HELD), []
    for skimmed in (part.load() for part, _ in parts):
        if (keys := skimmed.numbers) is not None:
            table = {str(index): skimmed.columns[name] for index, name in enumerate(variables)}
            table |= {"key": keys, "follows": np.append(False, keys[1:] == keys[:-1])[: len(keys)]}
            tables.append(take(table, (keys % classes == 0) & (keys > 0)))
    if not tables:
        return None
    rows = concatenate(tables)
    order = np.argsort(rows["key"], kind="stable")
    again = np.flatnonzero(np.diff(rows["key"][order]) == 0)
    if not FEW_REPEATS * len(order) < len(again) < (1 - 1 / MOST_ROWS_AN_EVENT) * len(order) - 1:
        return None
    by_row = again[np.argsort(order[again])]
    related = 0.0
    for values in (rows[str(index)] for index in range(len(variables))):
        # Unless the two rows are related, the partner in the next pair is as near: it is of the same HT slice.
        first, second = values[order[by_row]], values[order[by_row + 1]]
        nearer = np.sign(np.abs(first - np.roll(second, 1)) - np.abs(first - second))
        related = max(related, nearer.sum() / np.sqrt(len(nearer)))
    if related < SIGNIFICANT and rows["follows"].sum() < len(again) / 2:
        return None
    names = json.dumps(parts[0][1].numbers)
    return (
        f"{'about ' * bool(classes > 1)}{len(again) * int(classes):,} of its {found.counts['selected']:,} rows repeat "
        f"an event, by the columns {names}. The search counts each row as an event, so these fake a signal. Keep one "
        f'row an event: with a "where" on the rank of the candidate, or in pandas with drop_duplicates({names}). '
        'If the rows are different events, give "event_id": [] in the metadata.'
    )
