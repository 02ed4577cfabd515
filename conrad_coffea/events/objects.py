"""Collections of jets, photons, muons and MET: finding them, and working on them as flat arrays."""

from functools import cached_property

import awkward as ak
import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.choices import preferred_first, record
from conrad_coffea.events.leaves import Leaves, numbers
from conrad_coffea.events.names import SPELLINGS, USUAL, Format, Kind, leaf_name

__all__ = ["Collection", "find", "offers", "pick", "usable"]

FALLBACK_LEAVES: dict[str, Kind] = {"photon_id": "photons", "softdrop_mass": "jets"}
DESCRIPTIONS: dict[Kind, str] = {
    "jets": "N-subjettiness",
    "met": "missing momentum",
    "photons": "photons",
    "muons": "muons",
}
REMEDIES: dict[Format, dict[Kind, str]] = {
    "Delphes": {
        "jets": "It has no large-R jets with N-subjettiness: run Delphes with a FastJetFinder that sets "
        "ComputeNsubjettiness, and write its jets to the tree.",
        "met": "It has no missing momentum (MET) at all: write MissingET to the tree in the Delphes card.",
        "photons": 'It has no photons at all: write Photon to the tree in the Delphes card, or remove "delete".',
        "muons": 'It has no muons at all: write Muon to the tree in the Delphes card, or remove "delete".',
    },
    "NanoAOD": {
        "jets": "It has no large-R jets with N-subjettiness: keep the FatJet branches when skimming.",
        "met": "It has no missing momentum (MET) at all: keep the PuppiMET branches when skimming.",
        "photons": 'It has no photons at all: keep the Photon branches when skimming, or remove "delete".',
        "muons": 'It has no muons at all: keep the Muon branches when skimming, or remove "delete".',
    },
}


def _leaf_of(leaves: Leaves, collection: str, leaf: str) -> str:
    """A collection's name may hold an underscore itself: `pt` of `MET_T1` is the leaf `MET.T1_pt`."""
    dotted = f"{collection}.{leaf}"
    return dotted if dotted in leaves or leaves.format == "Delphes" else leaf_name(f"{collection}_{leaf}")


def _collection_names(leaves: Leaves) -> list[str]:
    names = [name.partition(".")[0] for name in leaves.keys]
    if leaves.format == "NanoAOD":
        names += [leaves.spelled(name).removesuffix("_pt") for name in leaves.keys if name.endswith("_pt")]
    return names


class Collection:
    """The objects of all events end to end. `collection["pt"]` is a flat float64 array in either format."""

    def __init__(self, leaves: Leaves, name: str) -> None:
        self.leaves = leaves
        self.name = name
        self._values: dict[str, Array] = {}

    def _spellings(self, quantity: str) -> list[str]:
        leaves = SPELLINGS[self.leaves.format].get(quantity, (quantity,))
        names = [_leaf_of(self.leaves, self.name, leaf) for leaf in leaves]
        return preferred_first(quantity, names) if quantity in FALLBACK_LEAVES else names

    def has(self, quantity: str) -> bool:
        return any(name in self.leaves for name in self._spellings(quantity))

    def leaf(self, quantity: str, remedy: str = "choose features that do not need it") -> str:
        """The name of the leaf that holds a quantity."""
        spellings = self._spellings(quantity)
        for name in spellings:
            if name in self.leaves:
                if quantity in FALLBACK_LEAVES:
                    record(quantity, self.leaves.spelled(name))
                return name
        names = " or ".join(f'"{self.leaves.spelled(name)}"' for name in spellings)
        raise InputError(f"{self.leaves.source} has no branch {names}. Keep it when slimming the file, or {remedy}.")

    def __getitem__(self, quantity: str) -> Array:
        if quantity not in self._values:
            self._values[quantity] = self._read(quantity)
        return self._values[quantity]

    def _read(self, quantity: str) -> Array:
        leaf = self.leaf(quantity)
        if not self.aligned(quantity):
            names = " and ".join(f'"{self.leaves.spelled(name)}"' for name in (leaf, self.leaf("pt")))
            raise InputError(
                f"{self.leaves.source}: {names} differ in length, and so describe different objects. "
                "Choose another collection, or read the file with a processor of your own."
            )
        values = ak.flatten(self.leaves[leaf])
        if values.fields:
            # Delphes stores the groomed jet as a four-vector, or as the first of several.
            return invariant_mass(values[:, 0] if values.ndim > 1 else values)
        if leaf.endswith(".Tau"):
            subjet_count = int(quantity.removeprefix("tau"))
            return numbers(values[:, subjet_count - 1])
        return numbers(values)

    def aligned(self, quantity: str) -> bool:
        """Whether there is one value for each object. A common prefix does not promise that."""
        values = self.leaves[self.leaf(quantity)]
        return values.ndim > 1 and np.array_equal(ak.to_numpy(ak.num(values)), self.counts)

    def per_event(self, quantity: str) -> Array:
        """A quantity of a collection that holds one object an event, such as MET."""
        return self.leaves.per_event(self.leaf(quantity, "choose another collection with objects.met"))

    @cached_property
    def counts(self) -> Array:
        counts: Array = ak.to_numpy(ak.num(self.leaves[self.leaf("pt")]))
        return counts

    @cached_property
    def event(self) -> Array:
        """The event to which each object belongs."""
        return np.repeat(np.arange(self.leaves.length), self.counts)

    def total(self, values: Array) -> Array:
        """The sum over each event's objects."""
        return np.bincount(self.event, weights=values, minlength=self.leaves.length)

    def leading(self, eligible: Array) -> Array:
        """The index of each event's hardest eligible object (the first of equals), or -1. Order is not assumed."""
        candidates = np.flatnonzero(eligible & ~np.isnan(self["pt"]))
        event = self.event[candidates]
        pt = self["pt"][candidates]
        highest_pt = np.full(self.leaves.length, -np.inf)
        np.maximum.at(highest_pt, event, pt)
        winners = candidates[pt == highest_pt[event]]
        is_first_of_its_event = np.diff(self.event[winners], prepend=-1) > 0
        winners = winners[is_first_of_its_event]
        index = np.full(self.leaves.length, -1)
        index[self.event[winners]] = winners
        return index

    def unfilled(self, quantity: str) -> bool:
        """Whether there are objects, and the quantity is zero in all of them."""
        return self[quantity].size > 0 and not self[quantity].any()


