"""Running many tasks: in order, a few at a time, and none that has been finished before."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import islice
from threading import Event
from typing import Any, TypeVar, get_type_hints

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from conrad_coffea.core import archive
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Inline, Pool, Processes

__all__ = ["Work"]

log = logging.getLogger(__name__)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

QUEUED_A_SLOT = 4
FEWEST_QUEUED = 16
LOOK_AGAIN = 1.0
"""Seconds. Dask calls back only once for a task, but runs it again if its worker is lost."""


def _import(module: str) -> None:
    import_module(module)


@dataclass
class _Pending:
    key: str | None
    future: Any = None
    """None once the outcome is here."""
    outcome: Any = None
    reused: bool = False


@dataclass(frozen=True)
class Work:
    """The default runs everything in this process and keeps nothing, which suits work inside a task."""

    pool: Pool = field(default_factory=Inline)
    cache: Cache | None = None
    progress: bool = False

    def needing(self, *modules: str) -> "Work":
        """For tasks that import these modules: they run on the workers that have them, or else in this process."""
        return replace(self, pool=self.pool.needing(modules))

    def preload(self, module: str, workers: int) -> None:
        """Have up to so many local workers import it while this process is busy. Nothing may depend on that."""
        if isinstance(self.pool, Processes):
            for _ in range(min(workers, self.pool.slots)):
                self.pool.executor.submit(_import, module)

    @contextmanager
    def meanwhile(self, job: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
        """Do `job` in this process while it waits for tasks. Call what is yielded for its outcome or its error."""
        if isinstance(self.pool, Inline):
            yield job
        else:
            with ThreadPoolExecutor(1) as thread:
                yield thread.submit(job).result

    def map(
        self,
        task: Callable[[Shared, Item], Outcome],
        shared: Shared,
        items: Iterable[Item],
        label: str,
        *,
        total: int | None = None,
        keep: bool = True,
    ) -> Generator[Outcome, None, None]:
        """`task(shared, item)` for each item, drawn only as there is room for it.

        With `keep`, an outcome is stored under the content of both arguments, and read back as the task's return type.
        """
        cache = self.cache if keep else None
        stem = archive.digest(task.__module__, task.__qualname__, shared) if cache else ""
        keyed = ((archive.digest(stem, item) if cache else None, item) for item in items)
        total = len(items) if isinstance(items, list | range) else total
        return self.map_keyed(task, shared, keyed, label, total)

    def map_keyed(
        self,
        task: Callable[[Shared, Item], Outcome],
        shared: Shared,
        items: Iterable[tuple[str | None, Item]],
        label: str,
        total: int | None,
    ) -> Generator[Outcome, None, None]:
        """Like `map`, with keys of the caller's making. An outcome without a key is not stored."""
        columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        bar, kept, reused = bars.add_task(f"{label:<24}", total=total), 0, 0
        with bars if self.progress and total != 0 else nullcontext():
            for pending in self._run(task, shared, items):
                kept, reused = kept + bool(pending.key), reused + pending.reused
                bars.advance(bar)
                yield pending.outcome
        if kept:
            log.debug("%s: %d of %d tasks reused", label, reused, kept)

    @property
    def _room(self) -> int:
        """How many outcomes may wait in this process."""
        return 1 if isinstance(self.pool, Inline) else max(QUEUED_A_SLOT * self.pool.slots, FEWEST_QUEUED)

    def _run(self, task: Any, shared: Any, items: Iterable[tuple[str | None, Any]]) -> Iterator[_Pending]:
        queue: deque[_Pending] = deque()
        ended = Event()
        handle: list[Any] = []
        room = self._room
        for key, item in items:
            pending = _Pending(key if self.cache else None)
            if self.cache and key:
                pending.outcome = self.cache.get(key, get_type_hints(task)["return"])
                pending.reused = pending.outcome is not None
            if not pending.reused:
                if not handle:
                    handle.append(self.pool.share(shared))
                pending.future = self.pool.submit(task, handle[0], item)
                pending.future.add_done_callback(lambda _: ended.set())
            queue.append(pending)
            backlog = self.pool.backlog(handle[0]) if handle else 0
            while len(queue) >= max(room, backlog) or sum(waiting.future is None for waiting in queue) >= room:
                yield self._next(queue, ended)
                room = self._room
        while queue:
            yield self._next(queue, ended)

    def _next(self, queue: deque[_Pending], ended: Event) -> _Pending:
        """Wait for the first task. Those that overtake it are stored meanwhile, but their errors wait their turn.

        Outcomes further back than there is room for stay on their workers.
        """
        first, room = queue[0], self._room
        while first.future is not None:
            ended.clear()
            for pending in islice(queue, room):
                future = pending.future
                if future is not None and future.done() and (pending is first or not future.exception()):
                    self._collect(pending)
            if first.future is not None:
                ended.wait(LOOK_AGAIN)
        return queue.popleft()

    def _collect(self, pending: _Pending) -> None:
        pending.outcome, pending.future = pending.future.result(), None
        if self.cache and pending.key and getattr(pending.outcome, "lasting", True):
            self.cache.put(pending.key, pending.outcome)
