"""Files on web servers that ignore range requests, such as Python's own `http.server`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.storage.faults import public, reaching
from conrad_coffea.inputs.storage.remote import TIMEOUT, is_web, retrying

__all__ = ["seekable"]

BLOCK = 2**20


@contextmanager
def seekable(path: str) -> Iterator[str]:
    """`path` itself if parts of it can be read, and else a temporary copy of the same name."""
    if not is_web(path) or "*" in public(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="conrad-") as folder:
        copy = Path(folder, Path(file_name(path)).name)
        with reaching(path):
            # A URL that ends in ".." names something that exists already.
            is_downloaded = not copy.exists() and retrying(partial(_download_if_ranges_are_ignored, path, copy))
        yield str(copy) if is_downloaded else path


def _download_if_ranges_are_ignored(url: str, copy: Path) -> bool:
    """Ask for one byte. If the server sends the whole file, save it and return True."""
    import requests  # Only a run on URLs pays for its import.

    with requests.get(url, headers={"Range": "bytes=0-0"}, stream=True, timeout=TIMEOUT) as response:
        response.raise_for_status()
        if response.status_code != requests.codes.ok:
            return False
        try:
            with copy.open("wb") as stream:
                stream.writelines(response.iter_content(BLOCK))
        except requests.RequestException:
            # This is an OSError too, but one of the server.
            raise
        except OSError as error:
            advice = "Make room, or point TMPDIR to another folder."
            raise InputError(f"{copy} cannot be written: {error.strerror}. {advice}") from error
    return True
