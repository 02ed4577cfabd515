"""How Delphes, NanoAOD and the tables of analyses spell the same things."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Literal

__all__ = [
    "EVENT_NUMBERS",
    "SPELLINGS",
    "USUAL",
    "WEIGHT",
    "Format",
    "Kind",
    "file_name",
    "is_weight",
    "leaf_name",
    "name_format",
    "name_some",
    "number_columns",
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
WEIGHT_NAMES = re.compile(
    r".*(weight(?!ed)|wgt|wght|(scale|fake|transfer) ?factor|scale ?1 ?fb).*"
    r"|(.* )?(s|ev|evt|event|gen|mc|pu|lumi|xs|xsec)?wts?( .*)?"
    r"|(.* )?(s|evt|event|gen|mc|xs|xsec)w( .*)?|(evt|event|gen|mc|tot|total|norm|xs|xsec|lumi|pu) w"
    r"|w (mc|gen|evt|event|nom|nominal|tot|total|norm|xs|xsec|lumi|pu)"
)
NO_EVENT_WEIGHT = re.compile(r".*(up|down| dn)|(n|num) .*|(m|pt) wt|sum.*")
"""A variation, a count of weights, their sum, or a quantity of a W boson."""
RUN_NAME, LUMINOSITY_BLOCK_NAME, EVENT_NAME = (
    re.compile(rf"(.*[ .])?f?({stem}) ?(number|num|nr|no|nb|id)?")
    for stem in ("i?run", "lumi|(lumi|luminosity) ?(block|section|sec)|ls|lbn?", "i?(event|evt|ev)")
)
COUNT_WORDS = ("n", "num", "is", "has", "good", "pass")
"""A name that starts with one of these, such as `nEvent` or `goodRun`, is a count or a flag."""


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


def name_some(names: Sequence[str], most: int = 10) -> str:
    """How messages list files, of which there may be thousands."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _words(name: str) -> str:
    """The form that the patterns above match: both `genWeight` and `GEN_WEIGHT` give "gen weight"."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)).lower()


def is_weight(name: str) -> bool:
    """Whether this looks like an event's weight. A capital W is taken for the boson."""
    if name == "w":
        return True
    words = re.sub(r"pile ?up", "pu", _words(name))
    is_boson = "w" in words.split() and "W" in name and "weight" not in words
    return bool(WEIGHT_NAMES.fullmatch(words)) and not NO_EVENT_WEIGHT.fullmatch(words) and not is_boson


def number_columns(columns: Iterable[str]) -> tuple[str, ...]:
    """The columns of the run, the luminosity block and the event, as far as there are any. Nothing without the last."""
    shortest_first = sorted(columns, key=len)
    candidates = [name for name in shortest_first if _words(name).partition(" ")[0] not in COUNT_WORDS]

    def first_match(pattern: re.Pattern[str]) -> str | None:
        return next((name for name in candidates if pattern.fullmatch(_words(name))), None)

    event = first_match(EVENT_NAME)
    if event is None:
        return ()
    return tuple(name for name in (first_match(RUN_NAME), first_match(LUMINOSITY_BLOCK_NAME), event) if name)
