"""Which files a folder or a glob stands for on a local disk, and what there is to say of those that are left out."""

import filecmp
import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import chain, islice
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
"""How many subfolders are searched for files that a folder leaves out."""


def output_files(folder: Path) -> set[Path]:
    """The files that commands have written into this output folder. Any other folder has none."""
    try:
        names_by_command = json.loads((folder / MANIFEST).read_text())["files"]
        return {folder.resolve() / name for names in names_by_command.values() for name in names}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return set()


def matching_files(pattern: Path, start: Path, notify: Notify) -> list[Path]:
    """The files that a glob stands for. A relative pattern begins at `start`."""
    if pattern.parts[0].startswith("~"):
        start = Path(pattern.parts[0]).expanduser()
        pattern = Path(*pattern.parts[1:])
    matches = _glob_outside_scratch(pattern, start, notify)
    folders = [match for match in matches if match.is_dir()]
    files = [match for match in matches if not match.is_dir() and not _is_marker(match)]
    matches_only_folders = not files
    for folder in folders:
        if matches_only_folders or _is_part_of_table(folder):
            files += files_in(folder, notify)
    files = list(dict.fromkeys(files))

    covered = {parent for file in files for parent in file.parents}
    readers = {by_suffix(file.name) for file in files}
    passed_over = [folder for folder in folders if folder not in covered and _holds(folder, readers)]
    if passed_over:
        notify(f'"{pattern}" also matches folders, which are not read: {_names(passed_over)}. To read them, list them.')
    return _without_earlier_output(files, str(pattern), notify)


def _glob_outside_scratch(pattern: Path, start: Path, notify: Notify) -> list[Path]:
    """The matches, without those in a scratch folder that the pattern does not name."""
    matches = []
    scratch = set()
    # Path.glob takes no absolute pattern, and includes hidden files.
    for match in map(Path, glob.glob(str(pattern), root_dir=start, recursive=True)):  # noqa: PTH207
        folder_names = match.parts if (start / match).is_dir() else match.parts[:-1]
        scratch_names = [name for name in folder_names if is_scratch_folder(name) and name not in pattern.parts]
        if scratch_names:
            scratch.add(scratch_names[0])
        else:
            matches.append(start / match)
    if scratch:
        notify(scratch_note(str(pattern), scratch))
    return matches


def _without_earlier_output(files: list[Path], pattern: str, notify: Notify) -> list[Path]:
    """Leave out what commands have written, unless the glob matches nothing else."""
    parents = {parent for file in files for parent in file.parents}
    written_by_folder = {parent: output_files(parent) for parent in parents}
    output_folders = [folder for folder, written in written_by_folder.items() if written]
    if not output_folders:
        return files
    all_written = set[Path]().union(*written_by_folder.values())
    inputs = [file for file in files if file.resolve() not in all_written]
    if len(inputs) in (0, len(files)):
        return files
    notify(
        f'"{pattern}" also matches the output of an earlier command, in {_names(output_folders)}, which is not read. '
        "To read it, list it separately."
    )
    return inputs


def files_in(folder: Path, notify: Notify) -> list[Path]:
    """A folder's files of the most likely format, with those of subfolders such as run=7 and more.parquet."""
    files, subfolders = _contents(folder)
    files_by_reader = defaultdict(list)
    unknown = []
    for file in files:
        if reader := _reader_of(file):
            files_by_reader[reader].append(file)
        else:
            unknown.append(file)
    if not files_by_reader:
        return []
    reader = _likeliest_reader(folder, files_by_reader)
    chosen = files_by_reader.pop(reader)
    _refuse_second_downloads(folder, chosen)

    lookalikes = [file for file in unknown if _looks_like(file, reader)]
    unclear = [file for file in lookalikes if not SPARE.fullmatch(file.name)]
    if unclear:
        raise InputError(
            f"the folder {folder} also holds what may be {reader.format} files under other suffixes, which would be "
            f"left out: {_names(unclear)}. List them too, or choose the files with a pattern, such as "
            f'"{folder.name}/*{chosen[0].suffix}".'
        )
    of_other_formats = list(chain.from_iterable(files_by_reader.values()))
    with_same_header = [file for file in unknown if _has_header_of(file, chosen[0], reader)]
    with_more_files = [subfolder for subfolder in subfolders if _holds(subfolder, {reader})]
    scratch = {subfolder.name for subfolder in with_more_files if is_scratch_folder(subfolder.name)}
    if scratch:
        notify(scratch_note(folder.name, scratch))
    left_out = lookalikes + of_other_formats + with_same_header
    left_out += [subfolder for subfolder in with_more_files if subfolder.name not in scratch]
    if left_out:
        notify(
            f"the folder {folder.name} stands for its {reader.format} files, so these are not read: "
            f"{_names(left_out)}. If they hold more of its events, list them too."
        )
    return chosen


def _likeliest_reader(folder: Path, files_by_reader: Mapping[type[Source], list[Path]]) -> type[Source]:
    lowest_rank = min(reader.rank for reader in files_by_reader)
    readers = [reader for reader in files_by_reader if reader.rank == lowest_rank]
    if len(readers) > 1:
        formats = sorted(reader.format for reader in readers)
        first_file = min(file for reader in readers for file in files_by_reader[reader])
        raise InputError(
            f"the folder {folder} holds both {' and '.join(formats)} files, which may be the same events. "
            f'Choose some with a pattern, such as "{folder.name}/*{first_file.suffix}".'
        )
    return readers[0]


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
    """Whether this is a partition, or the folder of parts that Spark and Dask write under a file's name."""
    return "=" in folder.name or by_suffix(folder.name) is not None


def _is_marker(file: Path) -> bool:
    """Whether this is a file such as _SUCCESS or _metadata, which Spark and Dask write beside the parts."""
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
    """Whether a file starts like the table. That tells a table that is called .txt from a README."""
    if not file.name.lower().endswith(reader.other_suffixes):
        return False
    try:
        return _first_words(file) == _first_words(table)
    except OSError:
        return False


def _first_words(file: Path) -> list[bytes]:
    with file.open("rb") as stream:
        return re.findall(rb"\w+", stream.readline(200))[:3]


def _refuse_second_downloads(folder: Path, files: list[Path]) -> None:
    """The grid numbers a job's attempts as in x.root.1, but wget gives that name to a second copy of x.root."""
    numbered_files = [file for file in files if file.suffix[1:].isdecimal()]
    for file in numbered_files:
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
    return name_some(sorted(f"{path.name}/" if path.is_dir() else path.name for path in paths))
