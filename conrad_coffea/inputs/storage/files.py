"""Where a table or a tree is, and when two mentions mean the same one."""

import os
import posixpath
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

__all__ = ["URL", "File", "InMemory", "identity", "table_identity"]

URL = re.compile(r"[A-Za-z][A-Za-z0-9+.:-]+://")


@dataclass(frozen=True)
class File:
    path: str
    """An absolute path or a URL."""
    tree: str | None = None
    """`None` where the tree is to be found in the file."""


@dataclass(frozen=True)
class InMemory(File):
    """A table that Python holds. Its `path` is only a label."""

    table: Any = field(default=None, compare=False, repr=False)


def identity(path: str) -> Hashable:
    """A value that is equal for two spellings of one file."""
    if URL.match(path):
        url = urlsplit(path)
        name = posixpath.normpath("/" + url.path.lstrip("/"))
        # A CMS logical file name means the same file behind every redirector.
        return name if name.startswith("/store/") else (url.netloc.lower(), name, url.query)
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def table_identity(file: File) -> Hashable:
    """A value that is equal for two mentions of one table."""
    if isinstance(file, InMemory):
        return id(file.table)
    # "Events;2" is a cycle of the tree "Events".
    tree = (file.tree or "").partition(";")[0]
    return identity(file.path), tree
