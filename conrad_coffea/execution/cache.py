"""Finished tasks on disk, each under a hash of all that it depends on, so that nothing stale can be found."""

import hashlib
import json
import os
import shutil
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from conrad_coffea.core import archive
from conrad_coffea.core.version import __version__
from conrad_coffea.execution.entries import Entry, write_atomically

__all__ = ["Cache", "versions"]

READERS = ("coffea", "uproot", "awkward", "pandas", "pyarrow")
LIBRARIES = (*READERS, "hist", "numpy", "scipy", "torch", "nflows", "scikit-learn")
COMMANDS_KEPT = 10
HISTORY = "commands.json"
"""When the last commands that ended well began."""


@cache
def versions() -> dict[str, str]:
    """Of the libraries that are installed: a command that trains no flow runs without torch."""
    installed = {"conrad-coffea": __version__}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            installed[name] = version(name)
    return installed


@cache
def _code() -> str:
    """Two checkouts may share a version number, so the source counts too."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py")) if package / "report" not in path.parents]
    return archive.digest(hashlib.sha256(b"".join(sources)).hexdigest(), versions())


class Cache:
    """For one command at a time. An entry's modification time is that of its last use."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._used: set[str] = set()
        folder.mkdir(exist_ok=True)
        # The time is read off the disk, whose clock may be a file server's.
        with suppress(OSError):
            os.utime(folder)
        self._began = folder.stat().st_mtime
        # Entries outside the subfolders are those of version 0.1, which no key finds.
        for useless in [*folder.glob("*.npz"), *folder.rglob("*.partial")]:
            useless.unlink()

    def path(self, key: str) -> Path:
        # AFS holds about 32,000 names in a folder.
        name = archive.digest(key, _code())
        return self.folder / name[:2] / f"{name}.npz"

    def get(self, key: str, kind: Any) -> Any:
        """None if the entry is missing, unreadable or damaged."""
        path = self.path(key)
        if path.name not in self._used:
            self._used.add(path.name)
            with suppress(OSError):
                os.utime(path)
        with suppress(OSError, *archive.DAMAGE):
            return archive.loads(kind, path.read_bytes())
        return None

    def put(self, key: str, value: Any) -> None:
        path = self.path(key)
        self._used.add(path.name)
        Entry(path, archive.dumps(value)).delivered()

    def entry(self, key: str) -> Entry:
        """For tasks to load what this command has stored or found under the key."""
        return Entry(self.path(key))

    def prune(self) -> None:
        """End a command: remove the entries that were last used before the last `COMMANDS_KEPT` commands.

        This command's own entries stay whatever their times, which it may have no right to set.
        """
        if not self._used:
            return
        history = self.folder / HISTORY
        try:
            earlier = [float(began) for began in json.loads(history.read_text())]
        except (OSError, *archive.DAMAGE):
            earlier = []
        recent = [*earlier, self._began][-COMMANDS_KEPT:]
        # The result is complete by now, and must not be reported as failed for want of tidying.
        with suppress(OSError):
            for entry in self.folder.glob("*/*.npz") if len(recent) == COMMANDS_KEPT else ():
                if entry.name not in self._used and entry.stat().st_mtime < min(recent):
                    entry.unlink()
            write_atomically(history, json.dumps(recent).encode())

    def clear(self) -> None:
        # The folder itself may be a link to a larger disk.
        for entry in self.folder.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()
