"""z_global without signal, with signals, and under faults, over seeds.

    python -m benchmarks.significance ../shared/delphes -o out/studies

Each search is the one that `conrad run` makes with that seed, less the files. Finished ones are not repeated.
"""

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks import scenarios
from conrad_coffea import Execution, load_config
from conrad_coffea.core.arrays import Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.models.randomness import EventHash
from conrad_coffea.steps.counting import measure
from conrad_coffea.steps.inference import infer
from conrad_coffea.steps.injection import sample_signal, with_signals
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.training import train, train_flow
from conrad_coffea.studies.context import Snapshot, StudyContext, open_study

NINE = tuple(range(1, 10))
NOISE = tuple(f"noise_{index}" for index in range(5))
SIGNALS = [("three_prong", 947), ("three_prong", 630), ("three_prong", 470), ("two_prong", 947)]
SHAPE_EVENTS = 1220
"""S/√B = 4."""
DISTORTIONS = [("mass", size, 1) for size in (0.02, 0.05, 0.15)] + [("tau32", 0.01, 1), ("tau32", 0.03, 1)]
DISTORTIONS += [("mass", 0.05, 2)]


@dataclass(frozen=True)
class Case:
    name: str
    events: Snapshot
    seeds: tuple[int, ...]
    signal: Table | None = None
    count: int = 0
    shape: str | None = None


@dataclass(frozen=True)
class Outcome:
    z_global: float
    z_plain: float | None
    """The largest over the working points, where the trees were trained."""
    failed: list[str]


def _search(case: Case, item: tuple[int, Flow | None]) -> Outcome:
    seed, flow = item
    setup = case.events.setup(seed)
    if case.signal:
        drawn = sample_signal(setup, Sample.in_memory("signal", "signal", case.signal), case.count)
        setup = with_signals(setup, {"signal": drawn})
    if case.shape:
        rng = np.random.default_rng(seed)
        drawn = scenarios.excess(case.shape, case.events.data, setup.config.tail_cut, case.count, rng)
        setup = with_signals(setup, {"signal": drawn})
    # z_global does not use the trees in folds, so cases with a signal save their time, and their check.
    trees = not case.count
    model = train(setup, flow or train_flow(setup, Work()), Work(), classifier=trees)
    points = setup.config.working_points
    found = infer(measure(model, setup.data + setup.control, points, Work()), points)
    assert found.z_global is not None
    checks = {check.name: check for check in found.checks if trees or check.name != "independence"}
    plain = max(point.z_plain or 0.0 for point in found.working_points) if trees else None
    failed = [name for name, check in checks.items() if not check.passed]
    return Outcome(found.z_global, plain, failed)


def report(context: StudyContext, case: Case, flows: dict[int, Flow] | None = None) -> None:
    items = [(seed, flows[seed] if flows else None) for seed in case.seeds]
    outcomes = list(context.session.work.map(_search, case, items, case.name))
    z = [outcome.z_global for outcome in outcomes]
    plain = [outcome.z_plain for outcome in outcomes if outcome.z_plain is not None]
    cells = [
        case.name,
        f"{np.median(z):.1f}",
        " ".join(f"{value:.1f}" for value in z),
        f"{max(plain):.1f}" if plain else "",
        str(sum(bool(outcome.failed) for outcome in outcomes)),
        ", ".join(sorted({name for outcome in outcomes for name in outcome.failed})),
        str(sum(outcome.z_global > 3 and not outcome.failed for outcome in outcomes)),
    ]
    print("|", " | ".join(cells), "|", flush=True)


def faults(events: Snapshot) -> Iterator[Case]:
    for name, flow in [("untrained flow", {"epochs": 0}), ("underfitted flow", {"epochs": 1, "learning_rate": 3e-4})]:
        yield Case(name, replace(events, config=load_config({"flow": flow})), NINE[:2])
    for feature, size, power in DISTORTIONS:
        control = scenarios.distorted(events.control, feature, size, power)
        name = f"control's {feature} +{size:.0%}, {'linear' if power == 1 else 'quadratic'}"
        yield Case(name, replace(events, control=control), NINE[:2])


def ten_features(context: StudyContext) -> None:
    events, rng = context.snapshot(), np.random.default_rng(0)
    features = (*events.config.features, *NOISE)
    data, control, signal = (
        scenarios.with_noise(table, NOISE, rng)
        for table in (events.data, events.control, context.table([context.signal("three_prong")]))
    )
    variables = Variables("met", features, EventHash(1, ("met", *features)))
    events = replace(events, variables=variables, data=data, control=control)
    flows = {seed: train_flow(events.setup(seed), context.session.work) for seed in NINE[:2]}
    report(context, Case("ten features, no signal", events, NINE[:2]), flows)
    report(context, Case("ten features, three_prong=947", events, NINE[:2], signal, 947), flows)


def realistic(context: StudyContext, parts: list[str]) -> None:
    events = context.snapshot()
    flows = {seed: context.flow(seed) for seed in NINE} if {"null", "signals", "shapes"} & set(parts) else {}
    if "null" in parts:
        report(context, Case("no signal", events, NINE), flows)
    for name, count in SIGNALS if "signals" in parts else []:
        report(
            context,
            Case(f"{name}={count}", events, NINE, context.table([context.signal(name)]), count),
            flows,
        )
    for shape in scenarios.SHAPES if "shapes" in parts else []:
        report(context, Case(shape, events, NINE[:4], count=SHAPE_EVENTS, shape=shape), flows)
    for case in faults(events) if "faults" in parts else []:
        report(context, case)
    if "null" in parts:
        halves = [take(events.control, slice(start, None, 2)) for start in (0, 1)]
        report(context, Case("no signal, γ+jets as data", replace(events, data=halves[0], control=halves[1]), NINE))


def main() -> None:
    every = ["null", "signals", "shapes", "faults", "features"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", type=Path)
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--parts", nargs="+", choices=every, default=every)
    options = parser.parse_args()

    def study_for(fileset: str, config: dict[str, list[str]] | None = None) -> AbstractContextManager[StudyContext]:
        return open_study(
            Analysis.load(options.benchmark / fileset, config), options.output, "significance.json", Execution()
        )

    print("| Case | Median | By seed | Largest plain z | Runs with a failed check | Which | Above 3σ, checks passed |")
    print("|---|---|---|---|---|---|---|")
    with study_for("gamma.json") as context:
        realistic(context, options.parts)
    if "null" in options.parts:
        with study_for("ideal.json") as context:
            report(
                context,
                Case("no signal, ideal.json", context.snapshot(), NINE),
                {seed: context.flow(seed) for seed in NINE},
            )
    if "features" in options.parts:
        with study_for("gamma.json", {"features": ["mass", "tau21", "tau32", "tau43", "jet_eta"]}) as context:
            ten_features(context)


if __name__ == "__main__":
    main()
