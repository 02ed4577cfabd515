"""Events that are in both the data and the control, as where two triggers fire on one collision."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, take
from conrad_coffea.inputs.duplicates import HELD_AT_ONCE
from conrad_coffea.inputs.samples import Events, Sample, tables

__all__ = ["without", "without_shared"]

CUT = "not_in_data"


def few(rows: int) -> float:
    """How many of a sample's events may be shared. More are no overlap of triggers, but a fault of the selection."""
    return max(0.005 * rows, min(20, 0.1 * rows))


def without_shared(events: Events, config: Config) -> Events:
    """Take a few shared events out of each control. Many stay, for the search to refuse.

    Only the data's rows are compared, so a blind command learns nothing of the tail, which they then lack.
    """
    data = events.with_role("data")
    samples, cutflow, notes = [], dict(events.cutflow), list(events.notes)
    for sample in events.samples:
        shared = shared_ids(data, sample) if sample.role == "control" else np.empty(0, np.uint64)
        if 0 < len(shared) <= few(min(sample.rows, sum(one.rows for one in data))):
            before, sample = sample.rows, sample.changed(partial(without, shared))
            in_tail = (int(above(table[config.tail_variable], config.tail_cut).sum()) for table in tables([sample]))
            cuts = {name: count for name, count in cutflow[sample.name].items() if name not in ("selected", "tail")}
            cutflow[sample.name] = cuts | {CUT: sample.rows, "selected": sample.rows, "tail": sum(in_tail)}
            notes.append(
                f"Events of {sample.name} that are also in the data were left out of it: {before - sample.rows}."
            )
        samples.append(sample)
    return replace(events, samples=tuple(samples), cutflow=cutflow, notes=notes)


def shared_ids(data: list[Sample], control: Sample) -> Array:
    def ids(samples: list[Sample], remainder: int) -> Iterator[Array]:
        for chunk in (chunk for sample in samples for chunk in sample.chunks):
            values = chunk.load()["nominal"]["event_id"]
            yield values[values % np.uint64(passes) == remainder]

    rows = sum(sample.rows for sample in data)
    passes = 1 + (rows + control.rows) // HELD_AT_ONCE
    found = [np.empty(0, np.uint64)]
    for remainder in range(passes if rows and control.rows else 0):
        known, wanted = (np.sort(np.concatenate(list(ids(side, remainder)))) for side in (data, [control]))
        found.append(wanted[np.searchsorted(known, wanted, "right") > np.searchsorted(known, wanted, "left")])
    return np.concatenate(found)


def without(shared: Array, table: Table) -> Table:
    return take(table, ~np.isin(table["event_id"], shared))