def pick(values: Array, index: Array) -> Array:
    """The values at the indices that `Collection.leading` gives, with NaN for -1."""
    picked: Array = np.append(values, np.nan)[index]
    return picked


def invariant_mass(vectors: ak.Array) -> Array:
    """The mass of TLorentzVectors, negative where they are spacelike."""
    paths = (("fP", "fX"), ("fP", "fY"), ("fP", "fZ"), "fE") if "fE" in vectors.fields else tuple("xyzt")
    x, y, z, energy = (numbers(vectors[path]) for path in paths)
    squared = energy**2 - x**2 - y**2 - z**2
    mass: Array = np.sign(squared) * np.sqrt(np.abs(squared))
    return mass


def fits(collection: Collection, kind: Kind) -> bool:
    """Whether a collection has the shape of this kind of object."""
    quantity = "met" if kind == "met" else "pt"
    if not collection.has(quantity):
        return False
    if collection.leaves.format == "Delphes":
        return True
    # NanoAOD calls MET "pt" too, and only the shape tells it from a list of objects.
    return bool(collection.leaves[collection.leaf(quantity)].ndim == (1 if kind == "met" else 2))


def _is_named_like(name: str, kind: Kind, file_format: Format) -> bool:
    """Whether a collection's name allows it to be reconstructed objects of this kind."""
    if name.startswith(("Gen", "Sub", "Fsr")):
        return False
    # These are known by their leaves.
    if kind == "jets" or (kind == "met" and file_format == "Delphes"):
        return True
    return kind.removesuffix("s") in name.lower()


def _has_subjettiness(jets: Collection) -> bool:
    return jets.has("tau1") and fits(jets, "jets") and jets.aligned("tau1") and not jets.unfilled("tau1")


def usable(leaves: Leaves, kind: Kind) -> list[str]:
    """The reconstructed collections that can serve as this kind of object, the usual ones first."""
    names = dict.fromkeys([*USUAL[leaves.format][kind], *_collection_names(leaves)])
    collections = [Collection(leaves, name) for name in names if _is_named_like(name, kind, leaves.format)]
    if kind == "jets":
        return [jets.name for jets in collections if _has_subjettiness(jets)]
    return [collection.name for collection in collections if fits(collection, kind)]


def offers(leaves: Leaves, config: Config) -> dict[str, tuple[str, ...]]:
    """What a file has for each purpose that has a fallback, best first. No event is read."""
    if leaves.known_format is None:
        return {}
    offered = {}
    if leaves.format == "NanoAOD":
        offered["met"] = tuple(name for name in USUAL["NanoAOD"]["met"] if f"{name}.pt" in leaves)
    for quantity, kind in FALLBACK_LEAVES.items():
        spellings = SPELLINGS[leaves.format].get(quantity, ())
        if len(spellings) > 1:
            collection = getattr(config.objects, kind) or USUAL[leaves.format][kind][0]
            names = [_leaf_of(leaves, collection, spelling) for spelling in spellings]
            offered[quantity] = tuple(name for name in names if name in leaves)
    return {purpose: names for purpose, names in offered.items() if names}


def find(leaves: Leaves, kind: Kind, config: Config) -> Collection:
    """The collection that the config names, or else the format's usual one."""
    chosen: str | None = getattr(config.objects, kind)
    names = [chosen] if chosen else preferred_first(kind, USUAL[leaves.format][kind])
    for name in names:
        collection = Collection(leaves, name)
        if fits(collection, kind):
            record(kind, name)
            return collection
    raise InputError(_missing_collection(leaves, kind, names[0], may_be_misspelled=bool(chosen)))


def _missing_collection(leaves: Leaves, kind: Kind, name: str, may_be_misspelled: bool) -> str:
    cause = f'{leaves.source} has no collection "{name}"'
    if any(key.startswith(f"{name}.") for key in leaves.keys):
        cause = f'{leaves.source} has a collection "{name}", but without the branches of {kind}'
    choices = usable(leaves, kind)
    if not choices:
        return f"{cause}. {REMEDIES[leaves.format][kind]}"
    guess = nearest(name, choices).partition("Choose from")[0] if may_be_misspelled else ""
    return (
        f"{cause}. {guess}Collections with {DESCRIPTIONS[kind]} in this file: {', '.join(choices)}. "
        f"Choose one with objects.{kind}."
    )
