"""Running many tasks: in order, a few at a time, and none that has been finished before."""

import logging
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from importlib import import_module
from itertools import islice
from pathlib import Path
from threading import Event
from typing import Any, Self, TypeVar, get_type_hints

from conrad_coffea.core import archive
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.entries import Entry, Outbox
from conrad_coffea.execution.jobs import LOOK_AGAIN
from conrad_coffea.execution.pools import AddsUp, Inline, Pool, Processes
from conrad_coffea.execution.progress import progress_bar

__all__ = ["Bulky", "Work"]

log = logging.getLogger(__name__)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

QUEUED_A_SLOT = 4
FEWEST_QUEUED = 16
SUMS_A_SLOT = 3
MOST_TERMS_A_TASK = 16
"""A sum is split into a few tasks for each slot, so that they end together, but none gets more terms than this."""


class Bulky:
    """An outcome that holds events. Its task stores it, and the client gets only its `brief` form."""

    def brief(self) -> Self:
        raise NotImplementedError


@dataclass(frozen=True)
class _Stored:
    brief: Bulky
    entry: Entry | None


@dataclass(frozen=True)
class _Storing:
    """A task that stores its bulky outcome."""

    task: Callable[[Any, Any], Bulky]
    outbox: Outbox
    path: Path

    @property
    def __name__(self) -> str:
        return self.task.__name__

    def __call__(self, shared: Any, item: Any) -> _Stored:
        outcome = self.task(shared, item)
        entry = self.outbox.put(self.path, archive.dumps(outcome)) if _lasts(outcome) else None
        return _Stored(outcome.brief(), entry)


def _lasts(outcome: Any) -> bool:
    return getattr(outcome, "lasting", True)


def _import(module: str) -> None:
    import_module(module)


def _add_terms(term: Callable[[Item], Outcome], items: Sequence[Item]) -> Outcome:
    return reduce(operator.add, map(term, items))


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
    outbox: Outbox = field(default_factory=Outbox)

    @property
    def is_inline(self) -> bool:
        return isinstance(self.pool, Inline)

    def needing(self, *modules: str) -> "Work":
        """For tasks that import these modules: they run on the workers that have them, or else in this process."""
        return replace(self, pool=self.pool.needing(modules))

    def for_rows(self, rows: int) -> "Work":
        """For a quick pass over so many events. A few are not worth sending tasks for, and this process takes them."""
        return self if rows > self.pool.few_rows else replace(self, pool=Inline())

    def preload(self, module: str, workers: int) -> None:
        """Have up to so many local workers import it while this process is busy. Nothing may depend on that."""
        if isinstance(self.pool, Processes):
            for _ in range(min(workers, self.pool.slots)):
                self.pool.executor.submit(_import, module)

    @contextmanager
    def meanwhile(self, job: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
        """Do `job` in this process while it waits for tasks. Call what is yielded for its outcome or its error."""
        if self.is_inline:
            yield job
        else:
            with ThreadPoolExecutor(1) as thread:
                yield thread.submit(job).result

    def total(self, term: Callable[[Item], Outcome], items: Sequence[Item], label: str = "") -> Outcome:
        """The sum of `term(item)` over at least one item, in their order. Only a sum with a `label` shows progress."""
        size = 1 if self.is_inline else min(-(-len(items) // (SUMS_A_SLOT * self.pool.slots)), MOST_TERMS_A_TASK)
        groups = [items[start : start + size] for start in range(0, len(items), size)]
        if isinstance(self.pool, AddsUp):
            with progress_bar(label, len(groups), self.progress and bool(label)) as advance:
                total: Outcome = self.pool.add_up(_add_terms, term, groups, advance)
                return total
        return reduce(operator.add, self.map(_add_terms, term, groups, label, keep=False))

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
        """Like `map`, with keys of the caller's making. An outcome without a key is not stored.

        Of a `Bulky` outcome it gives the brief form. The whole is then the cache's entry for its key.
        """
        kept = 0
        reused = 0
        with progress_bar(label, total, self.progress and bool(label)) as advance:
            for pending in self._run(task, shared, items):
                kept += bool(pending.key)
                reused += pending.reused
                advance()
                yield pending.outcome
        if kept:
            log.debug("%s: %d of %d tasks reused", label, reused, kept)

    @property
    def _room(self) -> int:
        """How many outcomes may wait in this process."""
        return 1 if self.is_inline else max(QUEUED_A_SLOT * self.pool.slots, FEWEST_QUEUED)

    def _run(self, task: Any, shared: Any, items: Iterable[tuple[str | None, Any]]) -> Iterator[_Pending]:
        queue: deque[_Pending] = deque()
        ended = Event()
        handle: list[Any] = []
        room = self._room
        for key, item in items:
            pending = _Pending(key if self.cache else None)
            submitted = task
            if self.cache and key:
                kind = get_type_hints(task)["return"]
                pending.outcome = self.cache.get(key, kind)
                pending.reused = pending.outcome is not None
                if isinstance(pending.outcome, Bulky):
                    pending.outcome = pending.outcome.brief()
                elif isinstance(kind, type) and issubclass(kind, Bulky):
                    submitted = _Storing(task, self.outbox, self.cache.path(key))
            if not pending.reused:
                if not handle:
                    handle.append(self.pool.share(shared))
                pending.future = self.pool.submit(submitted, handle[0], item)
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
        pending.outcome = pending.future.result()
        pending.future = None
        if isinstance(pending.outcome, _Stored):
            if pending.outcome.entry:
                pending.outcome.entry.delivered()
            pending.outcome = pending.outcome.brief
        elif self.cache and pending.key and _lasts(pending.outcome):
            self.cache.put(pending.key, pending.outcome)
