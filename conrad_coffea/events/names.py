"""How Delphes and NanoAOD spell the same things."""

import re
from collections.abc import Collection
from typing import Literal

__all__ = [
    "EVENT_NUMBERS",
    "SPELLINGS",
    "USUAL",
    "WEIGHT",
    "Format",
    "Kind",
    "file_name",
    "leaf_name",
    "name_format",
    "recognise",
]

Format = Literal["Delphes", "NanoAOD"]
Kind = Literal["jets", "met", "photons", "muons"]

USUAL: dict[Format, dict[Kind, tuple[str, ...]]] = {
    "Delphes": {"jets": ("FatJet",), "met": ("MissingET",), "photons": ("Photon",), "muons": ("Muon",)},
    "NanoAOD": {"jets": ("FatJet",), "met": ("PuppiMET", "MET", "PFMET"), "photons": ("Photon",), "muons": ("Muon",)},
}
"""The collections that are read unless the config names others, best first."""

SPELLINGS: dict[Format, dict[str, tuple[str, ...]]] = {
    "Delphes": {
        "pt": ("PT",),
        "met": ("MET",),
        "eta": ("Eta",),
        "phi": ("Phi",),
        "mass": ("Mass",),
        "charge": ("Charge",),
        "softdrop_mass": ("SoftDroppedJet", "SoftDroppedP4"),
        **{f"tau{n}": ("Tau", f"Tau{n}") for n in range(1, 5)},
    },
    "NanoAOD": {"met": ("pt",), "softdrop_mass": ("msoftdrop",), "photon_id": ("cutBased", "cutBasedBitmap")},
}
"""The leaves that can hold a quantity, best first. A quantity that is not listed is a leaf's own name."""

WEIGHT: dict[Format, str] = {"Delphes": "Event.Weight", "NanoAOD": "genWeight"}
EVENT_NUMBERS = ("run", "luminosityBlock", "event")

ARRAY_SUFFIX = re.compile(r"(\[\d+\])+$")


def leaf_name(branch: str) -> str:
    """A branch as `Collection.leaf`: both `FatJet/FatJet.Tau[5]` and `FatJet_Tau` give `FatJet.Tau`."""
    name = ARRAY_SUFFIX.sub("", branch.rpartition("/")[2])
    return name if "." in name else name.replace("_", ".", 1)


def recognise(names: Collection[str]) -> Format | None:
    """The format whose spelling a tree with these leaf names follows, for those who ask to read it as one."""
    if "Event.Number" in names or any(name.endswith((".PT", ".MET")) for name in names):
        return "Delphes"
    if "luminosityBlock" in names or any(name.endswith(".pt") for name in names):
        return "NanoAOD"
    return None


def name_format(names: Collection[str]) -> str | None:
    """What a tree is, where that is plain. A branch that ends in `_pt` does not make it NanoAOD."""
    if any(name.startswith("AnalysisJetsAuxDyn.") for name in names):
        return "PHYSLITE"
    usual = {f"{name}.pt" for names in USUAL["NanoAOD"].values() for name in names}
    if recognise(names) == "NanoAOD" and "luminosityBlock" not in names and usual.isdisjoint(names):
        return None
    return recognise(names)


def file_name(path: str) -> str:
    """How messages name a file. The query of a URL is left out, as it may hold a token."""
    return (path.partition("?")[0] if "://" in path else path).rstrip("/").rpartition("/")[2]
