"""`conrad inspect`: each source in turn, as tables or as trees of events."""

from collections.abc import Sequence
from dataclasses import replace

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.filesets import load_fileset
from conrad_coffea.inputs.inspection import inspect, is_fileset
from conrad_coffea.inputs.tables.inspection import TableContents, describe_tables, look_into, suggest_config
from conrad_coffea.inputs.tables.opening import is_root

__all__ = ["inspect_all"]


def _tables(dataset: Dataset, prefix: str, problems: list[str]) -> list[TableContents] | None:
    """None for a dataset of event trees."""
    found: list[TableContents] = []
    for file in dataset.files:
        try:
            table = look_into(file, dataset)
        except InputError as error:
            problems.append(f"{prefix}{error}")
            continue
        if table is None and not found and all(map(is_root, dataset.files)):
            return None
        if table is None:
            problems.append(f"{prefix}{file.path} is no readable table, unlike the other files. Inspect it alone.")
        else:
            found.append(table)
    return found


def _inspect(source: str) -> tuple[list[str], list[str]]:
    """What to print, and what would stop a run."""
    bare = not is_fileset(source)
    fileset = load_fileset({"events": [source]} if bare else source, need_roles=False)
    blocks, problems, every, trees = list[str](), list[str](), list[TableContents](), list[Dataset]()
    for dataset in fileset.datasets:
        tables = _tables(dataset, "" if bare else f"{dataset.name}: ", problems)
        if tables is None or (bare and any(table.ntuple for table in tables)):
            trees.append(dataset)
        if tables:
            count = f"{len(dataset.files):,} file{'s' * (len(dataset.files) > 1)}"
            heading = f"{dataset.name} ({dataset.role}): {count}, {sum(table.entries for table in tables):,} rows"
            lines = describe_tables(tables)
            blocks.append("\n".join(lines) if bare else "\n  ".join([heading, *lines]))
            every += tables
    if not trees:
        return blocks + [config for config in [suggest_config(every)] if config], problems
    found = inspect(source if bare else replace(fileset, datasets=tuple(trees)))
    # A file that opens has been inspected, whatever it holds. A fileset passes only if it could be run.
    if found.problems and (found.fileset or not any(found.contents.values())):
        problems, found = problems + found.problems, replace(found, problems=[])
    if bare and (config := suggest_config(every)):
        return [found.text(), *blocks, config], problems
    return [*blocks, found.text()], problems


def inspect_all(sources: Sequence[str]) -> None:
    """A source at fault does not keep the others from being shown."""
    problems, gap = [], ""
    for source in sources:
        try:
            blocks, faults = _inspect(source)
        except InputError as error:
            blocks, faults = [], [str(error)]
        problems += faults
        for block in filter(None, blocks):
            print(gap + block, flush=True)
            gap = "\n"
    if problems:
        raise InputError("\n".join(problems))
