"""The significance that a search finds, against the significance that was injected."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.abcd.regions import Regions, plain_prediction
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import BENCHMARK_SIGNIFICANCE, TEMPLATES, Conditions, Sources, open_comparison
from conrad_coffea.studies.spread import Spread, over_seeds, show
from conrad_coffea.studies.trials import SCANNED_FPRS, Yields

__all__ = ["InjectionCurve", "InjectionStudy", "crossing", "injection_curves", "study_injection"]

SIGNIFICANCES = (0.0, 1.5, 2.3, BENCHMARK_SIGNIFICANCE, 4.5)
WORKING_POINTS = (0.01, 0.001)
DISCOVERY = 5.0
RECIPES = {"paper": "Paper's recipe", "default": "Default"}


@dataclass(frozen=True)
class InjectionCurve:
    recipe: str
    template: str
    fpr: float | None
    """The working point of an S/√B, or None for the global significance."""
    injected_significance: list[float]
    """S/√B before any cut among the tested events: half of the tail in the paper's recipe, and else all of it."""
    significance: Spread
    discovery: float | None
    """The injected significance at which the median reaches 5σ, or None if the injections do not bracket that."""

    @property
    def figure(self) -> str:
        return "z_global" if self.fpr is None else f"S/√B at {100 * self.fpr:g}%"


@dataclass(frozen=True)
class InjectionStudy:
    conditions: Conditions
    injections: list[int]
    curves: list[InjectionCurve]

    def summary(self) -> str:
        header = f"{'Signal events in the tail':<40}" + "".join(f"{count:>7}" for count in self.injections)
        rows = [
            f"{RECIPES[curve.recipe]:<16}{curve.template:<9}{curve.figure:<15}"
            + "".join(f"{show(value):>7}" for value in curve.significance.median)
            + f"{show(curve.discovery):>10}"
            for curve in self.curves
        ]
        note = "The last column is the injected S/√B among the tested events: half of them in the paper's recipe."
        return "\n".join([self.conditions.describe(), f"{header}{'5σ from':>10}", *rows, note])


def crossing(injected: Sequence[float], found: Sequence[float]) -> float | None:
    """Where straight lines through the points first rise through 5σ."""
    for (left, below), (right, above) in pairwise(zip(injected, found, strict=True)):
        if below < DISCOVERY <= above:
            return left + (right - left) * (DISCOVERY - below) / (above - below)
    return None


def _s_over_sqrt_b(data: Regions) -> float:
    predicted = plain_prediction(data)
    return (data.A - predicted.value) / math.sqrt(predicted.value) if predicted and predicted.value > 0 else math.nan


def injection_curves(
    recipe: str, template: str, whole_tail: list[float], trials: list[list[Yields]]
) -> list[InjectionCurve]:
    """From trials by injection and seed. `whole_tail` is each injection's S/√B in all of the data."""

    def curve(fpr: float | None, injected: list[float], values: Sequence[Sequence[float | None]]) -> InjectionCurve:
        found = over_seeds(np.array(values, dtype=float).T)
        return InjectionCurve(recipe, template, fpr, injected, found, crossing(injected, found.median))

    tested = [float(np.mean([one.tail_signal / math.sqrt(one.tail_background) for one in row])) for row in trials]
    curves = [
        curve(fpr, tested, [[_s_over_sqrt_b(one.data[SCANNED_FPRS.index(fpr)]) for one in row] for row in trials])
        for fpr in WORKING_POINTS
    ]
    if trials[0][0].z_global is not None:
        curves.append(curve(None, whole_tail, [[one.z_global for one in row] for row in trials]))
    return curves


def _plots(config: Config, study: InjectionStudy) -> dict[str, dict[str, bytes]]:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_injection import Response, injection_figure  # Matplotlib is slow to import.

    panels: dict[str, list[Response]] = {}
    for curve in study.curves:
        band = (curve.significance.median, curve.significance.low, curve.significance.high)
        title = f"{RECIPES[curve.recipe]}; {study.conditions.signal}"
        panels.setdefault(title, []).append(Response(curve.figure, curve.template, curve.injected_significance, band))
    return {f"injection_{study.conditions.signal}": injection_figure(config, panels)}


def study_injection(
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
    injections: Sequence[int] | None = None,
) -> InjectionStudy:
    """Found against injected significance, for both templates, written to `injection_SIGNAL.json` and `plots/`.

    `injections` count signal events in the tail, by default five from none to S/√B = 4.5. `ideal` is that of
    `study_sic`.
    """
    if injections is not None and not len(injections):
        raise InputError("The list of injections is empty. Give at least one number of events.")
    given = [] if injections is None else list(injections)
    sources = Sources(datasets, ideal, config, preset, processor)
    with open_comparison("injection", sources, output, signal, seeds, given, execution) as comparison:
        counts = sorted({int(count) for count in given or map(comparison.count, SIGNIFICANCES)})
        whole_tail = [count / math.sqrt(comparison.conditions.tail_background) for count in counts]
        curves = [
            curve
            for recipe in RECIPES
            for template in TEMPLATES
            for curve in injection_curves(recipe, template, whole_tail, comparison.trials(template, recipe, counts))
        ]
        study = InjectionStudy(comparison.conditions, counts, curves)
        comparison.context.save(study, _plots(comparison.context.setup.config, study))
        return study
