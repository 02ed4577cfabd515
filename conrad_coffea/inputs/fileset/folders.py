"""Which files a folder or a glob stands for on a local disk, and what there is to say of those that are left out."""

import filecmp
import glob
import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import name_some
from conrad_coffea.inputs.readers.formats import by_signature, by_suffix
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Source
from conrad_coffea.inputs.storage.listing import is_scratch_folder, scratch_note

__all__ = ["Notify", "files_in", "matching_files", "output_files"]

Notify = Callable[[str], None]

MANIFEST = Path(".conrad", "files.json")
"""Where an output folder lists the files that commands have written into it."""
SPARE = re.compile(
    r".*(~|[._-](bak|backup|old|orig|te?mp|part|partial|crdownload|inprogress|_copying_))", re.IGNORECASE
)
"""The name of a backup, or of a file that is still being written."""
SIDECAR = re.compile(r".*\.(crc|md5|sha\d*|adler32|json|ya?ml|xml|log|txt|md|lock|meta(data)?|idx|dvc|png|pdf|py)")
MOST_SUBFOLDERS = 200
"""That are searched for files that a folder leaves out."""


def output_files(folder: Path) -> set[Path]:
    """The files that commands have written into this output folder. Any other folder has none."""
    try:
        names_by_command = json.loads((folder / MANIFEST).read_text())["files"]
        return {folder.resolve() / name for names in names_by_command.values() for name in names}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return set()


def matching_files(pattern: Path, start: Path, notify: Notify) -> list[Path]:
    if pattern.parts[0].startswith("~"):
        start = Path(pattern.parts[0]).expanduser()
        pattern = Path(*pattern.parts[1:])
    matches = []
    scratch = set()
    # Path.glob takes no absolute pattern, and includes hidden files.
    for match in map(Path, glob.glob(str(pattern), root_dir=start, recursive=True)):  # noqa: PTH207
        folder_names = match.parts if (start / match).is_dir() else match.parts[:-1]
        if unasked := [name for name in folder_names if is_scratch_folder(name) and name not in pattern.parts]:
            scratch.add(unasked[0])
        else:
            matches.append(start / match)
    if scratch:
        notify(scratch_note(str(pattern), scratch))

    folders = [match for match in matches if match.is_dir()]
    files = [match for match in matches if not match.is_dir() and not _is_marker(match)]
    taken = [folder for folder in folders if not files or _is_part_of_table(folder)]
    files = list(dict.fromkeys([*files, *(file for folder in taken for file in files_in(folder, notify))]))
    covered = {parent for file in files for parent in file.parents}
    formats = {by_suffix(file.name) for file in files}
    if passed_over := [folder for folder in folders if folder not in covered and _holds(folder, formats)]:
        notify(f'"{pattern}" also matches folders, which are not read: {_names(passed_over)}. To read them, list them.')
    return _without_earlier_output(files, str(pattern), notify)


def _without_earlier_output(files: list[Path], pattern: str, notify: Notify) -> list[Path]:
    """A glob that matches nothing but the output of commands is meant to read that."""
    parents = {parent for file in files for parent in file.parents}
    outputs = {parent: written for parent in parents if (written := output_files(parent))}
    if not outputs:
        return files
    all_written = set[Path]().union(*outputs.values())
    inputs = [file for file in files if file.resolve() not in all_written]
    if len(inputs) in (0, len(files)):
        return files
    notify(
        f'"{pattern}" also matches the output of an earlier command, in {_names(outputs)}, which is not read. '
        "To read it, list it separately."
    )
    return inputs


