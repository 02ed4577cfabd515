"""Remake every result of the paper, and print the table that compares them. A second call resumes the first.

python -m benchmarks.reproduce_paper gamma.json ideal.json -o paper
"""

import argparse
import time
from dataclasses import dataclass, replace
from typing import Any

from conrad_coffea import Execution, load_config
from conrad_coffea.config.settings import FlowSettings
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.steps.train import train_flows
from conrad_coffea.studies.closure import ClosureStudy, study_closure
from conrad_coffea.studies.comparison import Comparison, Sources, open_comparison, show
from conrad_coffea.studies.injection import InjectionStudy, study_injection
from conrad_coffea.studies.sic import SicCurve, SicStudy, roc_of, sic_curve, study_sic
from conrad_coffea.studies.snapshot import Snapshot

PAPER = {
    "three_prong": ("about 8", "just under 5", "4 to 5", "within about 10%", "2", "2"),
    "two_prong": ("about 6", "about 3", "about 2", "stable", "2.4", "2.6"),
}
FOOTNOTE: dict[str, dict[str, Any]] = {
    "As printed": {},
    "Control events in z as the template": {"template": "control"},
    "Template oversampled 4 times": {"oversample": 4.0},
}


@dataclass(frozen=True)
class FlowFit:
    epochs: int
    held_out_loss: float
    cpu_seconds: float


@dataclass(frozen=True)
class Checks:
    footnote: dict[str, SicCurve]
    flows: dict[str, FlowFit]


def fit_flow(shared: tuple[Snapshot, int], settings: FlowSettings) -> FlowFit:
    import conrad_coffea.method.flow.training  # noqa: F401  Importing torch is no part of the training time.

    snapshot, seed = shared
    setup = replace(snapshot, config=snapshot.config.model_copy(update={"flow": settings})).setup(seed)
    start = time.thread_time()
    (member,) = train_flows([setup], Work())[0].members
    return FlowFit(settings.epochs, member.held_out_loss[-1], time.thread_time() - start)


def run_checks(comparison: Comparison, paper_epochs: int) -> Checks:
    footnote = {}
    for label, change in FOOTNOTE.items():
        recipes = {"paper": comparison.conditions.recipes["paper"].model_copy(update=change)}
        varied = replace(comparison, conditions=replace(comparison.conditions, recipes=recipes))
        (trials,) = varied.trials("control", "paper", [comparison.benchmark(None)])
        footnote[label] = sic_curve([roc_of(yields) for yields in trials])
    flows = {
        "Ours": comparison.context.setup.config.flow.model_copy(update={"members": 1}),
        "The paper's, shortened": load_config({"flow": {"members": 1, "epochs": paper_epochs}}, preset="paper").flow,
    }
    shared = (comparison.snapshots["control"], comparison.conditions.seeds[0])
    fits = list(comparison.context.session.work.map(fit_flow, shared, list(flows.values()), "Comparing flows"))
    return Checks(footnote, dict(zip(flows, fits, strict=True)))


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def side_by_side(sic: SicStudy, closure: ClosureStudy, injection: InjectionStudy) -> str:
    def largest(name: str) -> str:
        return show(sic.curves[name].largest)

    def deviation(method: str) -> str:
        curves = [curve for curve in closure.curves if (curve.method, curve.template) == (method, "control")]
        return f"within {show(100 * max(curve.largest_deviation for curve in curves), 0)}%"

    def discovery(recipe: str, template: str) -> str:
        curves = [curve for curve in injection.curves if (curve.recipe, curve.template) == (recipe, template)]
        return "; ".join(f"{show(curve.discovery)} ({curve.figure})" for curve in curves)

    ours = [
        ("Largest SIC, supervised", largest("supervised"), ""),
        ("Largest SIC, idealised in z", largest("ideal_z"), ""),
        ("Largest SIC, control template", largest("conrad"), largest("default")),
        ("Closure down to FPR 0.1%", deviation("paper"), f"{deviation('default')}; with κ {deviation('corrected')}"),
        ("S/√B that becomes 5σ, idealised", discovery("paper", "ideal"), discovery("default", "ideal")),
        ("S/√B that becomes 5σ, control", discovery("paper", "control"), discovery("default", "control")),
    ]
    name = sic.conditions.signal
    printed = PAPER.get(name, ("",) * len(ours))
    rows = [[label, paper, *cells] for (label, *cells), paper in zip(ours, printed, strict=True)]
    return table([name, "Paper", "Our run of its recipe", "Our default"], rows)


def check_tables(checks: Checks) -> list[str]:
    footnote = [
        [label, show(curve.largest), show(curve.at_percent), show(curve.at_permille)]
        for label, curve in checks.footnote.items()
    ]
    flows = [
        [label, str(fit.epochs), f"{fit.held_out_loss:.4f}", f"{fit.cpu_seconds:.0f}"]
        for label, fit in checks.flows.items()
    ]
    return [
        table(["The paper's classifier", "Largest SIC", "At FPR 1%", "At FPR 0.1%"], footnote),
        table(["One flow", "Epochs", "Held-out −log p(x given M)", "CPU seconds"], flows),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets")
    parser.add_argument("ideal", help="a fileset whose control is background of the data's own kind")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--config")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--injections", type=int, nargs="+", help="signal events in the tail, for the injection study")
    parser.add_argument("--paper-epochs", type=int, default=2)
    parser.add_argument("--executor")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    options = parser.parse_args(arguments)
    common: dict[str, Any] = {
        "datasets": options.datasets,
        "output": options.output,
        "ideal": options.ideal,
        "config": options.config,
        "seeds": range(1, options.seeds + 1),
        "execution": Execution(
            executor=options.executor, workers=options.workers, scheduler=options.scheduler, progress=True
        ),
    }
    tables = [
        side_by_side(
            study_sic(signal=signal.name, **common),
            study_closure(signal=signal.name, **common),
            study_injection(signal=signal.name, injections=options.injections, **common),
        )
        for signal in load_fileset(options.datasets).with_role("signal")
    ]
    sources = Sources._make(map(common.get, Sources._fields))
    with open_comparison(
        "checks", sources, options.output, None, common["seeds"], (), common["execution"]
    ) as comparison:
        checks = run_checks(comparison, options.paper_epochs)
        comparison.context.save(checks, {})
    note = "The injected S/√B is that of the test half for the paper and its recipe, and of all data for our default."
    print(*tables, note, *check_tables(checks), sep="\n\n")


if __name__ == "__main__":
    main()
