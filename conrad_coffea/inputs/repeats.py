"""Rows of tables that would count twice."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from conrad_coffea.columnar.skimming import Skimmed
from conrad_coffea.core.arrays import Array, Table, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.entries import Entry
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.collecting import Collected, StoredChunk, load_skimmed
from conrad_coffea.inputs.matching import Identities, Matches, match
from conrad_coffea.inputs.storage.files import table_identity
from conrad_coffea.inputs.tables.plan import TablePlan

__all__ = ["refuse_copies", "refuse_shared_rows", "repeated_events"]

HELD = 300_000
"""About so many rows of a large table are looked at."""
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
"""The share of rows that may repeat an event."""
SIGNIFICANT = 5.0
MOST_ROWS = 2**40
"""Of one table."""

Key = Callable[[Skimmed], Array | None]


def _row_identities(table_number: int, entry: Entry) -> Array:
    return np.asarray(table_number * MOST_ROWS + load_skimmed(entry).columns["origin_entry"])


def _first_match(matches: Matches) -> list[tuple[int, int, int]]:
    """If there is any: the later chunk, the row's identity, and the earlier chunk."""
    first = np.lexsort((matches.identities, matches.later))[:1]
    return [(int(matches.later[row]), int(matches.identities[row]), int(matches.earlier[row])) for row in first]


def refuse_shared_rows(source: str, datasets: list[Collected], work: Work) -> None:
    """Datasets may use one table, but must keep different rows of it."""
    of_tables = [collected for collected in datasets if collected.options]
    users = Counter(table_identity(file.file) for collected in of_tables for file in collected.files)
    shared_tables = [table for table, count in users.items() if count > 1]
    table_numbers = {table: number for number, table in enumerate(shared_tables)}

    owners: list[tuple[str, StoredChunk]] = []
    identities = []
    for collected in of_tables:
        for chunk in collected.chunks:
            table_number = table_numbers.get(table_identity(chunk.file.file))
            if table_number is not None:
                owners.append((collected.dataset.name, chunk))
                identities.append(Identities(chunk.rows, partial(_row_identities, table_number, chunk.entry)))

    shared = match(work, identities, _first_match) if identities else []
    if shared:
        later, identity, earlier = min(shared)
        first_owner, _ = owners[earlier]
        second_owner, chunk = owners[later]
        raise InputError(
            f"{source}: {first_owner} and {second_owner} share rows of {chunk.name}, the first being row "
            f'{identity % MOST_ROWS} (counting from 0), which would count twice. Give each a "where" in its metadata '
            "that rules out the rows of the other."
        )


def _value_keys(variables: Sequence[str], skimmed: Skimmed) -> Array:
    return fingerprint(*(skimmed.columns[name] for name in sorted(variables)))


def _rows_of_class(key: Key, classes: int, variables: Sequence[str], numbered: tuple[int, Entry]) -> list[Table]:
    chunk_number, entry = numbered
    skimmed = load_skimmed(entry)
    keys = key(skimmed)
    if keys is None:
        return []
    table = {str(index): skimmed.columns[name] for index, name in enumerate(variables)}
    table["key"] = keys
    table["entry"] = skimmed.columns["origin_entry"]
    table["chunk"] = np.full(len(keys), chunk_number)
    table["follows"] = keys == np.roll(keys, 1)
    return [take(table, np.flatnonzero((keys % np.uint64(classes) == 0) & (keys > 0)))]


def _one_class(chunks: Sequence[StoredChunk], variables: Sequence[str], key: Key, work: Work) -> tuple[Table, int]:
    """Of large tables, the rows whose keys fall into one of several classes, which keeps equal keys together.

    It also gives the number of classes. The rows have their variables under "0", "1" and so on, their `key`, `chunk`
    and `entry`, and whether each `follows` a row with the same key.
    """
    rows = sum(chunk.rows for chunk in chunks)
    classes = 1 + rows // HELD
    entries = list(enumerate(chunk.entry for chunk in chunks))
    tables = work.for_rows(rows).total(partial(_rows_of_class, key, classes, variables), entries) if entries else []
    return concatenate(tables) if tables else {"key": np.empty(0)}, classes


