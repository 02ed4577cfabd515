"""What stays in the client when a search runs on a Dask cluster. No number of workers can shorten that part.

    python -m benchmarks.scale -o out --millions 2 4 10 20
    python -m benchmarks.scale -o out --millions 2 --variations 0 20
    python -m benchmarks.scale -o out --channels 100

The events are made up, in about the shapes of jets. Half are data and half control, and an eighth lies in the tail.
The scheduler runs in the client's process, so its time counts as the client's.
"""

import argparse
import json
import multiprocessing
import resource
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROWS_A_FILE = 500_000
EVENTS_A_CHANNEL = 1400
"""In the data, and as many in the control."""


@dataclass(frozen=True, kw_only=True)
class Case:
    millions: int = 0
    variations: int = 0
    """Pairs of up and down weights on the control."""
    channels: int = 0


@dataclass(frozen=True, kw_only=True)
class Cost:
    wall_s: float
    client_cpu_s: float
    workers_cpu_s: float
    client_gb: float
    worker_gb: float
    disk_gb: float
    z_global: float

    @property
    def cpu_s(self) -> float:
        return self.client_cpu_s + self.workers_cpu_s


def make_events(rng: np.random.Generator, count: int, variations: int = 0, slope: float = 9.5) -> pd.DataFrame:
    met = 700 * (1 + rng.pareto(slope, count) * 1.7)
    mass = met * np.exp(rng.normal(-2.1, 0.6, count))
    tau21 = 1 / (1 + np.exp(rng.normal(0.6 * np.log(mass / met / 0.12), 0.7)))
    columns = {"met": met, "mass": mass, "tau21": tau21, "tau32": rng.beta(7, 2.2, count)}
    for index in range(variations):
        feature = columns["tau32" if index % 2 else "tau21"]
        tilt = 0.03 * np.cos((1 + index % 4) * np.pi * feature + index) * np.log(met / 700)
        columns[f"up_{index}"] = 1 + tilt
        columns[f"down_{index}"] = 1 - tilt
    return pd.DataFrame(columns).astype("f4")


def write_large(folder: Path, case: Case) -> dict[str, Any]:
    fileset = {}
    for seed, role in enumerate(("data", "control")):
        (folder / role).mkdir(parents=True)
        variations = case.variations if role == "control" else 0
        for number in range(round(case.millions * 1e6 / 2 / ROWS_A_FILE)):
            events = make_events(np.random.default_rng([seed, number]), ROWS_A_FILE, variations)
            events.to_parquet(folder / role / f"{number}.parquet")
        fileset[role] = {"files": [str(folder / role)], "metadata": {"role": role}}
    return fileset


def write_channels(folder: Path, case: Case) -> dict[str, Any]:
    """Their spectrum is harder, so that each has enough events in its tail."""
    folder.mkdir(parents=True)
    fileset = {}
    for channel, (seed, role) in product(range(case.channels), enumerate(("data", "control"))):
        path = folder / f"{role}_{channel}.parquet"
        make_events(np.random.default_rng([seed, channel]), EVENTS_A_CHANNEL, slope=5.5).to_parquet(path)
        fileset[path.stem] = {"files": [str(path)], "metadata": {"role": role, "period": f"{channel:03}"}}
    return fileset


def peak_gb() -> float:
    """Of this process. The peak that `getrusage` gives may be that of the parent from which it was forked."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6


def search(fileset: dict[str, Any], output: Path, case: Case, workers: int) -> Cost:
    from distributed import Client, LocalCluster

    import conrad_coffea as conrad

    weights = {f"source_{index}": [f"up_{index}", f"down_{index}"] for index in range(case.variations)}
    config: dict[str, Any] = {"systematics": {"weights": weights}, "plots": {"draw": False}}
    if case.channels:
        config["channel_by"] = "period"

    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster, Client(cluster) as client:
        wall = time.time()
        client_cpu = time.process_time()
        workers_cpu = sum(client.run(time.process_time).values())
        result = conrad.run(fileset, output, config=config, execution=conrad.Execution(client=client))
        assert result.z_global is not None
        return Cost(
            wall_s=time.time() - wall,
            client_cpu_s=time.process_time() - client_cpu,
            workers_cpu_s=sum(client.run(time.process_time).values()) - workers_cpu,
            client_gb=peak_gb(),
            worker_gb=max(client.run(peak_gb).values()),
            disk_gb=sum(path.stat().st_size for path in output.rglob("*")) / 1e9,
            z_global=result.z_global,
        )


def measure(folder: Path, case: Case, workers: int) -> Cost:
    """Each search has a new process, so that the peak of its memory is its own."""
    shutil.rmtree(folder, ignore_errors=True)
    fileset = (write_channels if case.channels else write_large)(folder / "inputs", case)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        cost = process.submit(search, fileset, folder / "run", case, workers).result()
    shutil.rmtree(folder)
    return cost


def compare(costs: dict[Case, Cost]) -> None:
    for (before, first), (after, second) in pairwise(costs.items()):
        if after.millions != before.millions:
            added = (second.cpu_s - first.cpu_s) / (after.millions - before.millions)
            print(f"From {before.millions} to {after.millions} million: {added:.1f} µs for each added event")
        else:
            print(f"{after.variations} variations: {second.cpu_s / first.cpu_s:.2f} times the CPU time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--millions", type=int, nargs="+", default=[2])
    parser.add_argument("--variations", type=int, nargs="+", default=[0])
    parser.add_argument("--channels", type=int, help="so many small channels, in place of one large one")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()

    sizes = product(options.millions, options.variations)
    cases = [Case(millions=millions, variations=variations) for millions, variations in sizes]
    costs = {}
    for case in [Case(channels=options.channels)] if options.channels else cases:
        costs[case] = cost = measure(options.output.resolve() / "scale", case, options.workers)
        figures = asdict(cost) | {"client_share": cost.client_cpu_s / cost.cpu_s}
        print(json.dumps(asdict(case) | {name: round(value, 2) for name, value in figures.items()}), flush=True)
    compare(costs)


if __name__ == "__main__":
    main()
