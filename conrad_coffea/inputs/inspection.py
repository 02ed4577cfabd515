"""Looks into files without searching them. They are opened and checked as in a run, and only their start is read."""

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
"""How many columns of a table are read. Any further ones are only named."""
PHYSLITE = "Read it with --processor, and set schema = coffea.nanoevents.PHYSLITESchema in your processor's class."
OTHER_TREE = (
    "It is neither Delphes nor NanoAOD. Read it with --processor, where the branch jet_pt is events.jet.pt, "
    "or as a table if the tail variable and the features are among its branches."
)


@dataclass
class Contents:
    """What one table or tree holds."""

    name: str
    tree: str
    entries: int
    facts: dict[str, str]
    """What is printed, by label."""
    columns: dict[str, str] = field(default_factory=dict)
    """In a table, words for what each column holds."""
    values: Table = field(default_factory=dict)
    """In a table, the first rows of the columns of numbers."""
    collections: dict[Kind, list[str]] = field(default_factory=dict)
    """In a tree that the built-in processor can read, the usable collections of each kind."""
    problem: str | None = None
    """What would stop a skim, or a search of a fileset."""


@dataclass
class Inspection:
    fileset: Fileset | None
    """None for bare files, which are those given without a fileset."""
    contents: dict[str, list[Contents]] = field(default_factory=dict)
    """What could be opened, by dataset."""
    problems: list[str] = field(default_factory=list)
    """What would stop a run."""
    notes: list[str] = field(default_factory=list)
    """Remarks on files that are left out, or that hold nothing."""
    failed: bool = False
    """A bare file fails only if it cannot be opened. A fileset fails if it could not be run."""
    config: dict[str, Any] | None = None
    """A config for the built-in processor, if one choice of collections suits all trees of events."""


def inspect(source: str | Path | Mapping[str, Any] | Fileset) -> Inspection:
    """Look into a fileset, or a file, URL, glob or folder. A single file that cannot be opened raises."""
    is_bare = isinstance(source, str | Path) and not str(source).lower().endswith((".json", ".yaml", ".yml"))
    if is_bare:
        # Taken for a control, a bare file gets the notes that its metadata would have to answer.
        fileset = load_fileset({"events": {"files": [source], "metadata": {"role": "control"}}})
        inspection = Inspection(fileset=None, notes=[note.removeprefix("events: ") for note in fileset.notes])
    else:
        fileset = load_fileset(source, need_roles=False)
        inspection = Inspection(fileset=fileset, notes=list(fileset.notes))
    for dataset in fileset.datasets:
        _add_dataset(inspection, dataset, is_bare)
    _add_config(inspection)
    if inspection.problems and not is_bare:
        inspection.failed = True
    return inspection


def _add_dataset(inspection: Inspection, dataset: Dataset, is_bare: bool) -> None:
    prefix = "" if is_bare else f"{dataset.name}: "
    inspection.contents[dataset.name] = []
    files_without_events = 0
    for file in dataset.files:
        try:
            tables = _look_into(file, dataset, is_bare)
        except InputError as error:
            if is_bare and len(dataset.files) == 1:
                raise
            if isinstance(error, NoEvents):
                files_without_events += 1
            if isinstance(error, NoEvents) and files_without_events < len(dataset.files):
                name = file_name(file.path)
                inspection.notes.append(f"{prefix}{name} holds no events, and counts as having no rows.")
            else:
                inspection.problems.append(f"{prefix}{error}")
                inspection.failed = True
        else:
            inspection.contents[dataset.name] += tables
            inspection.problems += [prefix + table.problem for table in tables if table.problem]


def _add_config(inspection: Inspection) -> None:
    """Choose collections that all the trees of events have, if the built-in processor can read each of them."""
    trees = [file for files in inspection.contents.values() for file in files if not file.columns]
    if not trees or not all(tree.collections for tree in trees):
        return
    filled_trees = [tree for tree in trees if tree.entries]
    objects = _shared_objects([tree.collections for tree in filled_trees or trees])
    if "jets" not in objects or "met" not in objects:
        inspection.problems.append(
            "No jet and MET collections are common to all files. Remake them with the same ones."
        )
        return
    shown_keys: dict[str, Any] = {"selection": {"jet_pt", "met"}, "tail_cut": True, "features": True}
    inspection.config = {"objects": objects} | Config().model_dump(mode="json", include=shown_keys)


def _look_into(file: File, dataset: Dataset, is_bare: bool) -> list[Contents]:
    """The contents of each table or tree in a file."""
    decimal = None if reader_of(file) is RootSource else read_options(dataset).decimal
    try:
        with reporting_damage(file_name(file.path)), open_source(file, Hints(decimal=decimal)) as source:
            return [_contents(source, dataset, is_bare)]
    except SeveralTables as error:
        tables = []
        for key in error.keys:
            tables += _look_into(replace(file, tree=key), dataset, is_bare)
        # A run chooses among tables by the config's columns, but not among trees of events.
        if not is_bare and not any(table.columns for table in tables):
            raise
        return [replace(table, name=f"{table.name}:{table.tree}") for table in tables]


