"""What is learned from a file before it is read: that it is whole, and that it has what the selection needs."""

import glob
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.deletion import leading_photon
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import EVENT_NUMBERS, Format, file_name
from conrad_coffea.events.objects import find, pick, usable
from conrad_coffea.events.selection import Selector, variations_of
from conrad_coffea.inputs.datasets import Dataset, File
from conrad_coffea.inputs.rootfile import BadFile, first_events, open_tree

__all__ = ["SAMPLE", "BadFile", "FileInfo", "check_tree", "probe"]

SAMPLE = 300
"""How many events are looked at."""
FEWEST_FOR_HINT = 20
HARD = 100.0
"""GeV. Photons and MET above this are rare in samples that were not made for them."""

GROOMING = "ComputeSoftDrop", "softdrop_mass", "the soft-drop mass"
SUBJETTINESS = "ComputeNsubjettiness", "tau1", "N-subjettiness (Tau)"
CARD_OPTIONS = {"tau21": SUBJETTINESS, "tau32": SUBJETTINESS, "tau43": SUBJETTINESS, "softdrop_mass": GROOMING}


@dataclass(frozen=True)
class FileInfo:
    path: str
    tree: str
    format: Format | None
    """None for another kind of tree, which only a user's processor can read."""
    entries: int
    uuid: bytes
    size: int
    stamp: str
    """Changes whenever the file's content may have."""
    branches: tuple[str, ...] = ()
    """What the built-in processor will read. Empty where reading is not to be restricted."""
    hint: str | None = None
    """Says that the events do not look like what the dataset's `delete` implies."""

    @property
    def iteritems_options(self) -> dict[str, Any]:
        """For the Runner: describing only these branches saves most of its work on each chunk of a whole file."""
        # Unescaped, the brackets of Tau[5] would be a glob that matches nothing.
        return {"filter_name": [glob.escape(name) for name in self.branches]} if self.branches else {}


def probe(file: File, dataset: Dataset, config: Config, builtin: bool) -> FileInfo:
    """Check a file, raising `BadFile` for damage and `InputError` for a fault in the set-up."""
    name = file_name(file.path)
    with open_tree(file) as (directory, tree_name, tree):
        size = directory.file.source.num_bytes
        sample = first_events(tree, name, SAMPLE)
        branches, hint = check_tree(tree, sample, dataset, config) if builtin and tree.num_entries else ((), None)
        key = directory.key(tree_name)
        modified = directory.fDatimeM if "://" in file.path else Path(file.path).stat().st_mtime_ns
        parts = (directory.file.uuid, size, modified, key.fDatime, key.fCycle, key.fSeekKey, tree.num_entries)
        return FileInfo(
            path=file.path,
            tree=tree_name,
            format=sample.known_format,
            entries=tree.num_entries,
            uuid=directory.file.fUUID,
            size=size,
            stamp="-".join(map(str, parts)),
            branches=branches,
            hint=hint,
        )


def check_tree(tree: Any, sample: Leaves, dataset: Dataset, config: Config) -> tuple[tuple[str, ...], str | None]:
    """The branches that the built-in selection reads, and a hint if `delete` seems wrong."""
    check_filled(sample, config)
    # Running the selection on no events finds every missing leaf, and shows which ones it uses.
    dry_run = first_events(tree, sample.source, 0)
    selector = Selector(dry_run, config, dataset.delete, dataset.weighted)
    selector.select()
    metadata = dataset.metadata | {"role": dataset.role}
    selector.variations(metadata)
    for variation in variations_of(config, metadata).values():
        if isinstance(variation, str) and dataset.role == "signal":
            sample.factors(variation)
    needed = [*dry_run.used, *(name for name in EVENT_NUMBERS if name in dry_run)]
    branches = tuple(dry_run.keys[name].name for name in needed) if isinstance(tree, uproot.TTree) else ()
    return branches, deletion_hint(sample, dataset, config)


def check_filled(sample: Leaves, config: Config) -> None:
    """Delphes writes zeros for the substructure that its card does not ask for."""
    jets = find(sample, "jets", config)
    for option, quantity, words in (CARD_OPTIONS[name] for name in column_names(config) if name in CARD_OPTIONS):
        if jets.has(quantity) and jets.unfilled(quantity):
            remedy = "Choose features that do not need it."
            if sample.format == "Delphes":
                remedy = f"Set {option} for these jets in the Delphes card, or choose features that do not need it."
            if others := [name for name in usable(sample, "jets") if name != jets.name]:
                remedy += f" Collections with N-subjettiness: {', '.join(others)}. Choose one with objects.jets."
            raise InputError(f'{sample.source} has only zeros for {words} in "{jets.name}". {remedy}')


@np.errstate(all="ignore")
def deletion_hint(sample: Leaves, dataset: Dataset, config: Config) -> str | None:
    undeleted_control = dataset.role == "control" and dataset.delete is None
    if sample.length < FEWEST_FOR_HINT or not (undeleted_control or dataset.delete == "photon"):
        return None
    try:
        photons = find(sample, "photons", config)
        photon = pick(photons["pt"], leading_photon(photons, config))
    except InputError:
        # A control without photons needs none deleted.
        return None
    met = find(sample, "met", config).per_event("met")
    with_photon, with_met = np.mean(photon > np.maximum(met, HARD)), np.mean(met > HARD)
    if undeleted_control and with_photon > 0.3:
        return (
            f"{sample.source} looks like γ+jets: {with_photon:.0%} of its first {sample.length} events have a photon "
            'harder than their MET. Add "delete": "photon" to the dataset\'s metadata.'
        )
    # Few hard photons alone prove nothing: the soft slices of a true γ+jets sample have few too.
    if not undeleted_control and with_photon < 0.05 and with_met > 0.5:
        return (
            f"{sample.source} does not look like γ+jets: {with_photon:.0%} of its first {sample.length} events have "
            f'a hard photon, and {with_met:.0%} have large MET already. Remove "delete": "photon" from the '
            "dataset's metadata, or check objects.photons."
        )
    return None
