"""Reading from servers, which fail now and then: each request is tried again before it counts as a fault."""

import importlib.util
import io
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import fsspec

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.storage.faults import BadFile, Unreachable, causes, public, reaching, summary

__all__ = ["TIMEOUT", "RemoteFile", "connect", "is_web", "retrying"]

log = logging.getLogger(__name__)

T = TypeVar("T")

TIMEOUT = 60
PAUSES = (1.0, 3.0, 9.0)
"""Seconds before each further try."""
BUSY = (408, 425, 429)
"""Of HTTP's answers from 400 to 499, those that invite another try."""
XROOTD_REFUSAL = re.compile(r"\[(3010|3011|3016)\]")
"""Not authorised, not found, or a folder."""
XROOTD_SETTINGS = {"ConnectionWindow": (120, 5), "ConnectionRetry": (5, 1), "StreamErrorWindow": (1800, 0)}
"""The client's defaults and ours. With its own, it waits minutes for a server, and then shuns it for half an hour."""


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def _is_refusal(error: BaseException) -> bool:
    """Whether the server has answered that the file is not to be had."""
    response = getattr(error, "response", None)
    status = getattr(error, "status", None) or getattr(response, "status_code", None)
    if isinstance(status, int):
        return 400 <= status < 500 and status not in BUSY
    return isinstance(error, FileNotFoundError | PermissionError) or bool(XROOTD_REFUSAL.search(str(error)))


def retrying(request: Callable[[], T], reset: Callable[[], object] = lambda: None) -> T:
    """Make a request until it succeeds, is refused, or has failed too often. `reset` is called after each failure."""
    pauses = list(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:
            # fsspec says "not found" for a 503 too, so only the root cause tells.
            *_, root_cause = causes(error)
            if isinstance(error, ImportError | InputError) or _is_refusal(root_cause):
                raise
            reset()
            failure = summary(root_cause)
            if not pauses:
                raise Unreachable(f"the server failed {len(PAUSES) + 1} times, last with {failure}") from error
            pause = pauses.pop(0)
            log.debug("Trying again in %g s after %s", pause, failure)
            time.sleep(pause)


def _xrootd_options(name: str) -> dict[str, Any]:
    if not all(map(importlib.util.find_spec, ("XRootD", "fsspec_xrootd"))):
        raise InputError(f"{name} is on an XRootD server, which needs: pip install 'conrad-coffea[xrootd]'")
    client = importlib.import_module("XRootD.client")
    for key, (default, ours) in XROOTD_SETTINGS.items():
        if f"XRD_{key.upper()}" not in os.environ and client.EnvGetInt(key) in (default, None):
            client.EnvPutInt(key, ours)
    timeout = 0 if "XRD_REQUESTTIMEOUT" in os.environ else TIMEOUT
    # fsspec has one file system for each set of options. With its own, a thread closes no handle of another.
    return {"timeout": timeout, "thread": threading.get_ident()}


def connect(url: str, **options: Any) -> tuple[Any, str]:
    """The file system and the path in it. It remembers no listing, which may be out of date."""
    if url.lower().startswith(("roots://", "xroot://", "xroots://")):
        raise InputError(f"{public(url)}: write root://. The client then turns on TLS where the server asks for it.")
    if url.startswith("root://"):
        options |= _xrootd_options(file_name(url))
    elif is_web(url):
        import aiohttp  # Only a run on URLs pays for its import.

        # This limits silence, and not the length of a transfer.
        options["client_kwargs"] = {"timeout": aiohttp.ClientTimeout(sock_connect=TIMEOUT, sock_read=TIMEOUT)}
    try:
        system, path = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{public(url)} cannot be opened ({summary(error)}). Check the URL's protocol.") from None
    return system, path


class RemoteFile(io.RawIOBase):
    """A file on a server. Each read is a request of its own, and after a failure the file is opened anew."""

    def __init__(self, url: str) -> None:
        self.thread = threading.get_ident()
        if "*" in public(url):
            folder = public(url).partition("*")[0].rpartition("/")[0]
            raise BadFile(
                f"The server refuses to list {folder}, so the files that match {public(url)} are missing. "
                "Check your access to it, or leave it out with --skip-bad-files."
            )
        self.system, self.path = connect(url)
        self._drop_handle()
        with reaching(url):
            info = retrying(lambda: self.system.info(self.path), self._drop_handle)
            self.info = {key.lower(): value for key, value in info.items()}
            self.size = int(self.info["size"])
        self.position = 0

    def _drop_handle(self) -> None:
        """fsspec-xrootd keeps a handle for each path, which may be dead or belong to a file that has been replaced."""
        with suppress(Exception):
            self.system.invalidate_cache(self.path)

    def close(self) -> None:
        # The garbage collector closes files too. At exit or in another thread, no answer of the server would arrive.
        if not (self.closed or sys.is_finalizing()) and self.thread == threading.get_ident():
            self._drop_handle()
        super().close()

    def _fetch(self, start: int, stop: int) -> bytes:
        data: bytes = self.system.cat_file(self.path, start=start, end=stop)
        if len(data) != stop - start:
            raise OSError(f"{len(data):,} bytes came in place of {stop - start:,}")
        return data

    def fetch(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        if stop <= start:
            return b""
        return retrying(lambda: self._fetch(start, stop), self._drop_handle)

    def fetch_all(self, ranges: list[tuple[int, int]]) -> list[bytes]:
        """Ask for all ranges at once, and then one by one for those that did not arrive."""
        starts = [start for start, _ in ranges]
        stops = [stop for _, stop in ranges]
        answers = [None] * len(ranges)
        with suppress(Exception):
            answers = self.system.cat_ranges([self.path] * len(ranges), starts, stops)
        blocks = []
        for answer, (start, stop) in zip(answers, ranges, strict=True):
            # fsspec hands back a failed range's exception in place of its bytes.
            if isinstance(answer, bytes) and len(answer) == stop - start:
                blocks.append(answer)
            else:
                blocks.append(self.fetch(start, stop))
        return blocks

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def readinto(self, buffer: Any) -> int:
        data = self.fetch(self.position, self.position + len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)
