"""Globs on servers. fsspec's own leaves out a folder that it cannot list, and takes a token for part of the pattern."""

import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from urllib.parse import parse_qsl, unquote

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.storage.faults import Unreachable, public, summary
from conrad_coffea.inputs.storage.remote import connect, is_web, retrying

__all__ = ["is_scratch_folder", "remote_matches", "scratch_note"]

WILDCARD = re.compile(r"\*|\[.+\]")
SCRATCH = re.compile(r"_+(te?mp|.*staging|magic|checkpoint|delta_log|change_data|spark_metadata)[^=]*", re.IGNORECASE)


def is_scratch_folder(name: str) -> bool:
    """Whether Spark and its like keep unfinished parts, or their own records, in a folder of this name."""
    return bool(SCRATCH.fullmatch(name))


def scratch_note(location: str, folders: Iterable[str]) -> str:
    return (
        f'"{location}" also covers files in {", ".join(sorted(folders))}, which are not read, as such a folder holds '
        "unfinished parts or a writer's own records. Check that the job that wrote them has finished."
    )


def remote_matches(url: str, notify: Callable[[str], None]) -> list[str]:
    """The URLs that match a glob.

    For a subfolder that the server refuses, the rest of the pattern stays in the list, and later opens as a bad file.
    """
    pattern = url.partition("?")[0]
    query = url.removeprefix(pattern)
    components = pattern.split("/")
    # The first three components are the protocol, an empty one and the host.
    first_glob = next(index for index in range(3, len(components)) if WILDCARD.search(components[index]))
    top_folder = "/".join(components[:first_glob])
    try:
        matches = set(_walk(top_folder, components[first_glob:], query, is_top=True))
    except InputError:
        raise
    except Exception as error:
        advice = "Check the URL, the server and your access to it."
        raise InputError(f'"{public(url)}" cannot be listed ({summary(error)}). {advice}') from None

    folder_names = {name for match in matches for name in match.split("/")[:-1]}
    scratch = {name for name in folder_names if is_scratch_folder(name) and name not in components}
    if scratch:
        notify(scratch_note(public(url), scratch))
        matches = {match for match in matches if scratch.isdisjoint(match.split("/"))}
    if not matches:
        raise InputError(f'"{public(url)}" matches no file. Check the pattern.')
    return sorted(match + query for match in matches)


def _walk(folder: str, patterns: list[str], query: str, is_top: bool = False) -> Iterator[str]:
    """The files below a folder that match the patterns, of which there is one for each level."""
    try:
        is_folder_by_name = _list_folder(folder, query)
    except Exception as error:
        if is_top or isinstance(error, Unreachable | InputError):
            raise
        yield "/".join([folder, *patterns])
        return
    is_recursive = patterns[0] == "**"
    pattern, *deeper_patterns = (patterns[1:] or ["*"]) if is_recursive else patterns
    for name, is_folder in is_folder_by_name.items():
        path = f"{folder}/{name}"
        if is_folder and is_recursive:
            yield from _walk(path, patterns, query)
        if not fnmatchcase(unquote(name), unquote(pattern)):
            continue
        if is_folder and deeper_patterns:
            yield from _walk(path, deeper_patterns, query)
        elif is_folder and "." in pattern:
            # Spark and Dask write a folder of parts under a file's name.
            suffix = pattern.rpartition(".")[2]
            yield from _walk(path, ["**", f"*.{suffix}"], query)
        elif not is_folder and not deeper_patterns:
            yield path


def _list_folder(folder: str, query: str) -> dict[str, bool]:
    """For each visible name in a folder, whether it is a folder itself. A query starts with its question mark."""
    if is_web(folder):
        options = {"params": parse_qsl(query[1:], keep_blank_values=True)} if query else {}
        system, path = connect(f"{folder}/", **options)
    else:
        system, path = connect(folder + query)
    is_folder_by_name = {}
    for entry in retrying(lambda: system.ls(path, detail=True)):
        name = entry["name"].removeprefix(path).removeprefix("./").strip("/")
        if not name and folder.startswith("root://"):
            # fsspec-xrootd answers a refusal with the folder itself.
            raise PermissionError("the server refuses to list it")
        # A web server's index also links to its sort orders, and to places elsewhere.
        if name and name[0] not in ".?#" and "/" not in name:
            is_folder_by_name[name] = entry["type"] == "directory"
    return is_folder_by_name
