"""Copies of entries, for Dask workers that cannot see the output folder. Each is sent once, and stays on its worker."""

import io
import itertools
import pickle
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from conrad_coffea.execution.entries import Entry

__all__ = ["Copies", "pack", "unpack"]

SEND_SECONDS = 10
"""So long a worker may be absent or paused before another is tried."""
MOST_WORKERS_TRIED = 5


class _Packer(cloudpickle.Pickler):
    """Leaves a number in the place of each entry that is on disk."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.paths: list[Path] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Entry) or value.path is None or value.content is not None:
            return None
        self.paths.append(value.path)
        return len(self.paths) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: bytes, entries: Sequence[Entry]) -> None:
        super().__init__(io.BytesIO(packed))
        self.entries = entries

    def persistent_load(self, number: int) -> Entry:
        return self.entries[number]


def pack(value: Any) -> tuple[bytes, list[Path]]:
    """The value as bytes, and the files of the entries in it."""
    stream = io.BytesIO()
    packer = _Packer(stream)
    packer.dump(value)
    return stream.getvalue(), packer.paths


def unpack(packed: bytes, paths: Sequence[Path], contents: Sequence[bytes]) -> Any:
    """Without their `contents`, the entries are read from their files."""
    entries = list(map(Entry, paths, contents)) if contents else list(map(Entry, paths))
    return _Unpacker(packed, entries).load()


class Copies:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.are_needed = False
        """Once a worker has failed to open an entry."""
        self._futures: dict[Path, Any] = {}
        self._turns = itertools.count()
        self._lock = threading.Lock()

    def of(self, paths: Sequence[Path]) -> list[Any]:
        """A future for each file. Those that no worker has, or has any longer, are sent to one worker."""
        if not self.are_needed:
            return []
        with self._lock:
            missing = [path for path in dict.fromkeys(paths) if not self._is_held(path)]
            if missing:
                self._send(missing)
            return [self._futures[path] for path in paths]

    def _is_held(self, path: Path) -> bool:
        return path in self._futures and self._futures[path].status == "finished"

    def _next_worker(self) -> str:
        while not (workers := sorted(self.client.nthreads())):
            # An adaptive cluster starts workers only for tasks.
            self.client.submit(time.time, pure=False).result()
        return str(workers[next(self._turns) % len(workers)])

    def _send(self, paths: Sequence[Path]) -> None:
        for attempt in range(1, MOST_WORKERS_TRIED + 1):
            worker = self._next_worker()
            try:
                for path in paths:
                    content = Entry(path).read()
                    self._futures[path] = self.client.scatter(content, [worker], hash=False, timeout=SEND_SECONDS)
                return
            except OSError:
                if attempt == MOST_WORKERS_TRIED:
                    raise

    def release(self) -> None:
        for future in self._futures.values():
            future.release()
