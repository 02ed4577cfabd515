"""Files on web servers that ignore range requests, such as Python's own `http.server`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.rootfile import TIMEOUT

__all__ = ["seekable"]

BLOCK = 2**20


def _download_if_whole(url: str, copy: Path) -> bool:
    import requests  # Only a run on URLs pays for its import.

    try:
        with requests.get(url, headers={"Range": "bytes=0-0"}, stream=True, timeout=TIMEOUT) as response:
            if response.status_code != requests.codes.ok:
                return False
            with copy.open("wb") as stream:
                stream.writelines(response.iter_content(BLOCK))
    except requests.RequestException:
        # The reader meets the same fault, and reports it.
        return False
    except OSError as error:
        raise InputError(
            f"{copy} cannot be written: {error.strerror}. Make room, or point TMPDIR to another folder."
        ) from error
    return True


@contextmanager
def seekable(path: str) -> Iterator[str]:
    """`path` itself if parts of it can be read, and else a temporary copy of the same name."""
    if not path.lower().startswith(("http://", "https://")):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="conrad-") as folder:
        copy = Path(folder, Path(file_name(path)).name)
        yield str(copy) if not copy.exists() and _download_if_whole(path, copy) else path
