"""Finds the rows that share an identity, among any number of chunks.

First the identities are dealt into classes by their remainder. Then each class is sorted by a task of its own, in which
equal identities meet. So every row is handled twice, and no process holds more than a class.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from conrad_coffea.core.arrays import Array, Table, mix
from conrad_coffea.execution.entries import Entry, Outbox
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Chunk, Sample

__all__ = ["Identities", "Matches", "identities_of", "match"]

Sum = TypeVar("Sum")

ROWS_A_CLASS = 8_000_000
"""A task then needs some 400 MB at most."""


@dataclass(frozen=True)
class Identities:
    """Of the rows of one chunk."""

    rows: int
    load: Callable[[], Array]


@dataclass(frozen=True)
class Matches:
    """A row for each identity that has occurred before, with the chunks of this occurrence and of the last."""

    identities: Array
    earlier: Array
    later: Array


@dataclass(frozen=True)
class _Dealt:
    """The identities of one class, from some consecutive chunks."""

    identities: Array
    chunks: Array
    sizes: Array
    """How many of the identities come from each of those chunks."""


def _load_identities(identity: Callable[[Table], Array], chunk: Chunk) -> Array:
    return identity(chunk.load().nominal)


def identities_of(samples: Sequence[Sample], identity: Callable[[Table], Array]) -> list[Identities]:
    """By chunk, through all samples."""
    chunks = [chunk for sample in samples for chunk in sample.chunks]
    return [Identities(chunk.rows, partial(_load_identities, identity, chunk)) for chunk in chunks]


def _deal(shared: tuple[int, Outbox], chunks: dict[int, Identities]) -> list[Entry]:
    """An entry for each class."""
    class_count, outbox = shared
    by_class: list[list[Array]] = [[] for _ in range(class_count)]
    for chunk in chunks.values():
        identities = chunk.load().astype(np.uint64)
        classes = (mix(identities) % np.uint64(class_count)).astype(np.uint16)
        ends = np.cumsum(np.bincount(classes, minlength=class_count))
        parts = np.split(identities[np.argsort(classes, kind="stable")], ends[:-1])
        for class_parts, part in zip(by_class, parts, strict=True):
            class_parts.append(part)
    return [
        outbox.put_temporary(_Dealt(np.concatenate(parts), np.array(list(chunks)), np.array(list(map(len, parts)))))
        for parts in by_class
    ]


def _match_class(summarise: Callable[[Matches], Sum], entries: Sequence[Entry]) -> Sum:
    dealt = [entry.load(_Dealt) for entry in entries]
    identities = np.concatenate([part.identities for part in dealt])
    if np.diff(np.sort(identities)).all():
        return summarise(Matches(identities[:0], np.empty(0, np.int32), np.empty(0, np.int32)))
    chunks = np.concatenate([np.repeat(part.chunks.astype(np.int32), part.sizes) for part in dealt])
    order = np.argsort(identities, kind="stable")
    again = np.flatnonzero(np.diff(identities[order]) == 0)
    earlier = order[again]
    later = order[again + 1]
    return summarise(Matches(identities[later], chunks[earlier], chunks[later]))


def match(work: Work, chunks: Sequence[Identities], summarise: Callable[[Matches], Sum]) -> Sum:
    """The sum over the classes of what `summarise` makes of their matches. There must be a chunk."""
    rows = sum(chunk.rows for chunk in chunks)
    class_count = 1 + rows // ROWS_A_CLASS
    work = work.for_rows(rows)
    if rows <= work.pool.few_rows:
        work = replace(work, outbox=Outbox())

    groups: dict[int, dict[int, Identities]] = {}
    rows_before = np.cumsum([0, *(chunk.rows for chunk in chunks)])
    for number, chunk in enumerate(chunks):
        groups.setdefault(rows_before[number] // ROWS_A_CLASS, {})[number] = chunk
    dealt = work.map(_deal, (class_count, work.outbox), list(groups.values()), "", keep=False)
    by_group = [[entry.delivered() for entry in entries] for entries in dealt]
    return work.total(partial(_match_class, summarise), list(zip(*by_group, strict=True)))
