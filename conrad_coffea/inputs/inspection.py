"""`inspect`: the way of reading, stopped early. Files are opened and checked as in a run, and their start is read."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import Kind, file_name, leaf_name, name_format
from conrad_coffea.events.objects import usable
from conrad_coffea.events.selection import Selector
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.inputs.fileset.options import read_options
from conrad_coffea.inputs.readers.formats import open_source, reader_of
from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Cells, Hints, NoEvents, SeveralTables, Source
from conrad_coffea.inputs.routing import has_objects
from conrad_coffea.inputs.storage.faults import reporting_damage
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.tables.plan import require_named, weight_doubt
from conrad_coffea.inputs.tables.values import floats
from conrad_coffea.inputs.trees import SAMPLE, plan_tree

__all__ = ["Contents", "Inspection", "inspect"]

MOST_SAMPLED = 500
"""Columns. Any further ones are only named."""
PHYSLITE = "Read it with --processor, and set schema = coffea.nanoevents.PHYSLITESchema in your processor's class."
OTHER_TREE = (
    "It is neither Delphes nor NanoAOD. Read it with --processor, where the branch jet_pt is events.jet.pt, "
    "or as a table if the tail variable and the features are among its branches."
)


@dataclass
class Contents:
    name: str
    tree: str
    entries: int
    facts: dict[str, str]
    """What is printed, by label."""
    columns: dict[str, str] = field(default_factory=dict)
    """Of a table, words for what each holds."""
    values: Table = field(default_factory=dict)
    """Of a table, the first rows of its columns of numbers."""
    collections: dict[Kind, list[str]] = field(default_factory=dict)
    """Of a tree that the built-in processor can read."""
    problem: str | None = None
    """What would stop a skim, or a search of a fileset."""


@dataclass
class Inspection:
    fileset: Fileset | None
    """None for bare files."""
    contents: dict[str, list[Contents]] = field(default_factory=dict)
    """What could be opened, by dataset."""
    problems: list[str] = field(default_factory=list)
    """What would stop a run."""
    notes: list[str] = field(default_factory=list)
    """On files that are left out, or that hold nothing."""
    failed: bool = False
    """A file that opens has been inspected, whatever it holds. A fileset passes only if it could be run."""
    config: dict[str, Any] | None = None
    """For the built-in processor. None where no one choice of collections suits all trees of events."""


def inspect(source: str | Path | Mapping[str, Any] | Fileset) -> Inspection:
    """Look into a fileset, or a file, URL, glob or folder. A single file that cannot be opened raises."""
    bare = isinstance(source, str | Path) and not str(source).lower().endswith((".json", ".yaml", ".yml"))
    # Taken for a control, a bare file gets the notes that its metadata would have to answer.
    bare_fileset = {"events": {"files": [source], "metadata": {"role": "control"}}}
    fileset = load_fileset(bare_fileset if bare else source, need_roles=False)
    found = Inspection(None if bare else fileset)
    found.notes += [note.removeprefix("events: ") if bare else note for note in fileset.notes]
    for dataset in fileset.datasets:
        prefix, contents = "" if bare else f"{dataset.name}: ", found.contents.setdefault(dataset.name, [])
        without_events = 0
        for file in dataset.files:
            try:
                contents += (inside := _look_into(file, dataset, bare))
                found.problems += [prefix + one.problem for one in inside if one.problem]
            except InputError as error:
                if bare and len(dataset.files) == 1:
                    raise
                without_events += isinstance(error, NoEvents)
                if isinstance(error, NoEvents) and without_events < len(dataset.files):
                    found.notes.append(f"{prefix}{file_name(file.path)} holds no events, and counts as having no rows.")
                    continue
                found.problems.append(f"{prefix}{error}")
                found.failed = True
    trees = [file for files in found.contents.values() for file in files if not file.columns]
    if trees and all(file.collections for file in trees):
        objects = _shared_objects([file.collections for file in [one for one in trees if one.entries] or trees])
        shown: dict[str, Any] = {"selection": {"jet_pt", "met"}, "tail_cut": True, "features": True}
        if {"jets", "met"} <= objects.keys():
            found.config = {"objects": objects} | Config().model_dump(mode="json", include=shown)
        else:
            found.problems.append("No jet and MET collections are common to all files. Remake them with the same ones.")
    found.failed |= bool(found.problems) and not bare
    return found


def _look_into(file: File, dataset: Dataset, bare: bool) -> list[Contents]:
    hints = Hints(decimal=None if reader_of(file) is RootSource else read_options(dataset).decimal)
    try:
        with reporting_damage(file_name(file.path)), open_source(file, hints) as source:
            return [_contents(source, dataset, bare)]
    except SeveralTables as error:
        found = [one for key in error.keys for one in _look_into(replace(file, tree=key), dataset, bare)]
        # A run chooses among tables by the config's columns, but not among trees of events.
        if not bare and not any(one.columns for one in found):
            raise
        return [replace(one, name=f"{one.name}:{one.tree}") for one in found]


def _contents(source: Source, dataset: Dataset, bare: bool) -> Contents:
    """A `bare` file has no metadata, so a doubt about that is no problem."""
    if source.entries == 0 and not source.columns:
        raise NoEvents(f"{source.name} has no columns and no rows. Check the job that wrote it.")
    flat = [name for name, kind in source.columns.items() if kind in (NUMBERS, TEXT)]
    meagre = len(flat) < 2 and name_format(list(map(leaf_name, source.columns)))
    if isinstance(source, RootSource) and (has_objects(source) or meagre):
        return _events(source, dataset, bare)
    return _table(source, dataset, flat)


def _range(values: Array) -> str:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return "no values"
    whole = np.array_equal(finite, np.floor(finite))
    low, high = (f"{end:.0f}" if whole and abs(end) < 1e15 else f"{end:.6g}" for end in (finite.min(), finite.max()))
    empty = f", {len(values) - len(finite):,} empty" if len(finite) < len(values) else ""
    return f"{'whole numbers' if whole else 'numbers'} from {low} to {high}{empty}"


def _heads(source: Source, names: list[str]) -> list[Cells]:
    """A run reads only its own columns, so one that cannot be read does not condemn the others."""
    try:
        return [source.head(names)]
    except Unreadable:
        heads = []
        for name in names:
            with suppress(Unreadable):
                heads.append(source.head([name]))
        if len(heads) < 2:
            raise
        return heads


def _table(source: Source, dataset: Dataset, flat: list[str]) -> Contents:
    found = Contents(
        source.name, source.tree, sum(span.stop - span.start for span in source.spans(2**62)), {"format": source.format}
    )
    found.facts["rows"] = f"{found.entries:,}" + (f" in {source.tree}" if source.tree.strip("/") else "")
    found.columns = {n: f"lists: pick an entry, as in {n}[0]" if k == LISTS else k for n, k in source.columns.items()}
    for head in _heads(source, flat[:MOST_SAMPLED]):
        for name in head.columns:
            try:
                found.values[name] = floats(head, name)
                found.columns[name] = _range(found.values[name])
            except InputError as error:
                first = str(error).replace(f', column "{name}"', "").partition(". ")[0]
                found.columns[name] = f"text, as in {first.removesuffix(' is not a number')}"
    if isinstance(source, RootSource) and len(flat) < len(source.columns):
        # Its metadata may be meant for a processor.
        found.facts |= {"format": f"unknown, in a {source.format}", "note": OTHER_TREE}
    else:
        require_named(source, options := read_options(dataset))
        found.facts["note"] = weight_doubt(source, dataset, [condition.column for condition in options.where]) or ""
    sampled = max(map(len, found.values.values()), default=0)
    found.facts["columns"] = f"{len(found.columns):,}" + (f", as in the first {sampled:,} rows" if sampled else "")
    return found


def _events(source: RootSource, dataset: Dataset, bare: bool) -> Contents:
    sample, entries = source.first_events(SAMPLE), source.entries or 0
    format = name_format(sample.keys)
    facts = {"format": format or "unknown", "trees": ", ".join(source.trees), "events": f"{entries:,} in {source.tree}"}
    if format == "PHYSLITE":
        return Contents(source.name, source.tree, entries, facts | {"note": PHYSLITE})
    collections = {kind: usable(sample, kind) for kind in get_args(Kind)}
    facts |= {kind.replace("met", "MET"): ", ".join(names) or "none" for kind, names in collections.items()}
    found = Contents(
        source.name, source.tree, entries, facts | {"weights": _weights(sample, dataset)}, collections=collections
    )
    config = Config.model_validate({"objects": _shared_objects([collections])})
    try:
        if entries:
            doubt = plan_tree(source, dataset, config, builtin=True).doubt
            selected = Selector(sample, config, dataset.delete, dataset.weighted).select().cutflow["selected"]
            found.facts["selected"] = f"{selected} of the first {sample.length} events, under the default cuts"
            found.facts["note"], found.problem = doubt or "", None if bare else doubt
    except InputError as error:
        found.problem, found.collections = str(error), {}
    return found


def _shared_objects(files: list[dict[Kind, list[str]]]) -> dict[str, str]:
    """For each kind of object, the best collection that every file with any such collection has."""
    objects = {}
    for kind in get_args(Kind):
        offers = [collections[kind] for collections in files if collections[kind]]
        if common := [name for offer in offers[:1] for name in offer if all(name in other for other in offers)]:
            objects[kind] = common[0]
    return objects


def _weights(sample: Leaves, dataset: Dataset) -> str:
    branch, weights = sample.weight, sample.weights()
    if branch is None or not weights.size:
        return branch or "none"
    if not dataset.weighted:
        return f"{branch}, ignored"
    if weights.min() == weights.max():
        return f"{branch}, all {weights[0]:.4g}"
    return f"{branch}, from {weights.min():.4g} to {weights.max():.4g}, {np.mean(weights < 0):.0%} negative"
