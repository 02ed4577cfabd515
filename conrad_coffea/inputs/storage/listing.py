"""Globs on servers. fsspec's own leaves out a folder that it cannot list, and takes a token for part of the pattern."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from urllib.parse import parse_qsl, unquote

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.storage.faults import Unreachable, public, summary
from conrad_coffea.inputs.storage.remote import connect, is_web, retrying

__all__ = ["remote_matches"]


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


def remote_matches(url: str) -> list[str]:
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
    if not found:
        raise InputError(f'"{public(url)}" matches no file. Check the pattern.')
    return sorted(match + mark + query for match in found)