def _contents(source: Source, dataset: Dataset, is_bare: bool) -> Contents:
    if source.entries == 0 and not source.columns:
        raise NoEvents(f"{source.name} has no columns and no rows. Check the job that wrote it.")
    flat_columns = [name for name, kind in source.columns.items() if kind in (NUMBERS, TEXT)]
    if isinstance(source, RootSource):
        known_format = name_format([leaf_name(name) for name in source.columns])
        # A table needs a tail variable and a feature.
        if has_objects(source) or (known_format and len(flat_columns) < 2):
            return _tree_contents(source, dataset, is_bare)
    return _table_contents(source, dataset, flat_columns)


def _table_contents(source: Source, dataset: Dataset, flat_columns: list[str]) -> Contents:
    rows = source.count_rows()
    place = f" in {source.tree}" if source.tree.strip("/") else ""
    facts = {"format": source.format, "rows": f"{rows:,}{place}"}
    descriptions = {
        name: f"lists: pick an entry, as in {name}[0]" if kind == LISTS else kind
        for name, kind in source.columns.items()
    }
    values = {}
    for head in _heads(source, flat_columns[:MOST_SAMPLED]):
        for name in head.columns:
            try:
                values[name] = floats(head, name)
                descriptions[name] = _describe_numbers(values[name])
            except InputError as error:
                descriptions[name] = _describe_text(name, error)

    if isinstance(source, RootSource) and len(flat_columns) < len(source.columns):
        # Its metadata may be meant for a processor, and so is not checked.
        facts |= {"format": f"unknown, in a {source.format}", "note": OTHER_TREE}
    else:
        options = read_options(dataset)
        require_named(source, options)
        facts["note"] = weight_doubt(source, dataset, used=[condition.column for condition in options.where]) or ""
    facts["columns"] = f"{len(descriptions):,}"
    rows_read = max(map(len, values.values()), default=0)
    if rows_read:
        facts["columns"] += f", as in the first {rows_read:,} rows"
    return Contents(name=source.name, tree=source.tree, entries=rows, facts=facts, columns=descriptions, values=values)


def _heads(source: Source, names: list[str]) -> list[Cells]:
    """The first rows. A run reads only its own columns, so one that cannot be read does not condemn the others."""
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


def _describe_numbers(values: Array) -> str:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return "no values"
    are_whole = np.array_equal(finite, np.floor(finite))
    ends = (finite.min(), finite.max())
    low, high = (f"{end:.0f}" if are_whole and abs(end) < 1e15 else f"{end:.6g}" for end in ends)
    description = f"{'whole numbers' if are_whole else 'numbers'} from {low} to {high}"
    if len(finite) < len(values):
        description += f", {len(values) - len(finite):,} empty"
    return description


def _describe_text(name: str, error: InputError) -> str:
    """The error names the first cell that is no number, which serves as an example."""
    first_sentence = str(error).replace(f', column "{name}"', "").partition(". ")[0]
    return f"text, as in {first_sentence.removesuffix(' is not a number')}"


def _tree_contents(source: RootSource, dataset: Dataset, is_bare: bool) -> Contents:
    sample = source.first_events(SAMPLE)
    entries = source.entries or 0
    facts = {
        "format": name_format(sample.keys) or "unknown",
        "trees": ", ".join(source.trees),
        "events": f"{entries:,} in {source.tree}",
    }
    contents = Contents(name=source.name, tree=source.tree, entries=entries, facts=facts)
    if facts["format"] == "PHYSLITE":
        contents.facts["note"] = PHYSLITE
        return contents
    contents.collections = {kind: usable(sample, kind) for kind in get_args(Kind)}
    for kind, names in contents.collections.items():
        label = "MET" if kind == "met" else kind
        contents.facts[label] = ", ".join(names) or "none"
    contents.facts["weights"] = _describe_weights(sample, dataset)
    if not entries:
        return contents

    config = Config.model_validate({"objects": _shared_objects([contents.collections])})
    try:
        doubt = plan_tree(source, dataset, config, builtin=True).doubt
        selected = Selector(sample, config, dataset.delete, dataset.weighted).select().cutflow["selected"]
    except InputError as error:
        return replace(contents, problem=str(error), collections={})
    contents.facts["selected"] = f"{selected} of the first {sample.length} events, under the default cuts"
    contents.facts["note"] = doubt or ""
    # A bare file has no metadata, so a doubt about that is no problem.
    contents.problem = None if is_bare else doubt
    return contents


def _shared_objects(files: list[dict[Kind, list[str]]]) -> dict[str, str]:
    """For each kind of object, the best collection that every file with any such collection has."""
    objects = {}
    for kind in get_args(Kind):
        offers = [collections[kind] for collections in files if collections[kind]]
        if not offers:
            continue
        common = [name for name in offers[0] if all(name in offer for offer in offers)]
        if common:
            objects[kind] = common[0]
    return objects


def _describe_weights(sample: Leaves, dataset: Dataset) -> str:
    branch = sample.weight
    weights = sample.weights()
    if branch is None or not weights.size:
        return branch or "none"
    if not dataset.weighted:
        return f"{branch}, ignored"
    if weights.min() == weights.max():
        return f"{branch}, all {weights[0]:.4g}"
    return f"{branch}, from {weights.min():.4g} to {weights.max():.4g}, {np.mean(weights < 0):.0%} negative"
