"""Events that are in both the data and the control, as where two triggers fire on one collision."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.matching import Matches, identities_of, match
from conrad_coffea.inputs.passes import selected, total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.inputs.summary import Summary

__all__ = ["is_other_event", "shared_ids", "without_shared"]

CUT = "not_in_data"


def _most_shared(rows: int) -> float:
    """How many of a sample's events may be shared. More are no overlap of triggers, but a fault of the selection."""
    return max(0.005 * rows, min(20, 0.1 * rows))


def is_other_event(event_ids: Array, table: Table) -> Array:
    return ~np.isin(table["event_id"], event_ids)


def _in_both(data_chunks: int, most: int, matches: Matches) -> list[Array]:
    """Up to `most` of the identities that a later chunk shares with one of the first so many."""
    return [matches.identities[(matches.earlier < data_chunks) & (matches.later >= data_chunks)][:most]]


def shared_ids(work: Work, data: Sequence[Sample], other: Sample, most: int) -> Array:
    """The identities of the events in both. Where they are more than `most`, some are left out."""
    if not most:
        return np.empty(0, np.uint64)
    in_both = partial(_in_both, sum(len(sample.chunks) for sample in data), most + 1)
    return np.concatenate(match(work, identities_of([*data, other], itemgetter("event_id")), in_both))


def without_shared(events: Events, config: Config) -> Events:
    """Take a few shared events out of each control. Many stay, for the search to refuse.

    Only the data's rows are compared, so a blind command learns nothing of the tail, which they then lack.
    """
    data = events.with_role("data")
    for control in events.with_role("control"):
        tolerated = int(_most_shared(min(control.rows, sum(sample.rows for sample in data))))
        shared = shared_ids(events.work, data, control, tolerated)
        if 0 < len(shared) <= tolerated:
            events = _without(events, control, shared, config)
    return events


def _without(events: Events, control: Sample, shared: Array, config: Config) -> Events:
    name = control.name
    rest = selected(events.work, control, partial(is_other_event, shared))
    summary = total(events.work, [replace(rest, scale=1.0)], partial(Summary.of, config=config))
    cuts = {cut: count for cut, count in events.cutflow[name].items() if cut not in ("selected", "tail")}
    cutflow = cuts | {CUT: rest.rows, "selected": rest.rows, "tail": int(summary.rows[1])}
    note = f"Events of {name} that are also in the data were left out of it: {control.rows - rest.rows}."
    return replace(
        events,
        samples=tuple(rest if sample is control else sample for sample in events.samples),
        cutflow=events.cutflow | {name: cutflow},
        summaries=events.summaries | {name: summary},
        notes=[*events.notes, note],
    )