def _shares(column: Array) -> Array:
    """For each row, the share of the rows that have its value."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(column))


def _has_identifiers(chunk: StoredChunk) -> bool:
    plan = chunk.file.plan
    return isinstance(plan, TablePlan) and bool(plan.identifiers or plan.stored_id)


def _estimate(count: int, classes: int) -> str:
    """Of all rows, from a count in one class."""
    return f"about {count * classes:,}" if classes > 1 else f"{count:,}"


def refuse_copies(source: str, datasets: list[Collected], variables: Sequence[str], work: Work) -> None:
    """Where nothing identifies events, equal rows are copies only if their values are too rare to match by chance."""
    chunks = []
    owners = []
    for collected in datasets:
        if collected.dataset.role in ("data", "control") and collected.options and collected.options.event_id != ():
            chunks += collected.chunks
            owners += [collected.dataset.name] * len(collected.chunks)
    if all(map(_has_identifiers, chunks)):
        return
    rows, classes = _one_class(chunks, variables, partial(_value_keys, variables), work)
    keys, first_rows, counts = np.unique(rows["key"], return_index=True, return_counts=True)
    if not np.any(counts > 1):
        return

    shares = [_shares(rows[str(index)][first_rows]) for index in range(len(variables))]
    rarest_shares = np.sort(shares, axis=0)[:TELLING]
    expected_equals = sum(chunk.rows for chunk in chunks) * rarest_shares.prod(axis=0)
    is_rare = expected_equals < UNLIKELY
    suspects = keys[is_rare & (counts > 1)]
    if len(suspects) <= 2 + TOLERATED * len(keys) + MARGIN * expected_equals[is_rare].sum():
        return

    example = take(rows, np.flatnonzero(rows["key"] == suspects[0])[:2])
    places = [
        f"row {entry} of {chunks[number].name} ({owners[number]})"
        for number, entry in zip(example["chunk"], example["entry"], strict=True)
    ]
    raise InputError(
        f"{source}: {_estimate(len(suspects), classes)} rows occur twice, with values too fine to be equal by chance, "
        f"such as {' and '.join(places)}, counting from 0. Duplicate events fake a signal or hide one: remove them. "
        'If they are different events, name the columns that tell them apart as "event_id" in the metadata, or give '
        '"event_id": [].'
    )


def _relatedness(first: Array, second: Array) -> float:
    """In σ, how much more often a row's value is nearer to its partner's than to that of the neighbouring pair.

    If the two rows of a pair are unrelated, the neighbouring pair is as near, since it is of the same HT slice.
    """
    is_nearer = np.sign(np.abs(first - np.roll(second, 1)) - np.abs(first - second))
    return float(is_nearer.sum() / np.sqrt(len(is_nearer)))


def repeated_events(collected: Collected, variables: Sequence[str], work: Work) -> str | None:
    """Says that a table has several rows for an event, as an ntuple of candidates does.

    Simulations reuse their numbers, so rows of one number count only if they are neighbours or have related values.
    """
    chunks = []
    number_columns = []
    for chunk in collected.chunks:
        plan = chunk.file.plan
        if isinstance(plan, TablePlan) and plan.numbers:
            chunks.append(chunk)
            number_columns.append(plan.numbers)
    rows, classes = _one_class(chunks, variables, attrgetter("numbers"), work)
    order = np.argsort(rows["key"], kind="stable")
    repeats = np.flatnonzero(np.diff(rows["key"][order]) == 0)
    most_repeats = (1 - 1 / MOST_ROWS_AN_EVENT) * len(order) - 1
    if not FEW_REPEATS * len(order) < len(repeats) < most_repeats:
        return None

    repeats_in_file_order = repeats[np.argsort(order[repeats])]
    first_rows = order[repeats_in_file_order]
    second_rows = order[repeats_in_file_order + 1]
    columns = [rows[str(index)] for index in range(len(variables))]
    are_related = any(_relatedness(values[first_rows], values[second_rows]) >= SIGNIFICANT for values in columns)
    are_neighbours = rows["follows"].sum() >= len(repeats) / 2
    if not are_related and not are_neighbours:
        return None
    names = json.dumps(number_columns[0])
    return (
        f"{_estimate(len(repeats), classes)} of its {collected.counts['selected']:,} rows repeat "
        f"an event, by the columns {names}. The search counts each row as an event, so these fake a signal. Keep one "
        f'row an event: with a "where" on the rank of the candidate, or in pandas with drop_duplicates({names}). '
        'If the rows are different events, give "event_id": [] in the metadata.'
    )
