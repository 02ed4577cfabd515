"""z_global without signal, with signals, and under faults, over seeds.

    python -m benchmarks.significance ../shared/delphes -o out/studies

Each search is the test that `conrad run` makes with that seed, without the trees and the files. Finished ones are not
repeated.
"""

import argparse
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scenarios
from conrad_coffea import Execution, load_config
from conrad_coffea.core.arrays import Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.randomness import EventHash
from conrad_coffea.significance.events import Pooled
from conrad_coffea.method.global_test import global_scan, global_test
from conrad_coffea.steps.prepare import sample_signal
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import extrapolated, pool, pool_signal
from conrad_coffea.steps.train import cuts_of, train_flows
from conrad_coffea.studies.context import Snapshot, StudyContext, open_study

SHAPE_EVENTS = 1220
"""S/√B = 4."""
DISTORTIONS = [("mass", 0.02, 1), ("mass", 0.05, 1), ("mass", 0.15, 1), ("tau32", 0.01, 1), ("tau32", 0.03, 1)]
DISTORTIONS += [("mass", 0.05, 2)]
DISTORTIONS += [("mass", 0.02, 0), ("tau32", -0.03, 1), ("tau21", 0.03, 1), ("tau21", -0.03, 1)]
GROWTH = ("from the cut on", "linear", "quadratic")
NOISE = tuple(f"noise_{index}" for index in range(15))


@dataclass(frozen=True)
class Case:
    name: str
    signal: Table = field(default_factory=dict)
    count: int = 0
    shape: str | None = None
    drawn_with: int | None = None
    """The seed that draws the signal, if not the search's."""
    above: float | None = None
    """The cut above which its events are counted, if not the search's."""


@dataclass(frozen=True)
class Found:
    z_global: float
    z_stat: float
    failed: list[str]


def _search(shared: tuple[Snapshot, list[Case]], item: tuple[int, Flow]) -> list[Found]:
    (events, cases), (seed, flow) = shared, item
    setup, m = events.setup(seed), events.data[events.variables.tail].astype(float)
    (test,), found = map(extrapolated, pool([setup], [flow], Work())), []
    for case in cases:
        mixed, chooser = test, case.drawn_with or seed
        if case.shape:
            rng = np.random.default_rng(chooser)
            drawn = scenarios.excess(case.shape, events.data, setup.config.tail_cut, case.count, rng)
        elif case.count:
            config = setup.config.model_copy(update={"tail_cut": case.above or setup.config.tail_cut})
            drawn = sample_signal(
                replace(setup.reseeded(chooser), config=config), Sample.in_memory("", "signal", case.signal), case.count
            )
        if case.count:
            added, _ = pool_signal(setup, test.reference, [Sample.in_memory("", "data", drawn)])
            mixed = replace(test, events=Pooled.join([test.events, added]), cuts=cuts_of(setup, np.append(m, added.m)))
        outcome = global_test([mixed])
        assert outcome.z is not None and outcome.z_stat is not None
        found.append(Found(outcome.z, outcome.z_stat, [one.name for one in outcome.checks if not one.passed]))
    return found


def report(context: StudyContext, events: Snapshot, cases: list[Case], seeds: Sequence[int]) -> None:
    work = context.session.work
    items = [(seed, train_flows([events.setup(seed)], work)[0]) for seed in seeds]
    for case, *found in zip(cases, *work.map(_search, (events, cases), items, cases[0].name), strict=True):
        z = [one.z_global for one in found]
        failed = [name for one in found for name in one.failed]
        cells = [
            case.name,
            f"{np.median(z):.1f}",
            " ".join(f"{value:.1f}" for value in z),
            f"{np.std(z, ddof=1):.2f}" if len(z) > 1 else "",
            f"{np.median([one.z_stat for one in found]):.1f}",
            ", ".join(f"{name} {failed.count(name)}" for name in sorted(set(failed))) or "none",
        ]
        print("|", " | ".join(cells), "|", flush=True)


def injected(context: StudyContext, name: str, *counts: int) -> list[Case]:
    return [Case(f"{name}={count}", context.table([context.signal(name)]), count) for count in counts]


Opener = Callable[..., AbstractContextManager[StudyContext]]


def gamma(study: Opener, seeds: Sequence[int]) -> None:
    with study("gamma.json") as context:
        cases = [*injected(context, "three_prong", 470, 630, 947), *injected(context, "two_prong", 947)]
        cases.append(replace(cases[0], name="three_prong=470, the same events", drawn_with=1))
        cases += [Case(shape, count=SHAPE_EVENTS, shape=shape) for shape in scenarios.SHAPES]
        report(context, context.snapshot(), [Case("gamma.json"), *cases], seeds)


def lower_cut(study: Opener, seeds: Sequence[int]) -> None:
    """The same signal events as with the usual cut."""
    with study("gamma.json") as context:
        (case,) = injected(context, "three_prong", 630)
    with study("gamma.json", {"tail_cut": 850}) as context:
        report(context, context.snapshot(), [replace(case, name="three_prong=630, tail_cut 850", above=1000)], seeds)


def others(study: Opener, seeds: Sequence[int]) -> None:
    for fileset in ("diboson.json", "ideal.json"):
        with study(fileset) as context:
            report(context, context.snapshot(), [Case(fileset)], seeds)


