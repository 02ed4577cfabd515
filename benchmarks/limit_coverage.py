"""How often the limit lies above a signal that is truly in the data. A second call resumes the first.

Each pseudo-experiment draws its own data, control and signal, and retrains the flow and the trees.

    python benchmarks/limit_coverage.py gamma.json -o coverage
"""

import argparse
import math
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea import Execution
from conrad_coffea.core.arrays import Table, concatenate, take
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.steps.injection import sample_signal
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.training import train_flow
from conrad_coffea.studies.comparison import tail_rows
from conrad_coffea.studies.context import Snapshot, choose_signal, open_study
from conrad_coffea.studies.exclusion import Experiment, exclude
from conrad_coffea.studies.limit import signal_tables

SMALL = {"flow": {"members": 1, "epochs": 3, "hidden": 32}, "classifier": {"members": 1, "folds": 3, "rounds": 20}}
FPR = 0.01
SIGNAL_EVENTS = 6000
BELOW_TRUTH = (0.85, 0.99)
"""The injections, as fractions of the true yield. A larger one cannot give a limit below the truth."""


@dataclass(frozen=True)
class Toy:
    seed: int
    events: int
    significance: float


@dataclass(frozen=True)
class Outcome:
    significance: float
    true_yield: float
    covered: bool


@dataclass(frozen=True)
class Coverage:
    toys: list[Outcome]


def run_toy(shared: tuple[Snapshot, Table], toy: Toy) -> Outcome:
    pool, signal = shared
    rng = np.random.default_rng(toy.seed)

    def some(table: Table, count: int) -> Table:
        return take(table, rng.permutation(len(table["weight"]))[:count])

    data, signal = some(pool.data, rng.poisson(toy.events)), some(signal, SIGNAL_EVENTS)
    true_yield = toy.significance * math.sqrt(len(tail_rows(pool, data)["weight"]))
    true = sample_signal(pool.setup(toy.seed), Sample.in_memory("true", "signal", signal), rng.poisson(true_yield))
    simulated = take(signal, ~np.isin(signal["event_id"], true["event_id"]))
    snapshot = replace(pool, data=concatenate([data, true]), control=some(pool.control, toy.events))
    flow = train_flow(snapshot.setup(toy.seed), Work())
    experiment = Experiment(snapshot, flow, toy.seed, FPR, "signal", {"nominal": simulated})
    found = exclude(experiment, Work(), [int(share * true_yield) for share in BELOW_TRUTH])
    return Outcome(toy.significance, true_yield, found.tail_yield.observed >= true_yield)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--signal")
    parser.add_argument("--config", help="by default, a small flow and small forests")
    parser.add_argument("--toys", type=int, default=40, help="for each true signal")
    parser.add_argument("--events", type=int, default=40_000, help="of the data and of the control, in each toy")
    parser.add_argument("--significances", type=float, nargs="+", default=[2.0, 3.0, 4.0], help="true S/√B in the tail")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    options = parser.parse_args(arguments)
    analysis = Analysis.load(options.datasets, options.config or SMALL)
    name = choose_signal(analysis, options.signal)
    execution = Execution(workers=options.workers, scheduler=options.scheduler, progress=True)
    toys = [
        Toy(1000 * index + place, options.events, significance)
        for index in range(options.toys)
        for place, significance in enumerate(options.significances)
    ]
    with open_study(analysis, options.output, f"coverage_{name}.json", execution) as context:
        shared = (context.snapshot(), signal_tables(context, name)["nominal"])
        outcomes = list(context.session.work.map(run_toy, shared, toys, "Pseudo-experiments"))
        context.save(Coverage(outcomes), {})
    groups = {f"{z:g}": [toy for toy in outcomes if toy.significance == z] for z in options.significances}
    print("| True S/√B | Covered | Coverage |\n|---|---|---|")
    for label, group in (groups | {"All": outcomes}).items():
        covered = sum(toy.covered for toy in group)
        share = covered / len(group)
        error = math.sqrt(share * (1 - share) / len(group))
        print(f"| {label} | {covered} of {len(group)} | {share:.1%} ± {error:.1%} |")


if __name__ == "__main__":
    main()
