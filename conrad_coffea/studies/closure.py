"""Closure of the ABCD prediction: r = predicted/true background in A, against the working point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import Config
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.abcd.regions import kappa, plain_prediction, product
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import TEMPLATES, Conditions, Sources, Spread, open_comparison, over_seeds, show
from conrad_coffea.studies.context import Plots
from conrad_coffea.studies.trials import FEWEST_BACKGROUND, SCANNED_FPRS, Yields

__all__ = ["METHODS", "ClosureCurve", "ClosureStudy", "closure_curve", "study_closure"]

METHODS = {"paper": "Paper's recipe", "default": "Default, plain", "corrected": "Default, with κ"}
METHODS_BY_RECIPE = {"paper": ["paper"], "default": ["default", "corrected"]}


@dataclass(frozen=True)
class ClosureCurve:
    method: str
    template: str
    injected: int
    ratio: Spread
    predicted_error: list[float]
    """The band around r: one seed's statistical error of the prediction, over the true background."""
    true_error: list[float]
    """The band around 1: the relative Poisson error of the true background."""
    largest_deviation: float
    """Of the median r from 1, down to FPR 0.1% or to where the curve stops."""


@dataclass(frozen=True)
class ClosureStudy:
    conditions: Conditions
    fpr: list[float]
    curves: list[ClosureCurve]

    def summary(self) -> str:
        lines = [
            self.conditions.describe(),
            f"{'predicted/true':<18}{'template':<10}{'signal':>7}{'FPR 10%':>14}{'FPR 1%':>14}{'FPR 0.1%':>14}",
        ]
        for curve in self.curves:
            line = f"{METHODS[curve.method]:<18}{curve.template:<10}{curve.injected:>7}"
            for fpr in (0.1, 0.01, 0.001):
                index = self.fpr.index(fpr)
                cell = f"{show(curve.ratio.median[index], 2)} ± {show(curve.predicted_error[index], 2)}"
                line += f"{cell:>14}"
            lines.append(line)
        return "\n".join(lines)


@dataclass(frozen=True)
class _Point:
    """One seed at one working point. It is undefined where too few events pass."""

    ratio: float = math.nan
    predicted_error: float = math.nan
    true_error: float = math.nan


def _point(yields: Yields, index: int, with_kappa: bool) -> _Point:
    true = yields.background[index]
    predicted = plain_prediction(yields.data[index])
    if with_kappa:
        factor = kappa(yields.control[index])
        predicted = product(predicted, factor) if predicted and factor else None
    if predicted is None or true < FEWEST_BACKGROUND:
        return _Point()
    return _Point(ratio=predicted.value / true, predicted_error=predicted.error / true, true_error=1 / math.sqrt(true))


def closure_curve(method: str, template: str, injected: int, yields_by_seed: Sequence[Yields]) -> ClosureCurve:
    with_kappa = method == "corrected"
    curves = [[_point(yields, index, with_kappa) for index in range(len(SCANNED_FPRS))] for yields in yields_by_seed]
    ratio = over_seeds([[point.ratio for point in curve] for curve in curves])
    predicted_error = over_seeds([[point.predicted_error for point in curve] for curve in curves])
    true_error = over_seeds([[point.true_error for point in curve] for curve in curves])

    judged_ratios = ratio.median[SCANNED_FPRS.index(0.001) :]
    deviations = [abs(value - 1) for value in judged_ratios if math.isfinite(value)]
    return ClosureCurve(
        method=method,
        template=template,
        injected=injected,
        ratio=ratio,
        predicted_error=predicted_error.median,
        true_error=true_error.median,
        largest_deviation=max(deviations, default=math.nan),
    )


def _plots(config: Config, study: ClosureStudy) -> Plots:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_closure import Ratio, closure_figure  # Matplotlib is slow to import.

    name = study.conditions.signal
    panels: dict[str, dict[str, Ratio]] = {}
    for curve in study.curves:
        panel = panels.setdefault(f"{METHODS[curve.method]}; {curve.template} template", {})
        label = f"{curve.injected:,} of {name}" if curve.injected else "No signal"
        panel[label] = Ratio(curve.ratio.median, curve.predicted_error, curve.true_error)
    return {f"closure_{name}": closure_figure(config, study.fpr, panels)}


def study_closure(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: ProcessorSource = None,
    seeds: Sequence[int] = (1, 2, 3, 4, 5),
    execution: Execution | None = None,
    ideal: FilesetSource | None = None,
    inject: int | None = None,
) -> ClosureStudy:
    """Closure with and without signal, for both templates, written to `closure_SIGNAL.json` and `plots/`.

    `inject` and `ideal` are those of `study_sic`.
    """
    sources = Sources(datasets, ideal, config, preset, processor)
    with open_comparison("closure", sources, output, signal, seeds, [inject], execution) as comparison:
        counts = [comparison.benchmark(inject), 0]
        curves = []
        for template in TEMPLATES:
            for recipe, methods in METHODS_BY_RECIPE.items():
                trials = comparison.trials(template, recipe, counts)
                for count, yields_by_seed in zip(counts, trials, strict=True):
                    curves += [closure_curve(method, template, count, yields_by_seed) for method in methods]
        study = ClosureStudy(conditions=comparison.conditions, fpr=list(SCANNED_FPRS), curves=curves)
        comparison.context.save(study, _plots(comparison.context.setup.config, study))
        return study
