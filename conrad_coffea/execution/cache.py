"""Finished tasks on disk, each under a hash of all that it depends on, so that nothing stale can be found."""

import hashlib
import shutil
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from conrad_coffea.core import archive
from conrad_coffea.core.version import __version__

__all__ = ["Cache", "versions", "write_atomically"]

LIBRARIES = ("coffea", "uproot", "awkward", "hist", "numpy", "scipy", "torch", "nflows", "scikit-learn")


@cache
def versions() -> dict[str, str]:
    """Of the libraries that are installed: a command that trains no flow runs without torch."""
    found = {"conrad-coffea": __version__}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


@cache
def _code() -> str:
    """Two checkouts may share a version number, so the source counts too."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py")) if path.parent.name != "report"]
    return archive.digest(hashlib.sha256(b"".join(sources)).hexdigest(), versions())


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Cache:
    """For one command at a time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(exist_ok=True)
        for unfinished in folder.glob("*.partial"):
            unfinished.unlink()

    def _path(self, key: str) -> Path:
        return self.folder / f"{archive.digest(key, _code())}.npz"

    def get(self, key: str, kind: Any) -> Any:
        """None if the entry is missing, unreadable or damaged."""
        with suppress(OSError, *archive.DAMAGE):
            return archive.loads(kind, self._path(key).read_bytes())
        return None

    def put(self, key: str, value: Any) -> None:
        write_atomically(self._path(key), archive.dumps(value))

    def clear(self) -> None:
        # The folder itself may be a link to a larger disk.
        for entry in self.folder.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()
