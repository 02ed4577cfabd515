"""Running many tasks: in order, a few at a time, and none that has been finished before."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_type_hints

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from conrad_coffea import archive
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Inline, Pool

__all__ = ["Work"]

log = logging.getLogger(__name__)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

QUEUED_A_SLOT = 4
FEWEST_QUEUED = 16
"""An adaptive cluster grows only when tasks are waiting."""


@dataclass
class _Pending:
    key: str | None
    future: Any = None
    outcome: Any = None


@dataclass(frozen=True)
class Work:
    """The default runs everything in this process and keeps nothing, which suits work inside a task."""

    pool: Pool = field(default_factory=Inline)
    cache: Cache | None = None
    progress: bool = False

    def map(
        self,
        task: Callable[[Shared, Item], Outcome],
        shared: Shared,
        items: Iterable[Item],
        label: str,
        *,
        total: int | None = None,
        keep: bool = True,
    ) -> Iterator[Outcome]:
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
    ) -> Iterator[Outcome]:
        """Like `map`, with keys of the caller's making. An outcome without a key is not stored."""
        console = Console(stderr=True)
        columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        bars = Progress(*columns, console=console, redirect_stdout=False)
        bar, reused = bars.add_task(f"{label:<24}", total=total), 0
        if self.progress:
            bars.start()
        try:
            for pending in self._submit(task, shared, items):
                reused += pending.future is None
                yield self._finish(pending)
                bars.advance(bar)
        finally:
            if self.progress:
                bars.stop()
        if self.cache:
            log.debug("%s: %d of %d tasks reused", label, reused, bars.tasks[0].completed)

    def _submit(self, task: Any, shared: Any, items: Iterable[tuple[str | None, Any]]) -> Iterator[_Pending]:
        room = 1 if isinstance(self.pool, Inline) else max(QUEUED_A_SLOT * self.pool.slots, FEWEST_QUEUED)
        queue: deque[_Pending] = deque()
        handle = []
        for key, item in items:
            pending = _Pending(key)
            if self.cache and key:
                pending.outcome = self.cache.get(key, get_type_hints(task)["return"])
            if pending.outcome is None:
                handle = handle or [self.pool.share(shared)]
                pending.future = self.pool.submit(task, handle[0], item)
            queue.append(pending)
            if len(queue) >= room:
                yield queue.popleft()
        while queue:
            yield queue.popleft()

    def _finish(self, pending: _Pending) -> Any:
        if pending.future is None:
            return pending.outcome
        outcome = pending.future.result()
        if self.cache and pending.key and getattr(outcome, "lasting", True):
            self.cache.put(pending.key, outcome)
        return outcome
