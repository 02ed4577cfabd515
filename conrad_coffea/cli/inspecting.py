"""`conrad inspect`: what each source holds, as text."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import yaml

from conrad_coffea.config.guessing import TAIL_SHARE, guess_config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import is_weight
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.inspection import Contents, Inspection, inspect

__all__ = ["describe", "inspect_all"]

FOR_TREES = "# A config that reads these events. Save it, and pass it with --config.\n"
FOR_TABLES = (
    "# A config that reads these rows. Save it, and pass it with --config.\n"
    f"# Its columns are a guess, and its cut leaves about {TAIL_SHARE:.0%} of the first rows in the tail.\n"
)


def inspect_all(sources: Sequence[str]) -> None:
    """Print what each source holds. A source at fault does not keep the others from being shown."""
    problems = []
    gap = ""
    for source in sources:
        try:
            inspection = inspect(source)
        except InputError as error:
            problems.append(str(error))
            continue
        if inspection.failed:
            problems += inspection.problems
        text = describe(inspection)
        if text:
            print(gap + text, flush=True)
            gap = "\n"
    if problems:
        raise InputError("\n".join(problems))


def describe(inspection: Inspection) -> str:
    if inspection.fileset:
        datasets = inspection.fileset.datasets
        paragraphs = [_describe_dataset(dataset, inspection.contents[dataset.name]) for dataset in datasets]
    else:
        paragraphs = ["\n".join(_describe_files(files)) for files in inspection.contents.values()]
    if inspection.notes:
        paragraphs.append(_under_heading("Notes:", inspection.notes))
    if inspection.problems and not inspection.failed:
        paragraphs.append(_under_heading("Problems:", inspection.problems))
    paragraphs.append(_suggest_config(inspection))
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _under_heading(heading: str, lines: list[str]) -> str:
    return "\n  ".join([heading, *lines])


def _describe_dataset(dataset: Dataset, files: list[Contents]) -> str:
    role = f"{dataset.role}, delete: {dataset.delete}" if dataset.delete else dataset.role
    noun = "files" if len(dataset.files) > 1 else "file"
    heading = f"{dataset.name} ({role}): {len(dataset.files):,} {noun}, {_count_entries(files)}"
    return _under_heading(heading, _describe_files(files))


def _count_entries(files: list[Contents]) -> str:
    are_tables = files and files[0].columns
    total = sum(file.entries for file in files)
    return f"{total:,} {'rows' if are_tables else 'events'}"


def _describe_files(files: list[Contents]) -> list[str]:
    """Files that are alike are shown by the first of them."""
    files_by_layout = defaultdict(list)
    for file in files:
        has_note = bool(file.facts.get("note"))
        layout = (file.facts["format"], file.tree, file.collections, list(file.columns), has_note)
        files_by_layout[repr(layout)].append(file)
    lines = []
    for first, *others in files_by_layout.values():
        heading = first.name
        if others:
            heading += f", and {len(others):,} more like it with {_count_entries(others)}"
        lines += [heading, *_describe_file(first)]
    return lines


def _describe_file(file: Contents) -> list[str]:
    width = max(map(len, file.columns), default=0)
    facts = [f"  {label:<9}{value}" for label, value in file.facts.items() if value]
    columns = [f"    {name:<{width}}  {description}" for name, description in file.columns.items()]
    return facts + columns


def _suggest_config(inspection: Inspection) -> str:
    """A config as YAML, or an empty text if none suits all the files."""
    if inspection.config:
        return FOR_TREES + _as_yaml(inspection.config)
    tables = []
    for file in chain.from_iterable(inspection.contents.values()):
        if file.entries and len(file.values) > 1:
            tables.append({name: values for name, values in file.values.items() if not is_weight(name)})
    config = guess_config(tables)
    return FOR_TABLES + _as_yaml(config) if config else ""


def _as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True).rstrip()
