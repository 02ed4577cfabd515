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
    first_entry = int(metadata_of(events).get("entrystart", 0))
    table = {"origin_entry": entries.astype(np.int64) + first_entry}
    for name, numbers in _event_numbers(events).items():
        table[f"origin_{name}"] = numbers[entries]
    return table


def _event_numbers(events: ak.Array) -> Table:
    """The run, the luminosity block and the event, as far as the tree has them as one whole number an event."""
    leaves = Leaves.of(events)
    table = {}
    for name in EVENT_NUMBERS:
        if name in leaves and leaves[name].ndim == 1:
            values = ak.to_numpy(leaves[name])
            if values.dtype.kind in "iu":
                table[name] = values.astype(np.int64)
    return table


def find_entries(events: ak.Array, ids: Array) -> Array | None:
    """The positions of the events with these identifiers, if all are known."""
    for chunk_ids in _possible_ids(events):
        order = np.argsort(chunk_ids, kind="stable")
        ranks = np.searchsorted(chunk_ids[order], ids).clip(max=len(chunk_ids) - 1)
        entries: Array = order[ranks]
        if np.array_equal(chunk_ids[entries], ids):
            return entries
    return None


def _possible_ids(events: ak.Array) -> Iterator[Array]:
    """What a processor may have returned as `event_id`."""
    # A tree that only looks like Delphes or NanoAOD may have leaves of any shape.
    with suppress(InputError, ValueError, IndexError):
        yield event_ids(events)
    numbers = _event_numbers(events)
    if "event" in numbers and len(np.unique(numbers["event"])) == len(events):
        yield numbers["event"].astype(np.uint64)
