"""A file's bytes, local or remote."""

import hashlib
import io
import os
import threading
from pathlib import Path
from typing import IO, Any

from conrad_coffea.core import archive
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.storage.faults import REPLACE, BadFile, refuse_limitation
from conrad_coffea.inputs.storage.remote import RemoteFile

__all__ = ["open_bytes", "put_down", "stamp_of", "take_up"]

REMOTE_BLOCK = 2**20
VERSIONS = ("etag", "content-md5", "digest", "mtime", "modtime", "lastmodified", "last-modified", "updated")
"""The names under which file systems tell one version of a file from the next."""

_resting = threading.local()


def open_bytes(path: str) -> IO[bytes]:
    name = file_name(path)
    try:
        stream = io.BufferedReader(RemoteFile(path), REMOTE_BLOCK) if "://" in path else Path(path).open("rb")  # noqa: SIM115
    except FileNotFoundError as error:
        raise BadFile(f"{name} does not exist (looked for {path}). Check the path.") from error
    except OSError as error:
        refuse_limitation(name, error)
        raise BadFile(f"{name} cannot be read: {error.strerror} ({path}). Check it and its permissions.") from error
    start = stream.read(32)
    if not start or start.startswith(b"version https://git-lfs"):
        stream.close()
        pointer = "is a Git LFS pointer, not the file itself. Fetch the file with: git lfs pull"
        raise BadFile(f"{name} {pointer if start else f'is empty (0 bytes). {REPLACE}'}")
    stream.seek(0)
    return stream


def stamp_of(path: str, *, by_content: bool = False) -> str:
    """Changes whenever the file's content may have."""
    if "://" not in path and not by_content:
        status = Path(path).stat()
        with open_bytes(path) as stream:
            # Copying can keep a file's time, and editing its size.
            ends = stream.read(2**16)
            stream.seek(-min(status.st_size, 2**16), os.SEEK_END)
            return archive.digest(status.st_size, status.st_mtime_ns, hashlib.sha256(ends + stream.read()).hexdigest())
    if not by_content:
        file = RemoteFile(path)
        if versions := [str(file.info[key]) for key in VERSIONS if key in file.info]:
            return archive.digest(file.size, versions)
    state = hashlib.sha256()
    with open_bytes(path) as stream:
        while block := stream.read(REMOTE_BLOCK):
            state.update(block)
    return state.hexdigest()[:32]


def put_down(key: object, cursor: Any) -> None:
    """Keep one open cursor for this thread's next task.

    A gzipped file and a Parquet row group can be read only from their start. Tasks come in the order of their rows, so
    with this a worker passes through each once, and not once a chunk.
    """
    _resting.held = key, cursor


def take_up(key: object) -> Any:
    """The cursor that was put down under this key, or None. Any other is closed."""
    held, cursor = vars(_resting).pop("held", (None, None))
    if cursor is not None and held != key:
        cursor.close()
    return cursor if held == key else None
