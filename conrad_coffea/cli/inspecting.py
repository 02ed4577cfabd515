"""`conrad inspect`: what each source holds, as text."""

from collections.abc import Sequence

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
        lines += [first.name + (more if others else ""), *_lines(first)]
    return lines


def _lines(file: Contents) -> list[str]:
    width = max(map(len, file.columns), default=0)
    facts = [f"  {label:<9}{value}" for label, value in file.facts.items() if value]
    return facts + [f"    {name:<{width}}  {words}" for name, words in file.columns.items()]


def describe(found: Inspection) -> str:
    blocks = ["\n".join(_describe(files)) for files in found.contents.values()]
    if found.fileset:
        blocks = [_describe_dataset(dataset, found.contents[dataset.name]) for dataset in found.fileset.datasets]
    if found.notes:
        blocks.append("\n  ".join(["Notes:", *found.notes]))
    if found.problems and not found.failed:
        blocks.append("\n  ".join(["Problems:", *found.problems]))
    files = [file for files in found.contents.values() for file in files]
    tables = [file.values for file in files if file.entries and len(file.values) > 1]
    if config := found.config or guess_config(
        [{name: one[name] for name in one if not is_weight(name)} for one in tables]
    ):
        text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True)
        blocks.append((FOR_TREES if found.config else FOR_TABLES) + text.rstrip())
    return "\n\n".join(filter(None, blocks))


def inspect_all(sources: Sequence[str]) -> None:
    """A source at fault does not keep the others from being shown."""
    problems, gap = [], ""
    for source in sources:
        try:
            found = inspect(source)
        except InputError as error:
            problems.append(str(error))
            continue
        problems += found.problems if found.failed else []
        if text := describe(found):
            print(gap + text, flush=True)
            gap = "\n"
    if problems:
        raise InputError("\n".join(problems))
