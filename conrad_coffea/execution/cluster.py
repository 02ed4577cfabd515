"""Tasks on Dask distributed, whose workers need share no disk with the client."""

import logging
import operator
import os
import pickle
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, LocalCluster, get_worker
from distributed.comm.core import CommClosedError
from distributed.utils import sync
from threadpoolctl import threadpool_limits

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.version import __version__
from conrad_coffea.execution.copies import Copies, pack, unpack
from conrad_coffea.execution.jobs import Job
from conrad_coffea.execution.modules import Lacking, importable
from conrad_coffea.execution.placement import Placement, Shared
from conrad_coffea.execution.progress import Advance

__all__ = ["Cluster", "open_cluster"]

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10
COUNT_EVERY = 2.0
"""Seconds between two counts of the workers."""
BACKLOG_TASKS, BACKLOG_BYTES = 256, 64 * 2**20
"""An adaptive cluster grows with the work that it sees waiting. The scheduler must hold the items of those tasks."""
TERMS_A_SUM = 8
URGENT = 1
"""The priority of a sum's tasks. The client waits for them, while it has other tasks queued."""
RESUME = "and run the command again: finished tasks are kept."
UNPACKING = threading.Lock()
THIS_THREAD = threading.local()


@dataclass(frozen=True)
class _Call:
    """A task with its item. As bytes, nothing in it is taken for a Dask task, or for the key of one."""

    name: str
    packed: bytes
    paths: list[Path]
    """Of the entries that it loads."""
    modules: tuple[str, ...]

    @classmethod
    def of(cls, task: Callable[[Any, Any], Any], item: Any, modules: tuple[str, ...] = ()) -> "_Call":
        packed, paths = pack((task, item))
        return cls(name=task.__name__, packed=packed, paths=paths, modules=modules)


