"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import os
import pickle
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

from conrad_coffea._version import __version__
from conrad_coffea.errors import InputError, nearest

__all__ = ["Execution", "Inline", "Pool", "open_pool"]

EXECUTORS = ("iterative", "futures", "dask")
ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # loky would take the import of torch for a leak, and start a new worker that imports it again.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9",
}
Task = Callable[[Any, Any], Any]


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How a command runs. None of it changes a result, except that skipped events are missing from it."""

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

    def share(self, value: Any) -> Any:
        """A handle by which many tasks get `value`, while it travels to each worker once."""

    def submit(self, task: Task, shared: Any, item: Any) -> "Future[Any]": ...


class Inline:
    slots = 1

    def share(self, value: Any) -> Any:
        return value

    def submit(self, task: Task, shared: Any, item: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        future.set_result(task(shared, item))
        return future


class Processes:
    def __init__(self, workers: int, stack: ExitStack) -> None:
        import loky

        self.slots = workers
        self.folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="conrad-"))
        self.executor = loky.ProcessPoolExecutor(workers, initializer=_follow, initargs=(os.getpid(),), env=ENVIRONMENT)
        stack.callback(self.executor.shutdown, kill_workers=True)

    def share(self, value: Any) -> str:
        handle, path = tempfile.mkstemp(dir=self.folder)
        with os.fdopen(handle, "wb") as stream:
            cloudpickle.dump(value, stream)
        return path

    def submit(self, task: Task, shared: str, item: Any) -> "Future[Any]":
        future: Future[Any] = self.executor.submit(_run_with_file, task, shared, item)
        return future


def _follow(parent: int) -> None:
    """End this worker when its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@lru_cache(maxsize=1)
def _read_shared(path: str) -> Any:
    return pickle.loads(Path(path).read_bytes())


def _run_with_file(task: Task, path: str, item: Any) -> Any:
    return task(_read_shared(path), item)


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client

    @property
    def slots(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False)

    def share(self, value: Any) -> Any:
        # Scattered data dies with its worker, but the scheduler can repeat a task.
        return self._submit(_unpack, cloudpickle.dumps(value), __version__)

    def submit(self, task: Task, shared: Any, item: Any) -> "Future[Any]":
        # As bytes, the item's lists and dataclasses are not searched for tasks.
        future: Future[Any] = self._submit(_run_on_cluster, task, shared, cloudpickle.dumps(item))
        return future


def _unpack(packed: bytes, version: str) -> Any:
    if version != __version__:
        raise InputError(f"A worker has conrad-coffea {__version__}, and the client {version}. Install the same one.")
    return pickle.loads(packed)


def _run_on_cluster(task: Task, shared: Any, item: bytes) -> Any:
    # Dask gives each core a task of its own. The limit stays, as other threads' tasks may rely on it.
    threadpool_limits(1)
    return task(shared, pickle.loads(item))


def _connect(execution: Execution, workers: int, stack: ExitStack) -> Any:
    from distributed import Client, LocalCluster

    if execution.scheduler is None:
        local = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
        return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
    try:
        return stack.enter_context(Client(execution.scheduler, timeout=10, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {execution.scheduler}. Check the address, as in tcp://host:8786."
        ) from error


@contextmanager
def open_pool(execution: Execution) -> Iterator[Pool]:
    import loky

    workers = execution.workers or loky.cpu_count()
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if execution.client or execution.scheduler or execution.executor == "dask":
            yield Cluster(execution.client or _connect(execution, workers, stack))
        elif execution.executor == "iterative":
            yield Inline()
        else:
            yield Processes(workers, stack)
