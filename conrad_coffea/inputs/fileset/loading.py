"""A checked `Fileset` from any form of fileset that coffea takes."""

import logging
import os
import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from conrad_coffea.config.documents import describe, read_document
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset
from conrad_coffea.inputs.fileset.folders import Notify, output_files
from conrad_coffea.inputs.fileset.locations import expand, split_tree
from conrad_coffea.inputs.fileset.metadata import declared_group, read_metadata, steering_key
from conrad_coffea.inputs.readers.formats import READERS
from conrad_coffea.inputs.readers.memory import is_table
from conrad_coffea.inputs.storage.faults import public, without_secrets
from conrad_coffea.inputs.storage.files import File, InMemory, table_identity

__all__ = ["find_signal", "load_fileset", "refuse_reading_output"]

logger = logging.getLogger(__name__)

DATASET_KEYS = ("files", "treename", "metadata", "preload", "form", "compressed_form", "format", "did")
FILE_KEYS = ("object_path", "steps", "num_entries", "num_selected_entries", "uuid", "format", "lfn", "pfn")
EXAMPLE = '{"jets_met": {"files": ["events.root"], "metadata": {"role": "data"}}}'


def load_fileset(source: str | Path | Mapping[str, Any] | BaseModel | Fileset, *, need_roles: bool = True) -> Fileset:
    """Read a fileset and expand its globs and folders. No file of events is opened, and none need exist.

    Relative paths start from the file's folder, or from the working directory for a mapping. Without `need_roles`,
    a dataset that has no role is data.
    """
    if isinstance(source, Fileset):
        fileset = source
    elif isinstance(source, str | Path):
        content = read_document(source)
        fileset = _read_fileset(str(source), content, Path(source).expanduser().absolute().parent, need_roles)
    else:
        fileset = _read_fileset("fileset", source, Path.cwd(), need_roles)
    _check_names(fileset)
    _check_repeats(fileset)
    _check_cross_sections(fileset)
    return fileset


def find_signal(fileset: Fileset, name: str) -> Dataset:
    """The signal dataset called `name`, or the first of that `signal_group`."""
    signals = fileset.with_role("signal")
    by_group = {declared_group(signal.metadata) or signal.name: signal for signal in reversed(signals)}
    choices = by_group | {signal.name: signal for signal in signals}
    if name in choices:
        return choices[name]
    roles = {dataset.name: dataset.role for dataset in fileset.datasets}
    cause = f'"{name}" has the role {roles[name]}, not signal' if name in roles else f'no signal dataset is "{name}"'
    remedy = nearest(name, choices) if choices else 'Add a dataset with "metadata": {"role": "signal"}.'
    raise InputError(f"{fileset.source}: {cause}. {remedy}")


def refuse_reading_output(fileset: Fileset, output: Path) -> None:
    """A dataset that mixes a command's own output with other files would grow each time that the command is run."""
    written = output_files(output)
    if not written:
        return
    for dataset in fileset.datasets:
        earlier = [file.path for file in dataset.files if Path(file.path) in written]
        if 0 < len(earlier) < len(dataset.files):
            raise InputError(
                f"{fileset.source}: {dataset.name}: its files cover the output folder, as with {earlier[0]}, so the "
                "output of an earlier command would be read as more events. Narrow the glob, or move that folder."
            )


def _plain(value: Any) -> Any:
    """coffea's own classes for filesets, datasets and files become mappings."""
    return value.model_dump() if isinstance(value, BaseModel) else value


def _read_fileset(source: str, content: Any, folder: Path, need_roles: bool) -> Fileset:
    content = _plain(content)
    if not isinstance(content, Mapping) and is_table(content):
        example = '{"events": {"files": table, "metadata": {"role": "data"}}}'
        raise InputError(f"{source}: expected datasets by name, but found a table. Write, for example, {example}.")
    if not isinstance(content, Mapping) or not content:
        given = describe(content) if content else "nothing"
        raise InputError(f"{source}: expected datasets by name, but found {given}. Write, for example, {EXAMPLE}.")
    if "files" in content and content.keys() <= set(DATASET_KEYS):
        raise InputError(f"{source}: the dataset has no name. Write, for example, {EXAMPLE}.")
    datasets = []
    notes = []
    for name, entry in content.items():
        left_out: list[str] = []
        try:
            datasets.append(_read_dataset(str(name), _plain(entry), folder, need_roles, left_out.append))
        except InputError as error:
            raise InputError(f"{source}: {name}: {without_secrets(str(error))}") from None
        notes += [f"{name}: {note}" for note in left_out]
    return Fileset(source=source, datasets=tuple(datasets), notes=tuple(notes))


