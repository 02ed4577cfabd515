"""Rows of tables that would count twice."""

import json
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from conrad_coffea.columnar.skimming import Skimmed
from conrad_coffea.core.arrays import Array, Table, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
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
    users = Counter(table_identity(file.file) for one in found if one.options for file in one.files)
    owners: dict[Hashable, Array] = {}
    for number, part in ((number, part) for number, one in enumerate(found, 1) if one.options for part in one.parts):
        if users[table := table_identity(part.file.file)] > 1:
            owner = owners.setdefault(table, np.zeros(part.file.entries, np.uint16))
            entries = part.load().columns["origin_entry"]
            if len(taken := entries[owner[entries] > 0]):
                names = " and ".join(found[index - 1].dataset.name for index in (owner[taken[0]], number))
                raise InputError(
                    f"{source}: {names} share rows of {part.name}, the first being row {taken[0]} (counting from 0), "
                    'which would count twice. Give each a "where" in its metadata that rules out the rows of the other.'
                )
            owner[entries] = number


def _one_class(
    parts: Sequence[StoredChunk], variables: Sequence[str], key: Callable[[Skimmed], Array | None]
) -> tuple[Table, int]:
    """Of large tables, the rows whose keys fall into one of several classes, which keeps equal keys together."""
    classes, tables = 1 + sum(part.rows for part in parts) // HELD, []
    for number, skimmed in enumerate(part.load() for part in parts):
        if (keys := key(skimmed)) is not None:
            table = {str(index): skimmed.columns[name] for index, name in enumerate(variables)}
            table |= {"key": keys, "entry": skimmed.columns["origin_entry"], "chunk": np.full(len(keys), number)}
            table["follows"] = keys == np.roll(keys, 1)
            tables.append(take(table, (keys % np.uint64(classes) == 0) & (keys > 0)))
    return concatenate(tables) if tables else {"key": np.empty(0)}, classes


def _shares(column: Array) -> Array:
    """For each row, the share of the rows that have its value."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(column))


def refuse_copies(source: str, found: list[Collected], variables: Sequence[str]) -> None:
    """Where nothing identifies events, equal rows are copies only if their values are too rare to match by chance."""
    searched = [one for one in found if one.dataset.role in ("data", "control")]
    tables = [one for one in searched if one.options and one.options.event_id != ()]
    chunks = [(one.dataset.name, part) for one in tables for part in one.parts]
    parts = [part for _, part in chunks]
    if all(isinstance(plan := one.file.plan, TablePlan) and (plan.identifiers or plan.stored_id) for one in parts):
        return
    rows, classes = _one_class(parts, variables, lambda one: fingerprint(*(one.columns[n] for n in sorted(variables))))
    keys, first, counts = np.unique(rows["key"], return_index=True, return_counts=True)
    if not np.any(counts > 1):
        return
    shares = np.sort([_shares(rows[str(index)][first]) for index in range(len(variables))], axis=0)
    equals = sum(part.rows for part in parts) * shares[:TELLING].prod(axis=0)
    suspects = keys[(equals < UNLIKELY) & (counts > 1)]
    if len(suspects) > 2 + TOLERATED * len(keys) + MARGIN * equals[equals < UNLIKELY].sum():
        pair = take(rows, np.flatnonzero(rows["key"] == suspects[0])[:2])
        one, other = (
            f"row {entry} of {parts[number].name} ({chunks[number][0]})"
            for number, entry in zip(pair["chunk"], pair["entry"], strict=True)
        )
        raise InputError(
            f"{source}: {'about ' * (classes > 1)}{len(suspects) * classes:,} rows occur twice, with values "
            f"too fine to be equal by chance, such as {one} and {other}, counting from 0. Duplicate events fake a "
            "signal or hide one: remove them. If they are different events, name the columns that tell them apart as "
            '"event_id" in the metadata, or give "event_id": [].'
        )


def repeated_events(found: Collected, variables: Sequence[str]) -> str | None:
    """Says that a table has several rows for an event, as an ntuple of candidates does.

    Simulations reuse their numbers, so rows of one number count only if they are neighbours or have related values.
    """
    parts = [(part, plan) for part in found.parts if isinstance(plan := part.file.plan, TablePlan) and plan.numbers]
    rows, classes = _one_class([part for part, _ in parts], variables, lambda skimmed: skimmed.numbers)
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
        f"{'about ' * (classes > 1)}{len(again) * classes:,} of its {found.counts['selected']:,} rows repeat "
        f"an event, by the columns {names}. The search counts each row as an event, so these fake a signal. Keep one "
        f'row an event: with a "where" on the rank of the candidate, or in pandas with drop_duplicates({names}). '
        'If the rows are different events, give "event_id": [] in the metadata.'
    )
