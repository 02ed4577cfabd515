import importlib
import inspect
import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from conrad_coffea import Execution, InputError, Result, run
from conrad_coffea.cli import main
from conrad_coffea.execution import cluster
from conrad_coffea.execution.pools import open_pool
from conrad_coffea.execution.work import Work
from tests.execution.sites import local_client, open_site
from tests.helpers import BUILT_IN, PATIENCE, fileset, wait_until, yields

FAULTY = BUILT_IN.replace("return SkimProcessor(Config()).process(events)", "return 1 / 0")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with open_site(tmp_path_factory) as site:
        yield site


@pytest.fixture
def site(running):
    return running.with_two_workers()


@pytest.fixture
def command(small, settings, tmp_path):
    def call(name, processor, *options):
        (tmp_path / "mine.py").write_text(processor)
        (tmp_path / "datasets.json").write_text(json.dumps(fileset(small)))
        (tmp_path / "config.json").write_text(json.dumps(settings))
        files = ["--config", tmp_path / "config.json", "--processor", tmp_path / "mine.py", "-o", tmp_path / "out"]
        return main([name, str(tmp_path / "datasets.json"), *map(str, files), "--quiet", *options])

    return call


@pytest.fixture
def kill_in_a_pass(site, monkeypatch):
    """Kills a worker when the first task of the scan's first count has ended. It is the list of those killed."""
    monkeypatch.setattr(cluster.Cluster, "few_rows", 0)
    add_up = cluster.Cluster.add_up
    victim = site.workers()[0]
    killed = []

    def kill():
        if not killed:
            killed.append(victim)
            victim.kill()

    def add_up_and_kill(pool, task, term, groups, advance):
        is_of_scan = any(frame.function == "count_candidates" for frame in inspect.stack(0))
        return add_up(pool, task, term, groups, kill if is_of_scan else advance)

    monkeypatch.setattr(cluster.Cluster, "add_up", add_up_and_kill)
    yield killed
    if killed:
        victim.wait()


def test_workers_without_torch_the_processor_or_the_output_folder(
    site, command, undisturbed, reference, tmp_path, kill_in_a_pass
):
    """One of them is lost too, with the copies of the events that it was sent."""
    output = tmp_path / "out"
    site.hide(output)
    with pytest.raises(ModuleNotFoundError):
        site.client.run(importlib.import_module, "torch")
    vanishing = BUILT_IN + "import pathlib; pathlib.Path(__file__).unlink(missing_ok=True)"

    assert command("run", vanishing, "--scheduler", site.client.scheduler.address) == 0

    assert kill_in_a_pass
    assert not (tmp_path / "mine.py").exists()
    assert not any(site.client.run(os.path.exists, output / "result.json").values())
    assert yields(Result.load(output)) == reference
    written = sorted(path.relative_to(output) for path in output.rglob("*.parquet"))
    assert written == sorted(path.relative_to(undisturbed[0]) for path in undisturbed[0].rglob("*.parquet"))
    for path in written:
        assert pd.read_parquet(output / path).score.equals(pd.read_parquet(undisturbed[0] / path).score)


def test_a_fault_on_a_worker_is_a_short_message(site, command, capsys):
    assert command("skim", FAULTY, "--scheduler", site.client.scheduler.address) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("jets_met: jets_met_1.root: mine.py, line 9: ZeroDivisionError: division by zero")


def test_what_is_shared_is_built_once_a_worker_and_leaves_the_scheduler(site):
    def count(shared, item):
        shared.append(item)
        return os.getpid(), len(shared)

    def stored():
        return site.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.task_metadata))

    with open_pool(Execution(client=site.client)) as pool:
        counting = Work(pool).map(count, [], range(40), "Counting")
        found = [next(counting)]
        wait_until(lambda: stored() == 1)
        found += counting
        wait_until(lambda: stored() == 0)
    for worker in {pid for pid, _ in found}:
        counts = sorted(count for pid, count in found if pid == worker)
        assert counts == list(range(1, len(counts) + 1))


def test_another_version_on_the_workers_is_refused(site, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(InputError, match=r"and the client 0\.0\.0"), open_pool(Execution(client=site.client)) as pool:
        list(Work(pool).map(max, 0, range(20), "Comparing"))
    wait_until(lambda: not site.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_a_task_follows_its_module_and_ends_in_the_client(site, tmp_path, monkeypatch):
    """One worker has the module, and the other none, or a copy that fails to load. Then the first dies in mid-task."""

    def where(parent, item):
        if item == "last" and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    def install(text):
        Path("rare_library.py").write_text(text)
        importlib.invalidate_caches()
        return os.getpid()

    def places(items):
        with open_pool(Execution(client=site.client)) as pool:
            return set(Work(pool).needing("rare_library").map(where, os.getpid(), items, "Placing"))

    with pytest.raises(InputError, match="pip install rare_library"):
        places([0])
    (tmp_path / "rare_library.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    assert places(range(4)) == {os.getpid()}

    able, broken = site.client.nthreads()
    pid = site.client.run(install, "", workers=[able])[able]
    assert places(range(8)) == {pid}
    site.client.run(install, "raise OSError('libcudnn.so')", workers=[broken])
    assert places(range(8)) == {pid}
    site.client.run(os.remove, "rare_library.py", workers=[broken])
    site.client.run(importlib.invalidate_caches)
    monkeypatch.setattr(cluster, "COUNT_EVERY", 0.1)
    assert places(["last"]) == {os.getpid()}


def test_a_worker_killed_during_the_global_test(site, small, settings, reference, tmp_path, kill_in_a_pass):
    result = run(fileset(small), tmp_path, config=settings, execution=Execution(client=site.client, chunksize=2500))
    assert kill_in_a_pass
    assert yields(result) == reference


def test_local_cluster_of_threaded_workers(small, settings, reference, tmp_path):
    with local_client(n_workers=1, threads_per_worker=2) as client:
        result = run(fileset(small), tmp_path, config=settings, execution=Execution(client=client))
        assert client.status == "running"
    assert yields(result) == reference


def test_dask_executor_prints_a_fault_once(command, capfd):
    assert command("skim", FAULTY, "--executor", "dask", "--workers", "1") == 2
    assert capfd.readouterr().err.count("division by zero") == 1


def add(client):
    with open_pool(Execution(client=client)) as pool:
        return list(Work(pool).map(lambda shared, item: shared + item, 10, range(3), "Adding"))


def test_without_workers_it_says_so_and_waits(caplog):
    with ThreadPoolExecutor(1) as threads, local_client(n_workers=0, threads_per_worker=1, processes=False) as client:
        sums = threads.submit(add, client)
        wait_until(lambda: "Waiting for workers" in caplog.text)
        client.cluster.scale(1)
        assert sums.result(PATIENCE) == [10, 11, 12]
    with pytest.raises(InputError, match="client is closed"):
        add(client)


def test_a_lost_scheduler_gives_a_remedy(tmp_path_factory):
    with ThreadPoolExecutor(1) as threads, open_site(tmp_path_factory) as site:
        sums = threads.submit(add, site.client)
        wait_until(lambda: site.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) == 3)
        site.client._timeout = 0.1  # How long it tries to connect again.
        site.processes[0].kill()
        with pytest.raises(InputError, match="scheduler was lost"):
            sums.result(PATIENCE)


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        execution = Execution(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InputError, match="No Dask scheduler answers at"), open_pool(execution):
            pass
