"""From what a fileset lists (paths, globs, folders, URLs) to files."""

import logging
import os
import re
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.folders import Notify, files_in, matching_files
from conrad_coffea.inputs.readers.formats import by_suffix
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.storage.files import URL
from conrad_coffea.inputs.storage.listing import remote_matches

__all__ = ["expand", "split_tree"]

log = logging.getLogger(__name__)

WITH_TREE = re.compile(
    r"(?P<location>.*(?:\.root(?:\.[0-9]+)?|\.h5|\.hdf5?|\.npz|[*/])):(?P<tree>[^:]+)(?<!\.root)", re.IGNORECASE
)


def split_tree(entry: str) -> tuple[str, str | None]:
    """Split "events.root:Events" into the location and the tree."""
    match = WITH_TREE.fullmatch(entry)
    # In "runs/:old.csv", what follows the colon is the end of a table's file name.
    if match and by_suffix(entry) in (None, RootSource):
        return match["location"], match["tree"]
    return entry, None


def expand(location: str, folder: Path, notify: Notify = log.warning) -> list[str]:
    """The sorted absolute paths or URLs that `location` stands for. A single file need not exist.

    `notify` is told of whatever a folder or a glob leaves out that may hold events.
    """
    try:
        if location.lower().startswith("file://"):
            path = url2pathname(re.sub(r"(?i)\Afile://(localhost(?=/))?", "", location))
            return _expand_local(path, folder, notify)
        if URL.match(location):
            is_glob = "*" in urlsplit(location).path
            return remote_matches(location, notify) if is_glob else [location]
        return _expand_local(location, folder, notify)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f'"{location}" cannot be looked up ({error}). Check it and its permissions.') from None


def _expand_local(location: str, folder: Path, notify: Notify) -> list[str]:
    if "\\" in location and not (folder / location).exists():
        location = location.replace("\\", "/")
    path = folder / Path(location).expanduser()
    # A name that exists is meant literally, even with brackets in it.
    if not os.path.lexists(path) and re.search(r"[*?]|\[.+\]", location):
        files = matching_files(Path(location), folder, notify)
        if not files:
            raise InputError(f'"{location}" matches no file (looked for {path}). Check the pattern.')
    elif os.path.isdir(path):  # noqa: PTH112  Path.is_dir raises on an unreadable file, which may be skipped.
        files = files_in(path, notify)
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
