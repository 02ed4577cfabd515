"""Upper limits on one signal's yield in the tail, and on its cross section."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.fileset.loading import find_signal
from conrad_coffea.likelihood.counting import Counting
from conrad_coffea.likelihood.signals import Signal
from conrad_coffea.output.working_points import counting
from conrad_coffea.significance.trials import global_z
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed
from conrad_coffea.steps.test import fitted, pool_signal, prepare_test
from conrad_coffea.steps.train import train
from conrad_coffea.studies.context import choose_signal, open_study
from conrad_coffea.studies.exclusion import Experiment, build_belt
from conrad_coffea.studies.neyman import Limit

__all__ = ["LimitStudy", "Point", "limit"]

FEWEST_TOYS = 8
USUAL_FPR = 0.01


@dataclass(frozen=True)
class Point:
    injected: int
    z_global: list[float]
    """Of each pseudo-experiment."""
    cls: float
    """The share of them that this amount does not lift above the data."""
    signal: Signal
    """The yields at the working point for one signal event in the tail, under the data's trees."""
    excluded: Limit
    """The study's `tail_yield`, to which all points contribute."""


@dataclass(frozen=True)
class LimitStudy:
    signal: str
    seed: int
    fpr: float
    tail_yield: Limit
    cross_section: Limit | None
    """In pb, where the dataset has a cross section and the config a luminosity."""
    counting: Counting
    points: list[Point]
    z_global: float
    """Of the data."""
    failed_checks: list[str]

    def summary(self) -> str:
        lines = [
            f"95% CLs limits on {self.signal}, from {len(self.points)} injections. The data have {self.z_global:.1f}σ."
        ]
        for title, found in (("Events in the tail", self.tail_yield), ("Cross section in pb", self.cross_section)):
            if found:
                lowest, low, median, high, highest = (f"{value:.4g}" for value in found.expected)
                lines.append(
                    f"{title}: observed {found.observed:.4g}, expected {median} "
                    f"(68%: {low} to {high}; 95%: {lowest} to {highest})."
                )
        if self.cross_section is None:
            lines.append("A limit on the cross section needs the dataset's cross section and the config's luminosity.")
        if self.tail_yield.observed > self.points[-1].injected:
            lines.append("The observed limit lies above every injection. Add larger ones to be sure of it.")
        if self.failed_checks:
            lines.append(f"FAILED CHECK: {', '.join(self.failed_checks)}. See conrad run before you trust this limit.")
        return "\n".join(lines)


def _plots(config: Config, study: LimitStudy) -> dict[str, dict[str, bytes]]:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_limit import limit_figure  # Matplotlib is slow to import.

    cls = {point.injected: point.cls for point in study.points}
    return {f"limit_{study.signal}": limit_figure(config, study.signal, cls, study.tail_yield, study.cross_section)}


def limit(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: str | Path | None = None,
    seed: int = 1,
    fpr: float | None = None,
    injections: Sequence[int] | None = None,
    toys: int = 40,
    execution: Execution | None = None,
) -> LimitStudy:
    """Observed and expected 95% CLs limits, written to `limit_SIGNAL.json` and `plots/`.

    The whole search is repeated on `toys` pseudo-experiments at each of `injections` (signal events in the tail).
    `fpr` only chooses the working point whose counts are reported, by default the one nearest 1%.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    name, settings = choose_signal(analysis, signal), analysis.config
    check_seed(seed)
    for count in () if injections is None else injections:
        analysis.check_injection({name: count})
    if fpr is None:
        fpr = min(settings.working_points, key=lambda point: abs(math.log(point / USUAL_FPR)))
    if not 0 < fpr < 1:
        raise InputError(f"{fpr:g} cannot be a false-positive rate. Give a fraction between 0 and 1, such as 0.01.")
    if toys < FEWEST_TOYS:
        raise InputError(f"{toys} pseudo-experiments cannot give a limit. Ask for at least {FEWEST_TOYS}.")
    with open_study(analysis, output, f"limit_{name}.json", execution) as context:
        if (rows := sum(sample.rows for sample in context.setup.data)) > settings.max_events:
            raise InputError(
                f"{context.setup.source}: a limit must count all {rows:,} data events, but max_events is "
                f"{settings.max_events:,}. Raise it."
            )
        setup, sample, work = context.setup.reseeded(seed), context.signal(name), context.session.work
        if not sample.rows:
            raise InputError(f"{setup.source}: no events of {name} are left after the cuts. Loosen the selection.")
        model = train(setup, context.flow(seed), work)
        test = prepare_test(setup, model.flow, model.cuts, work)
        outcome = fitted(setup, test)
        assert outcome.scan
        experiment = Experiment(test, outcome.background, seed, name, *pool_signal(setup, test.reference, sample))
        belt = build_belt(experiment, outcome.scan.evidence, toys, work, injections)
        found, crossings = belt.limits(outcome.scan.evidence), belt.crossings(outcome.scan.evidence)
        expected = float(experiment.signal.weights[experiment.in_tail(experiment.signal)].sum())
        one_event = replace(sample, scale=sample.scale / expected)
        counts = measure(model, outcome.background, [*setup.samples, one_event], [fpr], work)
        points = [
            Point(
                amount, list(map(global_z, column)), float(np.mean(crossings > amount)), counts.signals(fpr)[0], found
            )
            for amount, column in zip(belt.amounts.tolist(), belt.evidences.T.tolist(), strict=True)
        ]
        nominal = find_signal(analysis.fileset, name).cross_section
        cross_section = found.scaled(nominal / expected) if nominal and settings.luminosity else None
        failed = [check.name for check in outcome.checks if not check.passed]
        study = LimitStudy(name, seed, fpr, found, cross_section, counting(counts, fpr), points, outcome.scan.z, failed)
        context.save(study, _plots(settings, study))
        return study
