"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Protocol, Self, runtime_checkable

import cloudpickle
from threadpoolctl import threadpool_limits

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.core.garbage import collect_rarely
from conrad_coffea.execution.modules import require
from conrad_coffea.execution.progress import Advance

__all__ = ["AddsUp", "Execution", "Inline", "Pool", "open_pool"]

EXECUTORS = ("iterative", "futures", "dask")
ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # loky would take the import of torch for a leak, and start a new worker that imports it again.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9",
}
Task = Callable[[Any, Any], Any]


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How a command runs. None of it changes a result, except that skipped events are missing from it.

    Only the corrected predictions may round differently, by less than one part in a million.
    """

    executor: Literal["iterative", "futures", "dask"] | None = None
    """By default `dask` if there is a scheduler or a client, and else `futures`."""
    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    """A `dask.distributed.Client`, which is left open."""
    chunksize: int = 100_000
    skip_bad_files: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        if self.executor not in (None, *EXECUTORS):
            raise InputError(f'There is no executor "{self.executor}". {nearest(str(self.executor), EXECUTORS)}')
        if (self.scheduler or self.client) and self.executor not in (None, "dask"):
            raise InputError(f"A Dask scheduler contradicts the executor {self.executor}. Leave one of them out.")
        if self.chunksize < 1 or (self.workers is not None and self.workers < 1):
            raise InputError("The chunk size and the number of workers must be at least 1.")


class Pool(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks run at once."""

    @property
    def few_rows(self) -> int:
        """Up to so many events, the client makes a quick pass over them sooner than the pool would."""

    def backlog(self, shared: Any) -> int:
        """How many tasks with this handle the pool wants to see, beyond the few that keep its slots busy."""

    def needing(self, modules: tuple[str, ...]) -> "Pool":
        """The pool for tasks that import these modules."""

    def share(self, value: Any) -> Any:
        """A handle by which many tasks get `value`, while it travels to each worker once."""

    def submit(self, task: Task, shared: Any, item: Any) -> "Future[Any]": ...


@runtime_checkable
class AddsUp(Protocol):
    """A pool whose workers can add their outcomes among themselves."""

    def add_up(self, task: Task, value: Any, items: Sequence[Any], advance: Advance) -> Any:
        """The sum of `task(value, item)` over the items, in their order."""


class Local:
    """A pool of fixed size, with this process's libraries."""

    few_rows = 2_000_000
    """The workers of one machine are busy training, and a task would wait its turn."""

    def backlog(self, shared: Any) -> int:
        return 0

    def needing(self, modules: tuple[str, ...]) -> Self:
        require(modules)
        return self


class Inline(Local):
    slots = 1

    def share(self, value: Any) -> Any:
        return value

    def submit(self, task: Task, shared: Any, item: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        future.set_result(task(shared, item))
        return future


class SharedFile:
    """A value on disk, for as long as the handle lives."""

    def __init__(self, value: Any, folder: str) -> None:
        try:
            handle, self.path = tempfile.mkstemp(dir=folder)
            weakref.finalize(self, Path(self.path).unlink, missing_ok=True)
            with os.fdopen(handle, "wb") as stream:
                cloudpickle.dump(value, stream)
        except OSError as error:
            raise InputError(
                f"{folder} cannot be written: {error.strerror}. Make room, or point TMPDIR to another folder."
            ) from error


class Processes(Local):
    def __init__(self, workers: int, folder: str) -> None:
        import loky

        self.slots = workers
        self.folder = folder
        self.executor = loky.ProcessPoolExecutor(
            workers, initializer=_follow, initargs=(os.getpid(), folder), env=ENVIRONMENT
        )

    def share(self, value: Any) -> SharedFile:
        return SharedFile(value, self.folder)

    def submit(self, task: Task, shared: SharedFile, item: Any) -> "Future[Any]":
        future: Future[Any] = self.executor.submit(_run_with_file, task, shared.path, item)
        return future


def _follow(parent: int, folder: str) -> None:
    """Leave Ctrl-C to the parent. When the parent is killed, clear up after it and end."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_rarely()
    os.nice(5)  # What the parent does beside its workers takes longest, and cannot be shared out.

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@lru_cache(maxsize=2)
def _read_shared(path: str) -> Any:
    return pickle.loads(Path(path).read_bytes())


def _run_with_file(task: Task, path: str, item: Any) -> Any:
    return task(_read_shared(path), item)


@contextmanager
def _open_processes(workers: int) -> Iterator[Processes]:
    from loky.process_executor import TerminatedWorkerError

    with tempfile.TemporaryDirectory(prefix="conrad-") as folder:
        pool = Processes(workers, folder)
        try:
            yield pool
        except TerminatedWorkerError as error:
            raise InputError(
                "A worker process died, most likely for lack of memory. Lower --workers, --chunksize or max_events, "
                "and run the command again: finished tasks are kept."
            ) from error
        finally:
            pool.executor.shutdown(kill_workers=True)


@contextmanager
def open_pool(execution: Execution) -> Iterator[Pool]:
    import loky

    workers = execution.workers or loky.cpu_count()
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if execution.client or execution.scheduler or execution.executor == "dask":
            from conrad_coffea.execution.cluster import open_cluster  # Only a run on Dask pays for its import.

            yield stack.enter_context(open_cluster(execution.client, execution.scheduler, workers))
        elif execution.executor == "iterative":
            yield Inline()
        else:
            yield stack.enter_context(_open_processes(workers))
