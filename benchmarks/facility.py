"""Tasks on Dask as facilities set it up, timed against `client.map`. They sleep, so a few cores stand for many.

python -m benchmarks.facility
"""

import argparse
import logging
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import dask
from distributed import Client, LocalCluster, get_worker

from conrad_coffea import Execution
from conrad_coffea.execution.pools import open_pool
from conrad_coffea.execution.work import Work

TARGET = 1.5
SECONDS = 0.5
MODEL = bytes(2**20)
"""What the tasks share. `client.map` is spared it."""


@dataclass(frozen=True)
class Site:
    name: str
    tasks: int
    workers: int
    adaptive: bool
    stealing: bool


SITES = (
    Site("8 workers, no work stealing", tasks=12, workers=8, adaptive=False, stealing=False),
    Site("adaptive, up to 20 workers", tasks=160, workers=20, adaptive=True, stealing=True),
    Site("adaptive, no work stealing", tasks=160, workers=20, adaptive=True, stealing=False),
)


def sleep(model: bytes, item: int) -> str:
    time.sleep(SECONDS)
    return str(get_worker().address)


def with_client_map(client: Client, tasks: int) -> list[str]:
    return list(client.gather(client.map(sleep, [b""] * tasks, range(tasks))))


def with_work_map(client: Client, tasks: int) -> list[str]:
    with open_pool(Execution(client=client)) as pool:
        return list(Work(pool).map(sleep, MODEL, range(tasks), "Sleeping"))


def measure(site: Site, spread: Callable[[Client, int], list[str]]) -> tuple[float, int]:
    """Seconds, and the workers used, on a new cluster. Its workers are threads, which start at no cost."""
    with (
        dask.config.set({"distributed.scheduler.work-stealing": site.stealing}),
        LocalCluster(
            n_workers=0 if site.adaptive else site.workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            memory_limit=0,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        if site.adaptive:
            cluster.adapt(minimum=0, maximum=site.workers)
        start = time.perf_counter()
        workers = spread(client, site.tasks)
        return time.perf_counter() - start, len(set(workers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    logging.getLogger("conrad_coffea").setLevel(logging.ERROR)
    print(f"| Cluster | Tasks | `client.map` | conrad | Ratio (target {TARGET}) |\n|---|---|---|---|---|")
    ratios = []
    for site in SITES:
        runs = [(measure(site, with_client_map), measure(site, with_work_map)) for _ in range(repeats)]
        plain, ours = (statistics.median_high(column) for column in zip(*runs, strict=True))
        ratios.append(ours[0] / plain[0])
        cells = " | ".join(f"{seconds:.1f} s on {workers} workers" for seconds, workers in (plain, ours))
        print(f"| {site.name} | {site.tasks} | {cells} | {ratios[-1]:.2f} |", flush=True)
    raise SystemExit(max(ratios) > TARGET)


if __name__ == "__main__":
    main()