def _read_dataset(name: str, entry: Any, folder: Path, need_role: bool, notify: Notify) -> Dataset:
    if _is_only_files(entry):
        entry = {"files": entry}
    _check_keys(entry, DATASET_KEYS)
    files: list[File] = []
    for listed, details in _listed_files(entry.get("files")):
        if is_table(details):
            files.append(InMemory(listed, table=details))
            continue
        location, tree_in_path = split_tree(listed)
        tree = _agreed_tree(listed, [tree_in_path, _object_path(listed, details), entry.get("treename")])
        files += [File(path, tree) for path in expand(location, folder, notify)]
    if not files:
        raise InputError('it lists no files. Add "files": ["events.root"], or remove the dataset.')
    metadata = read_metadata(entry.get("metadata"), need_role=need_role)
    return Dataset(
        name=name,
        role=metadata["role"],
        files=tuple(files),
        delete=metadata["delete"],
        cross_section=metadata["cross_section"],
        weighted=metadata["weighted"],
        metadata=metadata,
    )


def _is_only_files(entry: Any) -> bool:
    """Whether a dataset is written in short, as what would stand under its key "files"."""
    if not isinstance(entry, Mapping):
        return True
    if "files" in entry or "metadata" in entry:
        return False
    keys_are_paths = all(re.search(r"[./*]", str(key)) for key in entry)
    return is_table(entry) or keys_are_paths


def _check_keys(entry: Mapping[Any, Any], known: tuple[str, ...]) -> None:
    for key in map(str, entry):
        if key not in known:
            advice = 'It belongs inside the dataset\'s "metadata".' if steering_key(key) else nearest(key, known)
            raise InputError(f'unknown key "{key}". {advice}')
    formats = [reader.format.lower() for reader in READERS]
    if entry.get("format") not in (None, *formats):
        raise InputError(f"the format {describe(entry['format'])} cannot be read. Give ROOT files or tables.")


def _listed_files(files: Any) -> Iterator[tuple[str, Any]]:
    """Each location as it is written, and what is said about it. A table in memory comes with a label."""
    if files is None:
        return
    entries = files if isinstance(files, list | tuple) else [files]
    for number, entry in enumerate(map(_plain, entries), start=1):
        if is_table(entry):
            label = f"table {number} in memory" if len(entries) > 1 else "the table in memory"
            yield label, entry
        elif isinstance(entry, Mapping):
            for location, details in entry.items():
                yield _as_path(location), _plain(details)
        else:
            yield _as_path(entry), None


def _as_path(location: Any) -> str:
    text = str(os.fspath(location)).strip() if isinstance(location, str | os.PathLike) else ""
    if not text or re.search(r"[\x00-\x1f]", text):
        raise InputError(f"files: {describe(location)} is not a path. Give a path, glob, folder or URL.")
    return text


def _object_path(location: str, details: Any) -> Any:
    """The tree that a file's details name. They are its name, or what coffea's preprocessing has found."""
    if not isinstance(details, Mapping):
        return details
    _check_keys(details, FILE_KEYS)
    if _is_sliced(details):
        logger.warning("%s: its steps cover a part of the file, but the whole file is read.", public(location))
    return details.get("object_path")


def _is_sliced(details: Mapping[str, Any]) -> bool:
    try:
        return bool(sum(stop - start for start, stop in details["steps"]) < details["num_entries"])
    except (KeyError, TypeError, ValueError):
        return False


def _agreed_tree(location: str, mentions: list[Any]) -> str | None:
    """The tree that all mentions agree on, or None if there is no mention."""
    for tree in mentions:
        if not isinstance(tree, str | None):
            raise InputError(f"{location}: {describe(tree)} is not the name of a tree. Give text, or null to find it.")
    trees = sorted({tree.strip().strip("/") for tree in mentions if tree} - {""})
    if len(trees) > 1:
        raise InputError(f"{location} is given different trees: {' and '.join(trees)}. Keep one.")
    return trees[0] if trees else None


def _check_names(fileset: Fileset) -> None:
    seen: dict[str, str] = {}
    for dataset in fileset.datasets:
        name = dataset.name
        if not name.strip() or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise InputError(f"{fileset.source}: the dataset name {name!r} is empty or unprintable. Rename it.")
        if name.casefold() in seen:
            raise InputError(
                f'{fileset.source}: the dataset names "{seen[name.casefold()]}" and "{name}" differ only by case, '
                "and would share a folder on some file systems. Rename one."
            )
        seen[name.casefold()] = name


def _check_repeats(fileset: Fileset) -> None:
    """A file may serve several datasets, which must then keep different events of it."""
    for dataset in fileset.datasets:
        first_paths: dict[Hashable, str] = {}
        for file in dataset.files:
            # One file often holds a tree or a table for each run or sample.
            table = table_identity(file)
            if table in first_paths:
                spelling = "" if first_paths[table] == file.path else f" as {public(first_paths[table])}"
                raise InputError(
                    f"{fileset.source}: {dataset.name}: {public(file.path)} is listed twice (also in {dataset.name}"
                    f"{spelling}), so its events would count twice. Keep one entry, and check for globs that overlap."
                )
            first_paths[table] = file.path


def _check_cross_sections(fileset: Fileset) -> None:
    controls = fileset.with_role("control")
    lacking = [dataset.name for dataset in controls if dataset.cross_section is None and not dataset.normalised]
    if 0 < len(lacking) < len(controls):
        raise InputError(
            f"{fileset.source}: {', '.join(lacking)}: no cross_section, though other control datasets have one, "
            "so they cannot be pooled in proportion. Give it for all control datasets or for none."
        )
