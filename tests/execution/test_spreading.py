"""How many workers take part, on clusters without work stealing. Tasks wait for each other, so nothing is timed."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import get_worker

from conrad_coffea import Execution
from conrad_coffea.execution import cluster
from conrad_coffea.execution.pools import open_pool
from conrad_coffea.execution.work import FEWEST_QUEUED, Work
from tests.execution.sites import local_client
from tests.helpers import wait_until


@pytest.fixture(autouse=True)
def no_stealing():
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        yield


def threads(workers):
    return local_client(n_workers=workers, threads_per_worker=1, processes=False)


def workers_used(client, folder, tasks, awaited):
    deadline = time.time() + 60  # Only a failing test waits this long.

    def meet(model, item):
        (folder / str(get_worker().name)).touch()
        wait_until(lambda: len(list(folder.iterdir())) >= awaited or time.time() > deadline)
        return get_worker().address

    with open_pool(Execution(client=client)) as pool:
        return len(set(Work(pool).map(meet, bytes(10**6), range(tasks), "Meeting")))


def test_twelve_tasks_use_all_of_eight_workers(tmp_path):
    with threads(8) as client:
        assert workers_used(client, tmp_path, 12, awaited=8) == 8


def test_an_adaptive_cluster_grows_as_for_client_map(tmp_path):
    """Dask takes a new kind of task to last 0.5 s and aims to finish in 5 s, so 160 tasks call for 16 workers."""
    with ThreadPoolExecutor(1) as aside, threads(0) as client:
        used = aside.submit(workers_used, client, tmp_path, 160, awaited=16)
        # Before any task runs: tasks that wait for each other look long, and would raise the target by themselves.
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target()) == 16)
        client.cluster.adapt(minimum=0, maximum=20, interval="100ms")
        assert used.result() >= 16


@pytest.mark.parametrize(("size", "queued"), [(10, 40), (45_000, 22), (200_000, FEWEST_QUEUED)])
def test_large_items_shorten_the_queue(size, queued, monkeypatch):
    monkeypatch.setattr(cluster, "BACKLOG_TASKS", 40)
    monkeypatch.setattr(cluster, "BACKLOG_BYTES", 10**6)
    drawn = itertools.count()
    with threads(1) as client, open_pool(Execution(client=client)) as pool:
        assert next(Work(pool).map(max, b"", (bytes(size) for _ in drawn), "Comparing")) == bytes(size)
    assert next(drawn) == queued