def files_in(folder: Path, notify: Notify) -> list[Path]:
    """Its files of the most likely format, with those of subfolders such as run=7 and more.parquet."""
    files, subfolders = _contents(folder)
    readers = {file: reader for file in files if (reader := _reader_of(file))}
    if not readers:
        return []
    first_rank = min(reader.rank for reader in readers.values())
    chosen = [file for file, reader in readers.items() if reader.rank == first_rank]
    formats = sorted({readers[file].format for file in chosen})
    if len(formats) > 1:
        raise InputError(
            f"the folder {folder} holds both {' and '.join(formats)} files, which may be the same events. "
            f'Choose some with a pattern, such as "{folder.name}/*{min(chosen).suffix}".'
        )
    reader = readers[chosen[0]]
    _refuse_second_downloads(folder, chosen)
    lookalikes = [file for file in files if file not in readers and _looks_like(file, reader)]
    if unclear := [file for file in lookalikes if not SPARE.fullmatch(file.name)]:
        raise InputError(
            f"the folder {folder} also holds what may be {reader.format} files under other suffixes, which would be "
            f"left out: {_names(unclear)}. List them too, or choose the files with a pattern, such as "
            f'"{folder.name}/*{chosen[0].suffix}".'
        )
    left_out = lookalikes + [file for file in readers if readers[file] is not reader]
    left_out += [file for file in files if file not in readers and _has_header_of(file, chosen[0], reader)]
    filled = [subfolder for subfolder in subfolders if _holds(subfolder, {reader})]
    scratch = {subfolder.name for subfolder in filled if is_scratch_folder(subfolder.name)}
    if scratch:
        notify(scratch_note(folder.name, scratch))
    left_out += [subfolder for subfolder in filled if subfolder.name not in scratch]
    if left_out:
        notify(
            f"the folder {folder.name} stands for its {reader.format} files, so these are not read: "
            f"{_names(left_out)}. If they hold more of its events, list them too."
        )
    return chosen


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files, with those of the subfolders that are parts of the same table; and the other subfolders."""
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    files = [path for path in visible if not path.is_dir() and not _is_marker(path)]
    has_root_files = any(by_suffix(file.name) is RootSource for file in files)
    other_subfolders = []
    for subfolder in (path for path in visible if path.is_dir()):
        # Beside ROOT files, a name such as mass=500 stands for another sample.
        if _is_part_of_table(subfolder) and not (has_root_files and "=" in subfolder.name):
            inner_files, inner_subfolders = _contents(subfolder)
            files += inner_files
            other_subfolders += inner_subfolders
        else:
            other_subfolders.append(subfolder)
    return files, other_subfolders


def _is_part_of_table(folder: Path) -> bool:
    """A partition, or the folder of parts that Spark and Dask write under a file's name."""
    return "=" in folder.name or by_suffix(folder.name) is not None


def _is_marker(file: Path) -> bool:
    """Such as _SUCCESS and _metadata, which Spark and Dask write beside the parts."""
    return file.name.startswith("_") and not file.suffix


def _reader_of(file: Path) -> type[Source] | None:
    if file.suffix or SPARE.fullmatch(file.name):
        return by_suffix(file.name)
    return by_signature(str(file))


def _looks_like(file: Path, reader: type[Source]) -> bool:
    name = file.name.lower()
    has_its_suffix = any(f"{suffix}." in name or f"{suffix}~" in name for suffix in reader.suffixes)
    return (has_its_suffix and not SIDECAR.fullmatch(name)) or by_signature(str(file)) is reader


def _has_header_of(file: Path, table: Path, reader: type[Source]) -> bool:
    """Tells a table that is called .txt from a README."""
    if file.name.lower().endswith(reader.other_suffixes):
        with suppress(OSError), file.open("rb") as first, table.open("rb") as second:
            return re.findall(rb"\w+", first.readline(200))[:3] == re.findall(rb"\w+", second.readline(200))[:3]
    return False


def _refuse_second_downloads(folder: Path, files: list[Path]) -> None:
    """The grid numbers a job's attempts as in x.root.1, but wget gives that name to a second copy of x.root."""
    for file in (file for file in files if file.suffix[1:].isdecimal()):
        original = file.with_suffix("")
        if original.is_file() and filecmp.cmp(original, file, shallow=False):
            raise InputError(
                f"the folder {folder} holds {original.name} and its copy {file.name}, whose events would count twice. "
                "Delete one."
            )


def _holds(folder: Path, readers: set[type[Source] | None]) -> bool:
    """Whether there is a file of one of these formats below a folder, apart from the output of commands."""
    for _, subfolders, names in islice(os.walk(folder), MOST_SUBFOLDERS):
        if MANIFEST.parts[0] in subfolders:
            subfolders.clear()
        elif any(by_suffix(name) in readers - {None} for name in names):
            return True
        subfolders[:] = [name for name in subfolders if not name.startswith(".") and not is_scratch_folder(name)]
    return False


def _names(paths: Iterable[Path]) -> str:
    return name_some(sorted(path.name + "/" * path.is_dir() for path in paths))
