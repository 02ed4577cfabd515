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
from conrad_coffea.method.abcd.regions import plain_prediction
from conrad_coffea.method.excess.findings import DISCOVERY
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import (
    BENCHMARK_SIGNIFICANCE,
    TEMPLATES,
    Conditions,
    Sources,
    Spread,
    open_comparison,
    over_seeds,
    show,
)
from conrad_coffea.studies.context import Plots
from conrad_coffea.studies.trials import SCANNED_FPRS, Yields

__all__ = ["InjectionCurve", "InjectionStudy", "crossing", "injection_curves", "study_injection"]

SIGNIFICANCES = (0.0, 1.5, 2.3, BENCHMARK_SIGNIFICANCE, 4.5)
"""The S/√B of the default injections."""
WORKING_POINTS = (0.01, 0.001)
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
        counts = "".join(f"{count:>7}" for count in self.injections)
        lines = [self.conditions.describe(), f"{'Signal events in the tail':<40}{counts}{'5σ from':>10}"]
        for curve in self.curves:
            title = f"{RECIPES[curve.recipe]:<16}{curve.template:<9}{curve.figure:<15}"
            medians = "".join(f"{show(value):>7}" for value in curve.significance.median)
            lines.append(f"{title}{medians}{show(curve.discovery):>10}")
        note = "The last column is the injected S/√B among the tested events: half of them in the paper's recipe."
        return "\n".join([*lines, note])


def crossing(injected: Sequence[float], found: Sequence[float]) -> float | None:
    """Where straight lines through the points first rise through 5σ."""
    for (left, below), (right, above) in pairwise(zip(injected, found, strict=True)):
        if below < DISCOVERY <= above:
            return left + (right - left) * (DISCOVERY - below) / (above - below)
    return None


def _found_significance(yields: Yields, fpr: float | None) -> float | None:
    """The paper's S/√B at a working point, or without one the global significance."""
    if fpr is None:
        return yields.z_global
    data = yields.data[SCANNED_FPRS.index(fpr)]
    predicted = plain_prediction(data)
    if predicted is None or not predicted.value > 0:
        return None
    return (data.A - predicted.value) / math.sqrt(predicted.value)


def _tested_significance(yields_by_seed: list[Yields]) -> float:
    """The injected S/√B among the events that were tested."""
    return float(np.mean([yields.tail_signal / math.sqrt(yields.tail_background) for yields in yields_by_seed]))


def injection_curves(
    recipe: str, template: str, whole_tail: list[float], trials: list[list[Yields]]
) -> list[InjectionCurve]:
    """From trials by injection and seed. `whole_tail` is each injection's S/√B in all of the data."""
    has_global_test = trials[0][0].z_global is not None
    fprs = [*WORKING_POINTS, None] if has_global_test else [*WORKING_POINTS]
    tested = [_tested_significance(yields_by_seed) for yields_by_seed in trials]
    curves = []
    for fpr in fprs:
        injected = whole_tail if fpr is None else tested
        by_injection = [[_found_significance(yields, fpr) for yields in yields_by_seed] for yields_by_seed in trials]
        significance = over_seeds(np.array(by_injection, dtype=float).T)
        curve = InjectionCurve(
            recipe=recipe,
            template=template,
            fpr=fpr,
            injected_significance=injected,
            significance=significance,
            discovery=crossing(injected, significance.median),
        )
        curves.append(curve)
    return curves


def _plots(config: Config, study: InjectionStudy) -> Plots:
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
    asked_counts = [] if injections is None else list(injections)
    sources = Sources(datasets, ideal, config, preset, processor)
    with open_comparison("injection", sources, output, signal, seeds, asked_counts, execution) as comparison:
        default_counts = [comparison.events_for(significance) for significance in SIGNIFICANCES]
        counts = sorted({int(count) for count in asked_counts or default_counts})
        whole_tail = [count / math.sqrt(comparison.conditions.tail_background) for count in counts]
        curves = []
        for recipe in RECIPES:
            for template in TEMPLATES:
                trials = comparison.trials(template, recipe, counts)
                curves += injection_curves(recipe, template, whole_tail, trials)
        study = InjectionStudy(conditions=comparison.conditions, injections=counts, curves=curves)
        comparison.context.save(study, _plots(comparison.context.setup.config, study))
        return study
