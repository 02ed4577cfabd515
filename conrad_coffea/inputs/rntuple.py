"""RNTuples, whose fields coffea's Runner cannot all read: uproot writes `FatJet.PT` as one field with a dot in it."""

import glob
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

import awkward as ak
import uproot

__all__ = ["is_flat", "is_rntuple", "needs_preloading", "read_events", "read_field"]

FIRST_WITH_RNTUPLES = (2026, 7)
"""The oldest version of coffea whose Runner is known to read them."""


def is_rntuple(tree: Any) -> bool:
    return isinstance(tree, uproot.behaviors.RNTuple.RNTuple)


def is_flat(tree: Any) -> bool:
    """Whether each leaf is a field of its own, and can be asked for by name."""
    return len(tree.keys()) == len(tree.keys(recursive=False))


def needs_preloading(tree: Any) -> bool:
    too_old = tuple(map(int, version("coffea").split(".")[:2])) < FIRST_WITH_RNTUPLES
    return too_old or any("." in field.name for field in tree.fields)


def read_field(tree: Any, field: Any, stop: int) -> ak.Array:
    if "." not in field.name:
        return field.array(entry_stop=stop)
    # Asked directly, such a field takes the dot for a step down to a subfield.
    return tree.arrays(filter_name=glob.escape(field.name), entry_stop=stop)[field.name]


def read_events(tree: Any, fields: Iterable[str], schema: type, metadata: Mapping[str, Any]) -> ak.Array:
    """The NanoEvents that the Runner would make of the chunk that `metadata` describes. No `fields` means all."""
    from coffea.nanoevents import NanoEventsFactory  # `inspect` does without coffea, which is slow to import.
    from coffea.nanoevents.mapping import SimplePreloadedColumnSource

    start, stop = metadata["entrystart"], metadata["entrystop"]
    wanted = [glob.escape(name) for name in fields] or "*"
    arrays = tree.arrays(filter_name=wanted, entry_start=start, entry_stop=stop)
    columns = {name: ak.to_packed(arrays[name]) for name in arrays.fields}
    source = SimplePreloadedColumnSource(columns, metadata["fileuuid"], stop - start, metadata["treename"])
    return NanoEventsFactory.from_preloaded(source, schemaclass=schema, metadata=dict(metadata)).events()
