"""RNTuples, whose fields coffea's Runner cannot all read: uproot writes `FatJet.PT` as one field with a dot in it."""

import glob
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

import awkward as ak

from conrad_coffea.events.names import leaf_name

__all__ = ["is_flat", "needs_preloading", "read_events"]

FIRST_WITH_RNTUPLES = (2026, 7)
"""The oldest version of coffea whose Runner is known to read them."""


def is_flat(tree: Any) -> bool:
    """Whether each leaf is a field of its own, and can be asked for by name."""
    return len(tree.keys()) == len(tree.keys(recursive=False))


def coffea_is_old() -> bool:
    return tuple(map(int, version("coffea").split(".")[:2])) < FIRST_WITH_RNTUPLES


def needs_preloading(tree: Any) -> bool:
    return coffea_is_old() or any("." in field.name for field in tree.fields)


def read_events(tree: Any, fields: Iterable[str], schema: type, metadata: Mapping[str, Any]) -> ak.Array:
    """The NanoEvents that the Runner would make of the chunk that `metadata` describes. No `fields` means all."""
    from coffea.nanoevents import NanoEventsFactory  # `inspect` does without coffea, which is slow to import.
    from coffea.nanoevents.mapping import SimplePreloadedColumnSource

    start, stop = metadata["entrystart"], metadata["entrystop"]
    wanted = [glob.escape(name) for name in fields] or "*"
    arrays = tree.arrays(filter_name=wanted, entry_start=start, entry_stop=stop)
    columns = {name: ak.to_packed(arrays[name]) for name in arrays.fields}
    if coffea_is_old():
        _split_taus(columns)
    source = SimplePreloadedColumnSource(columns, metadata["fileuuid"], stop - start, metadata["treename"])
    return NanoEventsFactory.from_preloaded(source, schemaclass=schema, metadata=dict(metadata)).events()


def _split_taus(columns: dict[str, ak.Array]) -> None:
    """An old coffea takes no list of lists, so N-subjettiness goes by the names that it has in Delphes 3.2."""
    for name in list(columns):
        if leaf_name(name).endswith(".Tau"):
            taus = columns.pop(name)
            for index in range(5):
                columns[f"{leaf_name(name)}{index + 1}"] = ak.to_packed(taus[:, :, index])
