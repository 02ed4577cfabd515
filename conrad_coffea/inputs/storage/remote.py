"""Reading from servers, which fail now and then: each request is tried again before it counts as a fault."""

import logging
import queue
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import uproot

from conrad_coffea.inputs.storage.faults import Unreachable, causes, without_secrets

__all__ = ["TIMEOUT", "retrying", "uproot_options"]

log = logging.getLogger(__name__)

T = TypeVar("T")

TIMEOUT = 60
PAUSES = (1.0, 3.0, 9.0)
"""Seconds before each further try."""
BUSY = (408, 425, 429)
"""Of HTTP's answers from 400 to 499, those that invite another try."""
XROOTD_REFUSAL = re.compile(r"\[(3010|3011|3016)\]")
"""Not authorised, not found, or a folder."""


def is_refusal(error: Exception) -> bool:
    """Whether the server has answered that the file is not to be had. fsspec says "not found" for a 503 too."""
    *_, first = causes(error)
    status = getattr(first, "status", None) or getattr(getattr(first, "response", None), "status_code", None)
    if isinstance(status, int):
        return 400 <= status < 500 and status not in BUSY
    return isinstance(first, FileNotFoundError | PermissionError) or bool(XROOTD_REFUSAL.search(str(first)))


def retrying(request: Callable[[], T]) -> T:
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:
            if isinstance(error, ImportError) or is_refusal(error):
                raise
            *_, first = causes(error)
            fault = without_secrets(f"{type(first).__name__}: {first}")
            if (pause := next(pauses, None)) is None:
                raise Unreachable(f"the server failed {len(PAUSES) + 1} times, last with {fault}") from error
            log.debug("Trying again in %g s after %s", pause, fault)
            time.sleep(pause)


class PatientSource(uproot.source.fsspec.FSSpecSource):
    def __init__(self, file_path: str, **options: Any) -> None:
        if file_path.lower().startswith(("http://", "https://")):
            import aiohttp  # Only a run on URLs pays for its import.

            # uproot keeps its own timeout from fsspec. This one limits silence, not the length of a transfer.
            options["client_kwargs"] = {"timeout": aiohttp.ClientTimeout(sock_connect=TIMEOUT, sock_read=TIMEOUT)}
        super().__init__(file_path, **options)

    def chunk(self, start: int, stop: int) -> Any:
        return retrying(partial(super().chunk, start, stop))

    def chunks(self, ranges: list[tuple[int, int]], notifications: queue.Queue[Any], **options: Any) -> list[Any]:
        """All ranges at once, and then one by one those that did not arrive."""
        chunks = [self._arrived(chunk) for chunk in super().chunks(ranges, queue.Queue(), **options)]
        for chunk in chunks:
            notifications.put(chunk)
        return chunks

    def _arrived(self, chunk: Any) -> Any:
        # fsspec hands back a failed range's exception in place of its bytes, so the error can be of any kind.
        with suppress(Exception):
            chunk.wait()
            return chunk
        return self.chunk(chunk.start, chunk.stop)

    @property
    def num_bytes(self) -> int:
        return retrying(lambda: int(super(PatientSource, self).num_bytes))


def uproot_options(path: str) -> dict[str, Any]:
    return {"handler": PatientSource} if "://" in path else {}
