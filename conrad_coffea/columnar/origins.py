"""Columns by which a selected event is found again in its file."""

from collections.abc import Iterator
from contextlib import suppress

import awkward as ak
import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.access import event_ids
from conrad_coffea.events.leaves import Leaves, metadata_of
from conrad_coffea.events.names import EVENT_NUMBERS

__all__ = ["ORIGINS", "find_entries", "origins"]

ORIGINS = tuple(f"origin_{name}" for name in ("entry", *EVENT_NUMBERS))


def origins(events: ak.Array, entries: Array) -> Table:
    """The origin of the events at these positions in a chunk."""
    table = {"origin_entry": entries.astype(np.int64) + int(metadata_of(events).get("entrystart", 0))}
    return table | {f"origin_{name}": values[entries] for name, values in event_numbers(events).items()}


def event_numbers(events: ak.Array) -> Table:
    leaves = Leaves.of(events)
    found = {name: leaves[name] for name in EVENT_NUMBERS if name in leaves}
    plain = {name: ak.to_numpy(array) for name, array in found.items() if array.ndim == 1}
    return {name: values.astype(np.int64) for name, values in plain.items() if values.dtype.kind in "iu"}


def find_entries(events: ak.Array, ids: Array) -> Array | None:
    """The positions of the events with these identifiers, if all are known."""
    for known in identifiers(events):
        order = np.argsort(known, kind="stable")
        entries: Array = order[np.searchsorted(known[order], ids).clip(max=len(known) - 1)]
        if np.array_equal(known[entries], ids):
            return entries
    return None


def identifiers(events: ak.Array) -> Iterator[Array]:
    """What a processor may have returned as `event_id`."""
    # A tree that only looks like Delphes or NanoAOD may have leaves of any shape.
    with suppress(InputError, ValueError, IndexError):
        yield event_ids(events)
    numbers = event_numbers(events)
    if "event" in numbers and len(np.unique(numbers["event"])) == len(events):
        yield numbers["event"].astype(np.uint64)
