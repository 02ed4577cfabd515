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

__all__ = ["keep_cursor", "open_bytes", "stamp_of", "take_cursor"]

REMOTE_BLOCK = 2**20
VERSIONS = ("etag", "content-md5", "digest", "mtime", "modtime", "lastmodified", "last-modified", "updated")
"""The names under which file systems tell one version of a file from the next."""
END_BYTES = 2**16
"""How much of each end of a local file enters its stamp."""

_kept = threading.local()


def open_bytes(path: str) -> IO[bytes]:
    """Open a file for reading. One that is missing, empty or a Git LFS pointer is a `BadFile`."""
    name = file_name(path)
    try:
        stream = _open(path)
    except FileNotFoundError as error:
        raise BadFile(f"{name} does not exist (looked for {path}). Check the path.") from error
    except OSError as error:
        refuse_limitation(name, error)
        raise BadFile(f"{name} cannot be read: {error.strerror} ({path}). Check it and its permissions.") from error
    start = stream.read(32)
    if not start:
        stream.close()
        raise BadFile(f"{name} is empty (0 bytes). {REPLACE}")
    if start.startswith(b"version https://git-lfs"):
        stream.close()
        raise BadFile(f"{name} is a Git LFS pointer, not the file itself. Fetch the file with: git lfs pull")
    stream.seek(0)
    return stream


def _open(path: str) -> IO[bytes]:
    if "://" in path:
        return io.BufferedReader(RemoteFile(path), REMOTE_BLOCK)
    return Path(path).open("rb")


def stamp_of(path: str, *, by_content: bool = False) -> str:
    """A text that changes whenever the file's content may have."""
    if by_content:
        return _content_stamp(path)
    if "://" in path:
        return _server_stamp(path) or _content_stamp(path)
    return _local_stamp(path)


def _local_stamp(path: str) -> str:
    """Copying can keep a file's time, and editing can keep its size, so the bytes at both ends count too."""
    status = Path(path).stat()
    with open_bytes(path) as stream:
        start = stream.read(END_BYTES)
        stream.seek(-min(status.st_size, END_BYTES), os.SEEK_END)
        end = stream.read()
    return archive.digest(status.st_size, status.st_mtime_ns, hashlib.sha256(start + end).hexdigest())


def _server_stamp(url: str) -> str | None:
    file = RemoteFile(url)
    versions = [str(file.info[key]) for key in VERSIONS if key in file.info]
    return archive.digest(file.size, versions) if versions else None


def _content_stamp(path: str) -> str:
    content_hash = hashlib.sha256()
    with open_bytes(path) as stream:
        while block := stream.read(REMOTE_BLOCK):
            content_hash.update(block)
    return content_hash.hexdigest()[:32]


def keep_cursor(key: object, cursor: Any) -> None:
    """Keep one open cursor for this thread's next task.

    A gzipped file and a Parquet row group can be read only from their start. Tasks come in the order of their rows, so
    with this a worker passes through each once, and not once a chunk.
    """
    _kept.key = key
    _kept.cursor = cursor


def take_cursor(key: object) -> Any:
    """The cursor that was kept under this key, or None. One that was kept under another key is closed."""
    cursor = getattr(_kept, "cursor", None)
    _kept.cursor = None
    if cursor is not None and _kept.key != key:
        cursor.close()
        return None
    return cursor
