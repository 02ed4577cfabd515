"""One view of a tree's leaves, whichever schema or library delivers them."""

from collections.abc import Callable, Mapping
from typing import Any

import awkward as ak
import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.graphs import concrete, is_tracer
from conrad_coffea.events.names import WEIGHT, Format, file_name, leaf_name, recognise

__all__ = ["Leaves", "metadata_of", "numbers"]


class Leaves:
    """Leaves by their `Collection.leaf` names, each read at most once and only on demand."""

    def __init__(self, source: str, length: int, keys: Mapping[str, Any], read: Callable[[Any], ak.Array]) -> None:
        self.source = source
        self.length = length
        self.keys = keys
        self.known_format = recognise(keys)
        self.used: dict[str, ak.Array] = {}
        self._read = read

    @classmethod
    def of(cls, events: ak.Array) -> "Leaves":
        """The leaves of NanoEvents, flat or grouped into collections."""
        record = events.layout
        while not record.is_record:
            record = record.content
        keys: dict[str, str | tuple[str, str]] = {}
        for field, content in zip(record.fields, record.contents, strict=True):
            name = leaf_name(field)
            if content.fields and "." not in field:
                # DelphesSchema renames Tau[5] to Tau_5.
                keys |= {leaf_name(f"{field}.{leaf.removesuffix('_5')}"): (field, leaf) for leaf in content.fields}
            else:
                keys[name] = field
        metadata = metadata_of(events)
        source = file_name(metadata["filename"]) if "filename" in metadata else metadata.get("dataset", "The input")
        length = 0 if is_tracer(events) else len(events)
        return cls(source, length, keys, read=lambda key: concrete(events[key]))

    @property
    def format(self) -> Format:
        if self.known_format is None:
            raise InputError(
                f"{self.source} is neither Delphes nor NanoAOD: it has no branch like FatJet.PT or FatJet_pt. "
                "Check the tree's name, or read it with a processor of your own (--processor)."
            )
        return self.known_format

    def __contains__(self, name: str) -> bool:
        return name in self.keys

    def __getitem__(self, name: str) -> ak.Array:
        if name not in self.used:
            self.used[name] = self._read(self.keys[name])
        return self.used[name]

    def spelled(self, name: str) -> str:
        """A leaf's name as the file has it."""
        return name.replace(".", "_", 1) if self.known_format == "NanoAOD" else name

    def per_event(self, name: str, position: int = 0, missing: float = np.nan) -> Array:
        """One number an event. Of a list, the entry at `position`, or `missing` where the list is too short."""
        array = self[name]
        if array.ndim == 1:
            return numbers(array)
        counts = ak.to_numpy(ak.num(array))
        starts = np.cumsum(counts) - counts
        index = np.where(counts > position, starts + position, -1)
        values: Array = np.append(numbers(ak.flatten(array)), missing)[index]
        return values

    @property
    def weight(self) -> str | None:
        """The leaf of the generator weights."""
        return next((name for name in WEIGHT.values() if name in self), None)

    def weights(self, weighted: bool = True) -> Array:
        """The generator weights, or ones where there are none."""
        return self.per_event(self.weight, missing=1.0) if weighted and self.weight else np.ones(self.length)


def numbers(array: ak.Array) -> Array:
    """Float64, with NaN for None."""
    with np.errstate(invalid="ignore"):
        values: Array = np.ma.filled(ak.to_numpy(array).astype(np.float64), np.nan)
    return values


def metadata_of(events: ak.Array) -> Mapping[str, Any]:
    return events.layout.purelist_parameter("metadata") or {}
