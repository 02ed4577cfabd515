"""How often the limit lies above a signal that is truly in the data. A second call resumes the first.

    python -m benchmarks.limit_coverage gamma.json -o out/studies

Each pseudo-experiment draws its own data, control and signal, with drawn drifts, and is searched in full with one
shared flow. A limit takes some 300 more searches, so the belt of every `--share`-th also serves those that follow it.
"""

import argparse
import math
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea import Execution
from conrad_coffea.core.arrays import above
from conrad_coffea.execution.work import Work
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.global_test import GlobalTest
from conrad_coffea.significance.pseudo_experiments import as_data
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import measure_reference, pool_events, pool_signal
from conrad_coffea.steps.train import cuts_of
from conrad_coffea.studies.context import Snapshot, choose_signal, open_study
from conrad_coffea.studies.exclusion import Experiment, build_belt
from conrad_coffea.studies.mismodelling import mismodelled

SIGNIFICANCES = (2, 3, 4)


@dataclass(frozen=True)
class World:
    pool: Snapshot
    reference: Reference
    signal: Pooled
    """The true one. Limits inject other events."""
    events: int


def _search(world: World, truth: float, index: int) -> GlobalTest:
    rng = np.random.default_rng([round(truth), index])
    toy = mismodelled(world.pool, world.events, world.reference.drifts, rng)
    setup = toy.setup(1)
    test = pool_events(setup, world.reference, cuts_of(setup, toy.data[toy.variables.tail].astype(float)), Work())
    means = truth * world.signal.weights / world.signal.weights[world.signal.m > test.cuts.tail_cut].sum()
    return replace(test, events=Pooled.join([test.events, as_data(world.signal, rng.poisson(means))]))


def _evidence(world: World, item: tuple[float, int]) -> float:
    return _search(world, *item).scan().evidence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--signal")
    parser.add_argument("--experiments", type=int, default=200, help="at each amount of signal")
    parser.add_argument("--share", type=int, default=100)
    parser.add_argument("--events", type=int, default=20_000)
    parser.add_argument("--executor", default="futures")
    options = parser.parse_args()
    analysis = Analysis.load(options.datasets)
    name = choose_signal(analysis, options.signal)
    with open_study(analysis, options.output, "coverage.json", Execution(executor=options.executor)) as context:
        setup, flow, work, pool = context.setup, context.flow(1), context.session.work, context.snapshot()
        reference = measure_reference(setup, flow, work)
        signal, _ = pool_signal(setup, reference, context.signal(name))
        world = World(pool, reference, signal[::2], options.events)
        background = options.events * above(pool.control[pool.variables.tail], pool.config.tail_cut).mean()
        print("| True S/√B | Events in the tail | Limit above the truth | Median limit |\n|---|---|---|---|")
        for significance in SIGNIFICANCES:
            truth, limits = significance * math.sqrt(background), []
            items = [(truth, index) for index in range(options.experiments)]
            for (_, index), observed in zip(items, list(work.map(_evidence, world, items, "Searching")), strict=True):
                if index % options.share == 0:
                    test = _search(world, truth, index)
                    experiment = Experiment(test, test.run().background, index, name, signal[1::2], ())
                    belt = build_belt(experiment, observed, 40, work, None)
                limits.append(belt.limits(observed).observed)
            covered = f"{np.sum(np.array(limits) >= truth)} of {len(limits)}"
            print(f"| {significance} | {truth:.0f} | {covered} | {np.median(limits):.0f} |", flush=True)


if __name__ == "__main__":
    main()
