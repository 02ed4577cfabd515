"""Tasks that need more than every Dask worker has. They run on the workers that have it, or else in the client."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Protocol

from conrad_coffea.execution.modules import Lacking, installed, require

__all__ = ["Placement", "Shared"]

log = logging.getLogger(__name__)


@dataclass
class Shared:
    """A value that workers fetch from the scheduler, where it is the metadata of the first task that uses it.

    As a future it would draw the tasks to the one worker that holds it, and only work stealing would spread them.
    Scattered, it would die with that worker. Metadata goes when its task does, even if the client is killed.
    """

    value: Any
    anchor: Any = None
    """That task's future."""
    largest_item: int = 1
    """Bytes."""


class DaskWorkers(Protocol):
    """What a placement needs of its cluster."""

    client: Any
    threads: dict[str, int]

    def count(self) -> dict[str, int]: ...

    def backlog(self, shared: Shared) -> int: ...

    def submit_needing(
        self,
        task: Callable[[Any, Any], Any],
        shared: Shared,
        item: Any,
        modules: tuple[str, ...],
        workers: list[str] | None,
    ) -> "Future[Any]": ...


@dataclass
class Placement:
    """A cluster, as a pool for tasks that import `modules`."""

    cluster: DaskWorkers
    modules: tuple[str, ...]
    equipped: dict[str, bool] = field(default_factory=dict)
    """By worker, whether it has them."""
    announced: bool = False

    def allowed(self) -> list[str] | None:
        """The workers that have the modules. None if no worker lacks them, so that those yet to come may help."""
        present = self.cluster.count()
        if new := [worker for worker in present if worker not in self.equipped]:
            answers = self.cluster.client.run(installed, self.modules, workers=new, on_error="ignore")
            self.equipped |= {worker: answers.get(worker, False) for worker in new}
        able = [worker for worker in present if self.equipped[worker]]
        return None if len(able) == len(present) else able

    @property
    def slots(self) -> int:
        allowed = self.allowed()
        return max(sum(n for worker, n in self.cluster.threads.items() if allowed is None or worker in allowed), 1)

    @property
    def few_rows(self) -> int:
        return 0

    def backlog(self, shared: Shared) -> int:
        return self.cluster.backlog(shared) if all(self.equipped.values()) else 0

    def needing(self, modules: tuple[str, ...]) -> "Placement":
        return Placement(self.cluster, self.modules + modules)

    def share(self, value: Any) -> Shared:
        return Shared(value)

    def submit(self, task: Callable[[Any, Any], Any], shared: Shared, item: Any) -> "Future[Any]":
        return _Placed(self, task, shared, item)

    def take_over(self) -> None:
        """Before a task runs in the client."""
        if not self.announced:
            require(self.modules)
            log.info("No Dask worker has %s, so this process runs the tasks that need it.", " and ".join(self.modules))
            self.announced = True


class _Placed(Future[Any]):
    """Moves on only when asked whether it is `done`, so that a task in the client runs in the asking thread."""

    def __init__(self, pool: Placement, task: Callable[[Any, Any], Any], shared: Shared, item: Any) -> None:
        super().__init__()
        self.pool = pool
        self.task = task
        self.shared = shared
        self.item = item
        self.listeners: list[Callable[[Any], object]] = []
        self._place()

    def _place(self) -> None:
        self.workers = self.pool.allowed()
        self.remote: Any = None
        if self.workers != []:
            submit = self.pool.cluster.submit_needing
            self.remote = submit(self.task, self.shared, self.item, self.pool.modules, self.workers)
            for listener in self.listeners:
                self.remote.add_done_callback(listener)

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        """`fn` is called whenever it is worth asking again."""
        self.listeners.append(fn)
        if self.remote is not None:
            self.remote.add_done_callback(fn)

    def done(self) -> bool:
        while not super().done():
            if self.remote is None or self.remote.done():
                self._finish()
            elif self.workers and self.pool.cluster.threads.keys().isdisjoint(self.workers):
                # Dask would wait for ever for these workers to return.
                if self.remote is not self.shared.anchor:
                    self.remote.release()
                self._place()
            else:
                return False
        return True

    def _finish(self) -> None:
        try:
            if self.remote is None:
                self.pool.take_over()
            outcome = self.task(self.shared.value, self.item) if self.remote is None else self.remote.result()
        except Exception as error:
            self.set_exception(error)
            return
        if isinstance(outcome, Lacking):
            self.pool.equipped[outcome.worker] = False
            self._place()
        else:
            self.set_result(outcome)