def realistic(study: Opener, seeds: Sequence[int]) -> None:
    with study("realistic.json", {"luminosity": 2730}) as context:
        events = context.snapshot()
        cases = [*injected(context, "three_prong", 290, 420, 2900, 4200), *injected(context, "two_prong", 420, 4200)]
        report(context, events, [Case("realistic.json"), *cases], seeds)
        for factors in ([1.3, 1.3, 1.3], [0.7, 0.7, 0.7], [1.3, 0.7, 1.3], [0.7, 1.3, 0.7]):
            scaled = [process.scaled(factor) for process, factor in zip(events.backgrounds, factors, strict=True)]
            report(context, replace(events, backgrounds=scaled), [Case(f"simulated rates times {factors}")], seeds)
        report(context, replace(events, backgrounds=[]), [Case("no simulation"), cases[1]], seeds)


def faults(study: Opener, seeds: Sequence[int]) -> None:
    with study("gamma.json") as context:
        events = context.snapshot()
        flows: dict[str, Any] = {"untrained": {"epochs": 0}, "underfitted": {"epochs": 1, "learning_rate": 3e-4}}
        for name, flow in flows.items():
            report(context, replace(events, config=load_config({"flow": flow})), [Case(f"{name} flow")], seeds)
        for feature, size, power in DISTORTIONS:
            control = scenarios.distorted(events.control, feature, size, power)
            name = f"control's {feature} {size:+.0%}, {GROWTH[power]}"
            report(context, replace(events, control=control), [Case(name)], seeds)


def _in_channels(shared: tuple[Snapshot, Table], item: tuple[int, bool]) -> list[float]:
    """Without signal. Then with 630 signal events in all channels, 400 in the second, and those in its own search."""
    (events, signal), (seed, with_signal), parts = shared, item, []
    everywhere, alone = (
        sample_signal(events.setup(seed), Sample.in_memory("", "signal", signal), n) for n in (630, 400)
    )
    for at, (scale, *ends) in enumerate(scenarios.CHANNELS.values()):
        rows = slice(*(round(end * len(events.control["mass"])) for end in ends))
        own = (
            take(events.data, slice(at, None, 3)),
            take(events.control, rows),
            take(everywhere, slice(at, None, 3)),
            alone,
        )
        data, control, *signals = (one | {"mass": one["mass"] * np.float32(scale)} for one in own)
        setup = replace(events, data=data, control=control).setup(seed)
        (test,) = map(extrapolated, pool([setup], train_flows([setup], Work()), Work()))
        added = (pool_signal(setup, test.reference, [Sample.in_memory("", "data", one)])[0] for one in signals)
        parts.append([test, *map(test.with_events, added)])
    plain, mixed, one_only = zip(*parts, strict=True)
    searches = [plain, mixed, (plain[0], one_only[1], plain[2]), one_only[1:2]]
    return [global_scan(one).z for one in searches[: 4 if with_signal else 1]]


def channels(study: Opener, seeds: Sequence[int]) -> None:
    """The signal's events are those of `three_prong=630` in the part `gamma`."""
    with study("gamma.json") as context:
        events, work = context.snapshot(), context.session.work
        signal = context.table([context.signal("three_prong")])
        names = "three channels", "three_prong=630 in all", "three_prong=400 in one", "that channel alone"
        found = work.map(_in_channels, (events, signal), [(seed, True) for seed in seeds], "Channels")
        for name, *z in zip(names, *found, strict=True):
            print(f"| {name} | {np.median(z):.1f} |", *(f"{value:.1f}" for value in z), "|", flush=True)
        for feature, size, power in (("tau32", -0.03, 1), ("mass", 0.05, 2)):
            faulty = replace(events, control=scenarios.distorted(events.control, feature, size, power))
            ((fake,),) = work.map(_in_channels, (faulty, signal), [(1, False)], "A common fault")
            print(f"| every control's {feature} {size:+.0%}, {GROWTH[power]} | {fake:.1f} |", flush=True)


def features(study: Opener, seeds: Sequence[int]) -> None:
    with study("gamma.json", {"features": ["mass", "tau21", "tau32", "tau43", "jet_eta"]}) as context:
        events, rng, (case,) = context.snapshot(), np.random.default_rng(0), injected(context, "three_prong", 947)
        data, control, signal = (
            scenarios.with_noise(one, NOISE, rng) for one in (events.data, events.control, case.signal)
        )
        names = (*events.config.features, *NOISE)
        variables = Variables("met", names, EventHash(1, ("met", *names)))
        events = replace(events, variables=variables, data=data, control=control)
        report(context, events, [Case("20 features"), replace(case, signal=signal)], seeds)


def collisions(study: Opener, seeds: Sequence[int]) -> None:
    for name in ("z_boson", "two_periods"):
        with study(f"../public/tables/{name}.json", f"../public/tables/{name}.yaml") as context:
            report(context, events := context.snapshot(), [Case(name)], seeds)
            for order in list(permutations(events.config.features))[1:] if name == "z_boson" else ():
                variables = replace(events.variables, features=order)
                report(context, replace(events, variables=variables), [Case(f"{name}: {', '.join(order)}")], seeds)


def main() -> None:
    parts = {
        part.__name__: part for part in (gamma, lower_cut, others, realistic, faults, channels, features, collisions)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", type=Path)
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--executor", default="futures")
    options = parser.parse_args()

    def study(fileset: str, config: str | dict[str, Any] | None = None) -> AbstractContextManager[StudyContext]:
        settings = options.benchmark / config if isinstance(config, str) else config
        analysis = Analysis.load(options.benchmark / fileset, settings)
        return open_study(analysis, options.output, "significance.json", Execution(executor=options.executor))

    print("| Case | Median | By seed | Standard deviation | Median z_stat | Failed checks |\n|---|---|---|---|---|---|")
    for part in options.parts:
        parts[part](study, range(1, options.seeds + 1))


if __name__ == "__main__":
    main()
