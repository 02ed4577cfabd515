"""Large values that tasks hand on to each other, as files in the output folder.

A worker that sees the folder reads and writes them itself. For any other, the bytes travel through the client.
"""

import io
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError

__all__ = ["Entry", "Outbox", "Unreachable", "write_atomically"]

Value = TypeVar("Value")


class Unreachable(InputError):
    """This process cannot open an entry. A cluster then sends its worker a copy."""


def write_atomically(path: Path, content: bytes) -> None:
    # Two workers may write one file, if Dask has taken the first for lost.
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


@dataclass(frozen=True)
class Entry:
    path: Path | None
    """None for one that stays in memory."""
    content: bytes | None = None
    """Given where the file cannot be reached, or has not been written yet."""

    def _open(self) -> io.BufferedIOBase:
        if self.content is not None:
            return io.BytesIO(self.content)
        assert self.path
        try:
            return self.path.open("rb")
        except OSError as error:
            raise Unreachable(f"{self.path.parents[1]} was changed while the command ran. Run it again.") from error

    def read(self) -> bytes:
        with self._open() as stream:
            return stream.read()

    def load(self, kind: type[Value]) -> Value:
        with self._open() as stream:
            return archive.load_unchecked(kind, stream)

    def delivered(self) -> "Entry":
        """In the client: write what the worker could not."""
        if self.path is None or self.content is None:
            return self
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path, self.content)
        return Entry(self.path)


@dataclass(frozen=True)
class Outbox:
    """Lets a task write files. Each entry that it gives must be returned to the client, and `delivered` there."""

    scratch: Path | None = None
    """A folder of this command alone. Whoever sees it shares the client's disk."""

    def put(self, path: Path, content: bytes) -> Entry:
        # If writing fails here, the client tries it too, and reports what is wrong.
        with suppress(OSError):
            if self.scratch and self.scratch.is_dir():
                return Entry(path, content).delivered()
        return Entry(path, content)

    def put_temporary(self, value: object) -> Entry:
        """It lasts until the command ends."""
        content = archive.dumps(value)
        return self.put(self.scratch / uuid.uuid4().hex, content) if self.scratch else Entry(None, content)
