"""What files or a fileset hold, and a config that would read them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.inputs.fileset.options import read_options
from conrad_coffea.inputs.inspection.contents import Contents, contents_of, shared_objects
from conrad_coffea.inputs.inspection.guessing import TAIL_SHARE, guess_config
from conrad_coffea.inputs.readers.formats import open_source, reader_of
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, SeveralTables
from conrad_coffea.inputs.storage.faults import reporting_damage
from conrad_coffea.inputs.storage.files import File

__all__ = ["Inspection", "inspect"]

FOR_TREES = "# A config that reads these events. Save it, and pass it with --config.\n"
FOR_TABLES = (
    "# A config that reads these rows. Save it, and pass it with --config.\n"
    f"# Its columns are a guess, and its cut leaves about {TAIL_SHARE:.0%} of the first rows in the tail.\n"
)


@dataclass
class Inspection:
    fileset: Fileset | None
    """None for bare files."""
    contents: dict[str, list[Contents]] = field(default_factory=dict)
    """What could be opened, by dataset."""
    problems: list[str] = field(default_factory=list)
    """What would stop a run."""
    failed: bool = False
    """A file that opens has been inspected, whatever it holds. A fileset passes only if it could be run."""
    config: dict[str, Any] | None = None
    """For the built-in processor. None where no one choice of collections suits all trees of events."""

    def text(self) -> str:
        blocks = ["\n".join(_describe(files)) for files in self.contents.values()]
        if self.fileset:
            blocks = [_describe_dataset(dataset, self.contents[dataset.name]) for dataset in self.fileset.datasets]
        if self.problems and not self.failed:
            blocks.append("\n  ".join(["Problems:", *self.problems]))
        files = [file for files in self.contents.values() for file in files]
        tables = [file.values for file in files if file.entries and len(file.values) > 1]
        if config := self.config or guess_config(tables):
            text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True)
            blocks.append((FOR_TREES if self.config else FOR_TABLES) + text.rstrip())
        return "\n\n".join(filter(None, blocks))


def _count(files: list[Contents]) -> str:
    return f"{sum(file.entries for file in files):,} {'rows' if files and files[0].columns else 'events'}"


def _describe_dataset(dataset: Dataset, files: list[Contents]) -> str:
    role = dataset.role + (f", delete: {dataset.delete}" if dataset.delete else "")
    heading = f"{dataset.name} ({role}): {len(dataset.files):,} file{'s' * (len(dataset.files) > 1)}, {_count(files)}"
    return "\n  ".join([heading, *_describe(files)])


def _describe(files: list[Contents]) -> list[str]:
    """Files that are alike are shown by the first of them."""
    alike: dict[str, list[Contents]] = {}
    for file in files:
        kind = (file.facts["format"], file.tree, file.collections, list(file.columns), bool(file.facts.get("note")))
        alike.setdefault(repr(kind), []).append(file)
    lines = []
    for first, *others in alike.values():
        more = f", and {len(others):,} more like it with {_count(others)}"
        lines += [first.name + (more if others else ""), *first.lines()]
    return lines


def _look_into(file: File, dataset: Dataset, bare: bool) -> list[Contents]:
    hints = Hints(decimal=None if reader_of(file) is RootSource else read_options(dataset).decimal)
    try:
        with reporting_damage(file_name(file.path)), open_source(file, hints) as source:
            return [contents_of(source, dataset, bare)]
    except SeveralTables as error:
        found = [one for key in error.keys for one in _look_into(replace(file, tree=key), dataset, bare)]
        # A run chooses among tables by the config's columns, but not among trees of events.
        if not bare and not any(one.columns for one in found):
            raise
        return [replace(one, name=f"{one.name}:{one.tree}") for one in found]


def inspect(source: str | Path | Mapping[str, Any] | Fileset) -> Inspection:
    """Look into a fileset, or a file, URL, glob or folder. A single file that cannot be opened raises."""
    bare = isinstance(source, str | Path) and not str(source).lower().endswith((".json", ".yaml", ".yml"))
    # Taken for a control, a bare file gets the notes that its metadata would have to answer.
    bare_fileset = {"events": {"files": [source], "metadata": {"role": "control"}}}
    fileset = load_fileset(bare_fileset if bare else source, need_roles=False)
    found = Inspection(None if bare else fileset)
    for dataset in fileset.datasets:
        prefix, contents = "" if bare else f"{dataset.name}: ", found.contents.setdefault(dataset.name, [])
        for file in dataset.files:
            try:
                contents += (inside := _look_into(file, dataset, bare))
                found.problems += [prefix + one.problem for one in inside if one.problem]
            except InputError as error:
                if bare and len(dataset.files) == 1:
                    raise
                found.problems.append(f"{prefix}{error}")
                found.failed = True
    trees = [file for files in found.contents.values() for file in files if not file.columns]
    if trees and all(file.collections for file in trees):
        objects = shared_objects([file.collections for file in [one for one in trees if one.entries] or trees])
        shown: dict[str, Any] = {"selection": {"jet_pt", "met"}, "tail_cut": True, "features": True}
        if {"jets", "met"} <= objects.keys():
            found.config = {"objects": objects} | Config().model_dump(mode="json", include=shown)
        else:
            found.problems.append("No jet and MET collections are common to all files. Remake them with the same ones.")
    found.failed |= bool(found.problems) and not bare
    return found
