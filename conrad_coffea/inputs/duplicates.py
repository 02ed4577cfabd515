"""Events that occur twice. In the data they fake an excess, and shared with the control they hide one."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.samples import Sample

__all__ = ["HELD_AT_ONCE", "refuse_duplicates", "repeats"]

HELD_AT_ONCE = 16_000_000
"""Identities of events. More take several passes."""
CHANCE = 1e-4
"""The share of a file's events that may match another's by accident, where a processor gives no event_id."""
WIDESPREAD = 5e-3


def repeats(samples: list[Sample], identity: Callable[[Table], Array]) -> Iterator[tuple[int, int, int]]:
    """Pairs of chunks, numbered through all samples, and how many identities they share."""
    chunks = [chunk for sample in samples for chunk in sample.chunks]
    passes = 1 + sum(chunk.rows for chunk in chunks) // HELD_AT_ONCE
    for remainder in range(passes if chunks else 0):
        parts = [ids[ids % np.uint64(passes) == remainder] for ids in (identity(c.load()["nominal"]) for c in chunks)]
        (ids := np.concatenate(parts)).sort()
        if not len(again := np.flatnonzero(ids[1:] == ids[:-1])):
            continue
        order = np.argsort(np.concatenate(parts, out=ids))
        owners = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        pairs = np.sort([owners[order[again]], owners[order[again + 1]]], axis=0)
        found, counts = np.unique(pairs, axis=1, return_counts=True)
        yield from zip(found[0].tolist(), found[1].tolist(), counts.tolist(), strict=True)


def refuse_duplicates(source: str, samples: list[Sample]) -> None:
    places = [(sample.name, chunk.file) for sample in samples for chunk in sample.chunks]
    sizes: Counter[tuple[str, str]] = Counter()
    for sample in samples:
        for chunk in sample.chunks:
            sizes[sample.name, chunk.file] += chunk.rows
    shared: Counter[tuple[tuple[str, str], tuple[str, str]]] = Counter()
    for first, second, count in repeats(samples, lambda table: table["event_id"]):
        shared[places[first], places[second]] += count
    # Spread over many files, the copies can be few in each pair of them.
    rows = {sample.name: sample.rows for sample in samples}
    totals: Counter[tuple[str, str]] = Counter()
    for (one, other), count in shared.items():
        totals[one[0], other[0]] += count
    for (one, other), count in shared.most_common():
        widespread = totals[one[0], other[0]] > WIDESPREAD * min(rows[one[0]], rows[other[0]])
        if widespread or count > CHANCE * min(sizes[one], sizes[other]):
            where = " and ".join(f"{file_name(file)} ({name})" for name, file in dict.fromkeys([one, other]))
            raise InputError(
                f"{source}: {count:,} of the same events occur twice in {where}. Duplicate events fake a signal or "
                "hide one: keep one row an event, as pandas' drop_duplicates does, or make the selections exclude each "
                "other. (If they are different events, have your processor return an event_id, or name the columns "
                'that tell the rows of a table apart as "event_id" in its metadata.)'
            )
