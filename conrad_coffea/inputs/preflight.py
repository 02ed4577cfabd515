"""What is learned from a file before it is read: that it is whole, and that it has what the selection needs."""

import glob
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.deletion import leading_photon
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import EVENT_NUMBERS, file_name, name_format
from conrad_coffea.events.objects import find, offers, pick, usable
from conrad_coffea.events.selection import Selector
from conrad_coffea.events.weights import reweightings, unnamed_nominals
from conrad_coffea.inputs.datasets import Dataset, File
from conrad_coffea.inputs.normalisation import Generated, read_generated
from conrad_coffea.inputs.rntuple import is_flat, is_rntuple, needs_preloading
from conrad_coffea.inputs.rootfile import BadFile, first_events, open_tree, reporting_damage, tree_names

__all__ = ["SAMPLE", "BadFile", "FileInfo", "check_tree", "probe"]

SAMPLE = 300
"""How many events are looked at."""
FEWEST_FOR_HINT = 20
HARD = 100.0
"""GeV. Photons and MET above this are rare in samples that were not made for them."""

OF_FALLBACK = ("", ".pt", ".phi")
"""A fallback is a leaf itself, or a MET collection."""
GROOMING = "ComputeSoftDrop", "softdrop_mass", "the soft-drop mass"
SUBJETTINESS = "ComputeNsubjettiness", "tau1", "N-subjettiness (Tau)"
CARD_OPTIONS = {"tau21": SUBJETTINESS, "tau32": SUBJETTINESS, "tau43": SUBJETTINESS, "softdrop_mass": GROOMING}


@dataclass(frozen=True)
class FileInfo:
    path: str
    tree: str
    format: str | None
    """Delphes, NanoAOD, PHYSLITE, or None for any other tree."""
    entries: int
    uuid: bytes
    size: int
    stamp: str
    """Changes whenever the file's content may have."""
    branches: tuple[str, ...] = ()
    """What the built-in processor will read. Empty where reading is not to be restricted."""
    hint: str | None = None
    """Says that the events do not look like what the dataset's `delete` implies."""
    numbered: bool = False
    """It has `run`, `luminosityBlock` and `event`."""
    weight: str | None = None
    """The branch of the generator weights."""
    generated: Generated = field(default_factory=Generated)
    offers: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """What it has for each purpose that has a fallback, best first."""
    remarks: tuple[str, ...] = ()
    preloaded: bool = False
    """An RNTuple whose fields the Runner would not find."""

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
        varied = builtin and dataset.role != "data" and tree.num_entries
        generated = Generated()
        if dataset.cross_section and "Runs" in tree_names(directory):
            with reporting_damage(name):
                generated = read_generated(directory["Runs"])
        key = directory.key(tree_name)
        modified = directory.fDatimeM if "://" in file.path else Path(file.path).stat().st_mtime_ns
        parts = (directory.file.uuid, size, modified, key.fDatime, key.fCycle, key.fSeekKey, tree.num_entries)
        return FileInfo(
            path=file.path,
            tree=tree_name,
            format=name_format(sample.keys),
            entries=tree.num_entries,
            uuid=directory.file.fUUID,
            size=size,
            stamp="-".join(map(str, parts)),
            branches=branches,
            hint=hint,
            numbered=all(name in sample for name in EVENT_NUMBERS),
            weight=sample.weight,
            generated=generated,
            offers=offers(sample, config) if tree.num_entries else {},
            remarks=tuple(check_weights(sample, dataset, config)) if varied else (),
            preloaded=is_rntuple(tree) and needs_preloading(tree),
        )


def check_tree(tree: Any, sample: Leaves, dataset: Dataset, config: Config) -> tuple[tuple[str, ...], str | None]:
    """The branches that the built-in selection reads, and a hint if `delete` seems wrong."""
    check_filled(sample, config)
    # Running the selection on no events finds every missing leaf, and shows which ones it uses.
    dry_run = first_events(tree, sample.source, 0)
    selector = Selector(dry_run, config, dataset.delete, dataset.weighted, dataset.role)
    selector.select()
    selector.variations(dataset.metadata | {"role": dataset.role})
    # The other files have a say in the fallbacks, so each must stay within reach.
    fallbacks = [f"{name}{leaf}" for names in offers(sample, config).values() for name in names for leaf in OF_FALLBACK]
    needed = dict.fromkeys([*dry_run.used, *fallbacks, *EVENT_NUMBERS, sample.weight or ""])
    branches = tuple(dry_run.keys[name].name for name in needed if name in dry_run)
    return branches if not is_rntuple(tree) or is_flat(tree) else (), deletion_hint(sample, dataset, config)


def check_weights(sample: Leaves, dataset: Dataset, config: Config) -> Iterator[str]:
    """Only a signal must have each variation's branches, but no dataset may have them in the wrong unit."""
    for pair in reweightings(config):
        try:
            factors = pair.up.factors(sample), pair.down.factors(sample)
        except InputError as error:
            if dataset.role == "signal" or error.__cause__:  # A cause is a fault of the file or the server.
                raise
        else:
            pair.refuse_far_from_one(sample, factors)
    yield from unnamed_nominals(sample, config)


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
