"""What files hold, and a config that would read them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import yaml

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import Kind, file_name, name_format
from conrad_coffea.events.objects import usable
from conrad_coffea.events.selection import Selector
from conrad_coffea.inputs.datasets import Dataset, File, Fileset
from conrad_coffea.inputs.download import seekable
from conrad_coffea.inputs.filesets import load_fileset
from conrad_coffea.inputs.preflight import SAMPLE, check_tree
from conrad_coffea.inputs.rootfile import first_events, open_tree, tree_names

__all__ = ["Contents", "Inspection", "inspect"]

LABELS: dict[Kind, str] = {"jets": "jets", "met": "MET", "photons": "photons", "muons": "muons"}
PHYSLITE = "Read it with --processor, and set schema = coffea.nanoevents.PHYSLITESchema in your processor's class."
OTHER_TREE = (
    "It is neither Delphes nor NanoAOD. Read it with --processor, where the branch jet_pt is events.jet.pt, "
    "or as a table if the tail variable and the features are among its branches."
)


@dataclass(frozen=True)
class Contents:
    """One file. Its collections, weights and selected events are judged from the first `sampled` events."""

    name: str
    format: str | None
    tree: str
    trees: list[str]
    entries: int
    collections: dict[Kind, list[str]]
    weights: str
    sampled: int
    selected: int | None
    """Under the default cuts. None where the selection cannot run."""
    problem: str | None
    hint: str | None
    builtin: bool = True
    """False for a tree that only a user's processor can read."""

    def lines(self) -> list[str]:
        rows = {
            "format": self.format or "unknown",
            "trees": ", ".join(self.trees),
            "events": f"{self.entries:,} in {self.tree}",
            **{LABELS[kind]: ", ".join(names) or "none" for kind, names in self.collections.items()},
        }
        if self.weights:
            rows["weights"] = self.weights
        if self.selected is not None:
            rows["selected"] = f"{self.selected} of the first {self.sampled} events, under the default cuts"
        if self.hint:
            rows["note"] = self.hint
        return [f"  {label:<9}{value}" for label, value in rows.items()]


@dataclass(frozen=True)
class Inspection:
    contents: dict[str, list[Contents]]
    """The files that could be opened, by dataset."""
    config: dict[str, Any] | None
    """None where no one choice of collections suits all files."""
    problems: list[str]
    """What would stop a run."""
    fileset: Fileset | None
    """None for bare files."""

    def text(self) -> str:
        if self.fileset:
            blocks = [describe_dataset(dataset, self.contents[dataset.name]) for dataset in self.fileset.datasets]
        else:
            blocks = ["\n".join(describe_files(files)) for files in self.contents.values()]
        if self.problems:
            blocks.append("\n".join(["Problems:", *(f"  {problem}" for problem in self.problems)]))
        if self.config:
            text = yaml.safe_dump(self.config, sort_keys=False, default_flow_style=None, allow_unicode=True)
            blocks.append(f"# A config that reads these events. Save it, and pass it with --config.\n{text.rstrip()}")
        return "\n\n".join(blocks)


def describe_dataset(dataset: Dataset, files: list[Contents]) -> str:
    role = dataset.role + (f", delete: {dataset.delete}" if dataset.delete else "")
    count = f"{len(dataset.files):,} file{'s' * (len(dataset.files) > 1)}"
    heading = f"{dataset.name} ({role}): {count}, {sum(file.entries for file in files):,} events"
    return "\n  ".join([heading, *describe_files(files)])


def describe_files(files: list[Contents]) -> list[str]:
    """Files that are alike are shown by the first of them."""
    alike: dict[str, list[Contents]] = {}
    for file in files:
        alike.setdefault(repr((file.format, file.tree, file.collections, bool(file.hint))), []).append(file)
    lines = []
    for first, *others in alike.values():
        more = f", and {len(others):,} more like it with {sum(file.entries for file in others):,} events"
        lines += [first.name + (more if others else ""), *first.lines()]
    return lines


