"""Globs on servers. fsspec's own leaves out a folder that it cannot list, and takes a token for part of the pattern."""

import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from urllib.parse import parse_qsl, unquote

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.storage.faults import Unreachable, public, summary
from conrad_coffea.inputs.storage.remote import connect, is_web, retrying

__all__ = ["is_scratch_folder", "remote_matches", "scratch_note"]

SCRATCH = re.compile(r"_+(te?mp|.*staging|magic|checkpoint|delta_log|change_data|spark_metadata)[^=]*", re.IGNORECASE)


def is_scratch_folder(name: str) -> bool:
    """Whether Spark and its like keep unfinished parts, or their own records, in a folder of this name."""
    return bool(SCRATCH.fullmatch(name))


def scratch_note(location: str, folders: Iterable[str]) -> str:
    return (
        f'"{location}" also covers files in {", ".join(sorted(folders))}, which are not read, as such a folder holds '
        "unfinished parts or a writer's own records. Check that the job that wrote them has finished."
    )


def _entries(folder: str, query: str) -> dict[str, bool]:
    """By name, whether each is a folder."""
    if is_web(folder):
        system, path = connect(f"{folder}/", **({"params": parse_qsl(query[1:], True)} if query else {}))
    else:
        system, path = connect(folder + query)
    listed = retrying(lambda: system.ls(path, detail=True))
    names = {one["name"].removeprefix(path).removeprefix("./").strip("/"): one["type"] == "directory" for one in listed}
    if folder.startswith("root://") and "" in names:
        # fsspec-xrootd answers a refusal with the folder itself.
        raise PermissionError("the server refuses to list it")
    return {name: inner for name, inner in names.items() if name and name[0] not in ".?#" and "/" not in name}


def _walk(folder: str, parts: list[str], query: str, top: bool = False) -> Iterator[str]:
    try:
        entries = _entries(folder, query)
    except Exception as error:
        if top or isinstance(error, Unreachable | InputError):
            raise
        yield "/".join([folder, *parts])
        return
    wanted, *rest = (parts[1:] or ["*"]) if parts[0] == "**" else parts
    for name, is_folder in entries.items():
        if is_folder and parts[0] == "**":
            yield from _walk(f"{folder}/{name}", parts, query)
        if fnmatchcase(unquote(name), unquote(wanted)) and is_folder == bool(rest):
            yield from _walk(f"{folder}/{name}", rest, query) if rest else [f"{folder}/{name}"]
        elif is_folder and "." in wanted and fnmatchcase(unquote(name), unquote(wanted)):
            # Spark and Dask write a folder of parts under a file's name.
            yield from _walk(f"{folder}/{name}", ["**", f"*.{wanted.rpartition('.')[2]}"], query)


def remote_matches(url: str, notify: Callable[[str], None]) -> list[str]:
    """For a subfolder that the server refuses, the rest of the pattern stays in the list, and opens as a bad file."""
    pattern, mark, query = url.partition("?")
    parts = pattern.split("/")
    first = next(index for index, part in enumerate(parts) if index > 2 and re.search(r"\*|\[.+\]", part))
    try:
        found = set(_walk("/".join(parts[:first]), parts[first:], mark + query, top=True))
    except InputError:
        raise
    except Exception as error:
        advice = "Check the URL, the server and your access to it."
        raise InputError(f'"{public(url)}" cannot be listed ({summary(error)}). {advice}') from None
    scratch = {name for match in found for name in match.split("/")[:-1] if is_scratch_folder(name)} - set(parts)
    if scratch:
        notify(scratch_note(public(url), scratch))
        found = {match for match in found if scratch.isdisjoint(match.split("/"))}
    if not found:
        raise InputError(f'"{public(url)}" matches no file. Check the pattern.')
    return sorted(match + mark + query for match in found)
