"""Tasks on Dask distributed, whose workers need share no disk with the client."""

import logging
import os
import pickle
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, LocalCluster
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError
from threadpoolctl import threadpool_limits

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.version import __version__

__all__ = ["Cluster", "open_cluster"]

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10
COUNT_EVERY = 2.0
"""Seconds between two counts of the workers."""
RESUME = "and run the command again: finished tasks are kept."
UNPACKING = threading.Lock()
THIS_THREAD = threading.local()


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self.closed = threading.Event()
        self.slots, self.waiting = 1, False
        self._count()
        threading.Thread(target=self._keep_counting, daemon=True).start()

    def _count(self) -> None:
        threads = sum(self.client.nthreads().values())
        if not threads and not self.waiting and not self.closed.is_set():
            log.warning("Waiting for workers: the Dask scheduler at %s has none.", self.client.scheduler.address)
        self.slots, self.waiting = max(threads, 1), not threads

    def _keep_counting(self) -> None:
        while not self.closed.wait(COUNT_EVERY):
            # A lost connection is reported by the tasks.
            with suppress(Exception):
                self._count()

    def _submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Dask learns how long tasks take by the start of their keys, and balances the workers by that.
            future = self.client.submit(function, *arguments, key=f"conrad{name}-{uuid.uuid4().hex}")
        self.futures.add(future)
        return future

    def share(self, value: Any) -> Any:
        # Scattered data dies with its worker, but the scheduler can repeat a task.
        return self._submit("_share", _hold, cloudpickle.dumps(value))

    def submit(self, task: Callable[[Any, Any], Any], shared: Any, item: Any) -> "Future[Any]":
        # As bytes, the item's lists and dataclasses are not searched for tasks.
        future: Future[Any] = self._submit(task.__name__, _run, __version__, shared, cloudpickle.dumps((task, item)))
        return future

    def close(self) -> None:
        """Withdraw our tasks, since the client may serve others."""
        self.closed.set()
        for future in list(self.futures):
            future.release()


def _hold(packed: bytes) -> bytes:
    return packed


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Any:
    return pickle.loads(packed)


def _run(version: str, shared: bytes, call: bytes) -> Any:
    if version != __version__:
        raise InputError(f"A worker has conrad-coffea {__version__}, and the client {version}. Install the same one.")
    # Unpickling imports modules, which two threads must not do in different orders.
    with UNPACKING:
        (task, item), value = pickle.loads(call), _unpack(shared)
        if not getattr(THIS_THREAD, "limited", False):
            # Dask gives each core a task of its own. The variable reaches the libraries that are loaded later.
            os.environ.setdefault("OMP_NUM_THREADS", "1")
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
        except (CancelledError, ClosedClientError, CommClosedError) as error:
            raise InputError(f"The Dask scheduler was lost, or cancelled the tasks. Check it, {RESUME}") from error