class Cluster:
    few_rows = 20_000

    def __init__(self, client: Any) -> None:
        self.client = client
        self.copies = Copies(client)
        self.futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self.closed = threading.Event()
        self.threads: dict[str, int] = {}
        self.waiting = False
        self.count()
        threading.Thread(target=self._keep_counting, daemon=True).start()

    def count(self) -> dict[str, int]:
        """The threads of each worker."""
        threads: dict[str, int] = self.client.nthreads()
        if not threads and not self.waiting and not self.closed.is_set():
            log.warning("Waiting for workers: the Dask scheduler at %s has none.", self.client.scheduler.address)
        self.threads = threads
        self.waiting = not threads
        return threads

    def _keep_counting(self) -> None:
        while not self.closed.wait(COUNT_EVERY):
            # A lost connection is reported by the tasks.
            with suppress(Exception):
                self.count()

    @property
    def slots(self) -> int:
        return max(sum(self.threads.values()), 1)

    def backlog(self, shared: Shared) -> int:
        return min(BACKLOG_TASKS, BACKLOG_BYTES // shared.largest_item)

    def needing(self, modules: tuple[str, ...]) -> Placement:
        return Placement(self, modules)

    def share(self, value: Any) -> Shared:
        return Shared(value)

    def _kept(self, future: Any) -> Any:
        self.futures.add(future)
        return future

    def _submit_call(self, call: _Call, shared: Shared, workers: list[str] | None = None, priority: int = 0) -> Any:
        # Dask learns how long tasks take by the start of their keys, and balances the workers by that.
        key = f"conrad{call.name}-{uuid.uuid4().hex}"
        if shared.anchor is None:
            # A task is forgotten when a copy that it needs is lost, and the shared value must outlast that.
            anchor_key = f"conrad_share-{uuid.uuid4().hex}" if call.paths else key
            self.client.set_metadata(anchor_key, cloudpickle.dumps(shared.value))
            if call.paths:
                shared.anchor = self._kept(self.client.submit(bool, key=anchor_key))
        head = pickle.dumps((key if shared.anchor is None else shared.anchor.key, call.modules, call.paths))
        arguments = __version__, head, call.packed, *self.copies.of(call.paths)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._kept(self.client.submit(_run, *arguments, key=key, workers=workers, priority=priority))
        shared.anchor = future if shared.anchor is None else shared.anchor
        shared.largest_item = max(shared.largest_item, len(call.packed))
        return future

    def submit(self, task: Callable[[Any, Any], Any], shared: Shared, item: Any) -> Any:
        return Job(partial(self._submit_call, _Call.of(task, item), shared), self.copies)

    def submit_needing(
        self,
        task: Callable[[Any, Any], Any],
        shared: Shared,
        item: Any,
        modules: tuple[str, ...],
        workers: list[str] | None,
    ) -> Any:
        return self._submit_call(_Call.of(task, item, modules), shared, workers)

    def _submit_sum(self, terms: Sequence[Job]) -> Any:
        futures = [term.remote for term in terms]
        return self._kept(self.client.submit(_add, *futures, key=f"conrad_add-{uuid.uuid4().hex}", priority=URGENT))

    def add_up(self, task: Callable[[Any, Any], Any], value: Any, items: Sequence[Any], advance: Advance) -> Any:
        """The workers add their outcomes in a tree, and only its root comes to the client."""
        shared = Shared(value)
        jobs = [
            Job(partial(self._submit_call, _Call.of(task, item), shared, priority=URGENT), self.copies)
            for item in items
        ]
        for job in jobs:
            job.add_done_callback(partial(_advance_if_finished, advance))
        while len(jobs) > 1:
            groups = [jobs[start : start + TERMS_A_SUM] for start in range(0, len(jobs), TERMS_A_SUM)]
            jobs = [Job(partial(self._submit_sum, group), self.copies, inputs=group) for group in groups]
        return jobs[0].result()

    def close(self) -> None:
        """Withdraw our tasks, since the client may serve others."""
        self.closed.set()
        self.copies.release()
        for future in list(self.futures):
            future.release()


def _advance_if_finished(advance: Advance, future: Any) -> None:
    if future.status == "finished":
        advance()


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


@lru_cache(maxsize=2)
def _fetch(key: str) -> Any:
    # The worker's own connection serves: a client in each worker would cost the scheduler more.
    worker = get_worker()
    return pickle.loads(sync(worker.loop, worker.scheduler.get_metadata, keys=[key]))


def _run(version: str, head: bytes, call: bytes, *copies: bytes) -> Any:
    """Keep the name and the first three arguments, by which a worker of any version can refuse."""
    if version != __version__:
        raise InputError(f"A worker has conrad-coffea {__version__}, and the client {version}. Install the same one.")
    key, modules, paths = pickle.loads(head)
    # Unpickling imports modules, which two threads must not do in different orders.
    with UNPACKING:
        # Dask gives each core a task of its own. The variable reaches the libraries that are loaded later.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        if not importable(modules):
            return Lacking(get_worker().address)
        task, item = unpack(call, paths, copies)
        value = _fetch(key)
        if not getattr(THIS_THREAD, "limited", False):
            threadpool_limits(1)
            THIS_THREAD.limited = True
    return task(value, item)


def _connect(scheduler: str | None, workers: int, stack: ExitStack) -> Any:
    if scheduler is None:
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # A failed task reaches the client as an exception, and need not be printed by its worker too.
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
    try:
        return stack.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}. Check the address, as in tcp://host:8786."
        ) from error


@contextmanager
def open_cluster(client: Any, scheduler: str | None, workers: int) -> Iterator[Cluster]:
    """On `client`, which is left open, or else on `scheduler`, or else on a new local cluster."""
    if client and client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Give one that is connected to a scheduler.")
    with ExitStack() as stack:
        cluster = Cluster(client or _connect(scheduler, workers, stack))
        stack.callback(cluster.close)
        try:
            yield cluster
        except KilledWorker as error:
            raise InputError(
                "One task ended several Dask workers. Their logs give the cause, often a lack of memory or of "
                f"conrad-coffea itself. Mend that or lower --chunksize, {RESUME}"
            ) from error
        except Exception as error:
            # What a closed client raises depends on the call, and on Dask's version.
            if cluster.client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
                raise
            raise InputError(f"The Dask scheduler was lost, or cancelled the tasks. Check it, {RESUME}") from error
