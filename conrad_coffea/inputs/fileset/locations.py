"""From what a fileset lists (paths, globs, folders, URLs) to files."""

import glob
import os
import re
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.readers.formats import by_suffix
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.storage.files import URL
from conrad_coffea.inputs.storage.listing import remote_matches

__all__ = ["expand", "split_tree"]

WITH_TREE = re.compile(r"(.*(?:\.root(?:\.[0-9]+)?|\.h5|\.hdf5?|\.npz|[*/])):([^:]+)(?<!\.root)", re.IGNORECASE)


def split_tree(entry: str) -> tuple[str, str | None]:
    """Part "events.root:Events" into the location and the tree."""
    match = WITH_TREE.fullmatch(entry)
    return (match[1], match[2]) if match and by_suffix(entry) in (None, RootSource) else (entry, None)


def expand(location: str, folder: Path) -> list[str]:
    """The sorted absolute paths or URLs that `location` stands for. A single file need not exist."""
    try:
        if location.lower().startswith("file://"):
            return _expand_local(url2pathname(re.sub(r"(?i)\Afile://(localhost(?=/))?", "", location)), folder)
        if URL.match(location):
            return remote_matches(location) if "*" in urlsplit(location).path else [location]
        return _expand_local(location, folder)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f'"{location}" cannot be looked up ({error}). Check it and its permissions.') from None


def _expand_local(location: str, folder: Path) -> list[str]:
    if "\\" in location and not (folder / location).exists():
        location = location.replace("\\", "/")
    path = folder / Path(location).expanduser()
    # A name that exists is meant literally, even with brackets in it.
    if not os.path.lexists(path) and re.search(r"[*?]|\[.+\]", location):
        files = _matching_files(Path(location), folder)
        if not files:
            raise InputError(f'"{location}" matches no file (looked for {path}). Check the pattern.')
    elif os.path.isdir(path):  # noqa: PTH112  Path.is_dir raises on an unreadable file, which may be skipped.
        files = _files_in(path)
        if not files:
            raise InputError(
                f'the folder {path} holds no .root file and no table. To search its subfolders, add "/**/*.root" or '
                '"/**/*.parquet".'
            )
    elif location.endswith("/"):
        raise InputError(f"the folder {path} does not exist. Check the path.")
    else:
        files = [path]
    return sorted(str(file.parent.resolve() / file.name) for file in files)


def _matching_files(pattern: Path, folder: Path) -> list[Path]:
    if pattern.parts[0].startswith("~"):
        folder, pattern = Path(pattern.parts[0]).expanduser(), Path(*pattern.parts[1:])
    # Path.glob takes no absolute pattern, and includes hidden files.
    matches = [folder / match for match in glob.glob(str(pattern), root_dir=folder, recursive=True)]  # noqa: PTH207
    files = [match for match in matches if not match.is_dir()]
    return files or [file for match in matches for file in _files_in(match)]


def _files_in(folder: Path) -> list[Path]:
    """Its files of the most likely format, with those of partitions such as run=7."""
    visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    files = [path for path in visible if not path.is_dir()]
    if RootSource not in (by_suffix(path.name) for path in files):
        files += [file for path in visible if "=" in path.name and path.is_dir() for file in _files_in(path)]
    readers = {path: reader for path in files if (reader := by_suffix(path.name))}
    first = min((reader.rank for reader in readers.values()), default=0)
    chosen = {path: reader.format for path, reader in readers.items() if reader.rank == first}
    if len(kinds := sorted(set(chosen.values()))) > 1:
        raise InputError(
            f"the folder {folder} holds both {' and '.join(kinds)} files, which may be the same events. "
            f'Choose some with a pattern, such as "{folder.name}/*{min(chosen).suffix}".'
        )
    return list(chosen)