def inspect(source: str | Path | Mapping[str, Any] | Fileset) -> Inspection:
    """Look into a fileset, or a ROOT file, URL, glob or folder. A single file that cannot be opened raises."""
    bare = isinstance(source, str | Path) and not is_fileset(source)
    # Taken for a control, a bare γ+jets file gets its note about deleting the photon.
    bare_fileset = {"events": {"files": [source], "metadata": {"role": "control"}}}
    fileset = load_fileset(bare_fileset if bare else source, need_roles=False)
    contents: dict[str, list[Contents]] = {dataset.name: [] for dataset in fileset.datasets}
    problems = []
    for dataset in fileset.datasets:
        prefix = "" if bare else f"{dataset.name}: "
        for file in dataset.files:
            try:
                found = look_into(file, dataset)
            except InputError as error:
                if bare and len(dataset.files) == 1:
                    raise
                problems.append(f"{prefix}{error}")
                continue
            contents[dataset.name].append(found)
            if problem := found.problem or (found.hint if found.builtin and not bare else None):
                problems.append(f"{prefix}{problem}")
    files = [file for found in contents.values() for file in found]
    config = None
    if files and all(file.builtin and not file.problem for file in files):
        config = working_config([file for file in files if file.entries] or files)
        if config is None:
            problems.append("No jet and MET collections are common to all files. Remake them with the same ones.")
    return Inspection(contents, config, problems, None if bare else fileset)


def working_config(files: list[Contents]) -> dict[str, Any] | None:
    objects = shared_objects([file.collections for file in files])
    if not {"jets", "met"} <= objects.keys():
        return None
    shown: dict[str, Any] = {"selection": {"jet_pt", "met"}, "tail_cut": True, "features": True}
    return {"objects": objects} | Config().model_dump(mode="json", include=shown)


def is_fileset(source: str | Path) -> bool:
    return str(source).lower().endswith((".json", ".yaml", ".yml"))


def look_into(file: File, dataset: Dataset) -> Contents:
    name = file_name(file.path)
    with seekable(file.path) as path, open_tree(replace(file, path=path)) as (directory, tree_name, tree):
        sample = first_events(tree, name, SAMPLE)
        format = name_format(sample.keys)
        spelled = sample.known_format and format != "PHYSLITE"
        collections = {kind: usable(sample, kind) if spelled else [] for kind in get_args(Kind)}
        if not spelled or not (format or (collections["jets"] and collections["met"])):
            trees, advice = tree_names(directory), PHYSLITE if format else OTHER_TREE
            return Contents(
                name, format, tree_name, trees, tree.num_entries, {}, "", 0, None, None, advice, builtin=False
            )
        config = Config.model_validate({"objects": shared_objects([collections])})
        selected = problem = hint = None
        try:
            if tree.num_entries:
                _, hint = check_tree(tree, sample, dataset, config)
                selected = Selector(sample, config, dataset.delete, dataset.weighted).select().cutflow["selected"]
        except InputError as error:
            problem = str(error)
        trees, weights = tree_names(directory), describe_weights(sample, dataset.weighted)
        return Contents(
            name,
            format,
            tree_name,
            trees,
            tree.num_entries,
            collections,
            weights,
            sample.length,
            selected,
            problem,
            hint,
        )


def shared_objects(files: list[dict[Kind, list[str]]]) -> dict[str, str]:
    """For each kind of object, the best collection that every file with any such collection has."""
    objects = {}
    for kind in get_args(Kind):
        offers = [collections[kind] for collections in files if collections[kind]]
        if common := [name for offer in offers[:1] for name in offer if all(name in other for other in offers)]:
            objects[kind] = common[0]
    return objects


def describe_weights(sample: Leaves, weighted: bool) -> str:
    if sample.weight is None:
        return "none"
    branch, weights = sample.weight, sample.weights()
    if not weighted:
        return f"{branch}, ignored"
    if not weights.size:
        return branch
    if weights.min() == weights.max():
        return f"{branch}, all {weights[0]:.4g}"
    return f"{branch}, from {weights.min():.4g} to {weights.max():.4g}, {np.mean(weights < 0):.0%} negative"
