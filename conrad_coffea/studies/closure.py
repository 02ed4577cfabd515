"""Closure of the ABCD prediction: r = predicted/true background in A, against the working point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import Config
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.abcd.regions import kappa, plain_prediction, product
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import TEMPLATES, Conditions, Sources, open_comparison
from conrad_coffea.studies.spread import Spread, over_seeds, show
from conrad_coffea.studies.trials import FEWEST_BACKGROUND, SCANNED_FPRS, Yields

__all__ = ["METHODS", "ClosureCurve", "ClosureStudy", "closure_curve", "study_closure"]

METHODS = {"paper": "Paper's recipe", "default": "Default, plain", "corrected": "Default, with κ"}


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
            points = [self.fpr.index(fpr) for fpr in (0.1, 0.01, 0.001)]
            cells = [f"{show(curve.ratio.median[at], 2)} ± {show(curve.predicted_error[at], 2)}" for at in points]
            start = f"{METHODS[curve.method]:<18}{curve.template:<10}{curve.injected:>7}"
            lines.append(start + "".join(f"{cell:>14}" for cell in cells))
        return "\n".join(lines)


def _point(yields: Yields, index: int, corrected: bool) -> tuple[float, float, float]:
    true, predicted = yields.background[index], plain_prediction(yields.data[index])
    if corrected:
        factor = kappa(yields.control[index])
        predicted = product(predicted, factor) if predicted and factor else None
    if predicted is None or true < FEWEST_BACKGROUND:
        return math.nan, math.nan, math.nan
    return predicted.value / true, predicted.error / true, 1 / math.sqrt(true)


def closure_curve(method: str, template: str, injected: int, seeds: Sequence[Yields]) -> ClosureCurve:
    points = [[_point(yields, index, method == "corrected") for index in range(len(SCANNED_FPRS))] for yields in seeds]
    ratio, predicted, true = (over_seeds(values) for values in np.moveaxis(np.array(points), 2, 0))
    deviations = [abs(r - 1) for r in ratio.median[SCANNED_FPRS.index(0.001) :] if math.isfinite(r)]
    return ClosureCurve(
        method, template, injected, ratio, predicted.median, true.median, max(deviations, default=math.nan)
    )


def _plots(config: Config, study: ClosureStudy) -> dict[str, dict[str, bytes]]:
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
        curves = [
            closure_curve(method, template, count, found)
            for template in TEMPLATES
            for recipe, methods in (("paper", ["paper"]), ("default", ["default", "corrected"]))
            for count, found in zip(counts, comparison.trials(template, recipe, counts), strict=True)
            for method in methods
        ]
        study = ClosureStudy(comparison.conditions, list(SCANNED_FPRS), curves)
        comparison.context.save(study, _plots(comparison.context.setup.config, study))
        return study
