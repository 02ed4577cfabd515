"""The significance improvement, SIC = ε_S/√ε_B in the tail, against the false-positive rate ε_B."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array, Table, concatenate
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.randomness import Stream, generator
from conrad_coffea.method.trees.boosting import fit_forest
from conrad_coffea.method.trees.classifier import folds_of, raw_scores
from conrad_coffea.method.trees.templates import without_negative_weights
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import Comparison, Conditions, Sources, Spread, open_comparison, over_seeds, show
from conrad_coffea.studies.context import Plots
from conrad_coffea.studies.snapshot import Snapshot
from conrad_coffea.studies.trials import FEWEST_BACKGROUND, SCANNED_FPRS, SplitSignal, Yields

__all__ = ["LABELS", "Roc", "SicCurve", "SicStudy", "roc_of", "sic_curve", "study_sic"]

FEWEST_SIGNAL = 10
LABELS = {
    "supervised": "Supervised, in x",
    "ideal_x": "Idealised detector, in x",
    "ideal_z": "Idealised detector, in z",
    "conrad": "CONRAD, control template",
    "default": "Default, control template",
}


@dataclass(frozen=True)
class Roc:
    """A classifier's performance at cuts from tight to loose."""

    background: Array
    """The tested background events that pass each cut."""
    tail_background: float
    """Those before any cut."""
    efficiency: Array
    """The share of the signal that passes each cut."""


@dataclass(frozen=True)
class SicCurve:
    """The three figures are read from the median curve, which fluctuates less than each seed's."""

    sic: Spread
    largest: float
    at_percent: float
    at_permille: float


@dataclass(frozen=True)
class SicStudy:
    conditions: Conditions
    injected: int
    fpr: list[float]
    curves: dict[str, SicCurve]

    def summary(self) -> str:
        lines = [
            self.conditions.describe(),
            f"{self.injected:,} signal events in the tail.",
            f"{'SIC':<28}{'largest':>10}{'FPR 1%':>10}{'FPR 0.1%':>10}",
        ]
        for name, curve in self.curves.items():
            cells = "".join(f"{show(sic):>10}" for sic in (curve.largest, curve.at_percent, curve.at_permille))
            lines.append(f"{LABELS[name]:<28}{cells}")
        return "\n".join(lines)


def roc_of(yields: Yields) -> Roc:
    efficiency = [signal.A / (signal.A + signal.C) if signal.A + signal.C > 0 else math.nan for signal in yields.signal]
    return Roc(background=yields.background, tail_background=yields.tail_background, efficiency=np.array(efficiency))


def _sic(roc: Roc) -> Array:
    """At each of SCANNED_FPRS, taken as the share of the tested background that truly passes."""
    # The curve ends where everything passes. Of cuts that pass the same background, the tightest counts.
    background, tightest = np.unique(np.append(roc.background, roc.tail_background), return_index=True)
    efficiencies = np.append(roc.efficiency, 1)[tightest]

    fprs = np.array(SCANNED_FPRS)
    wanted_background = fprs * roc.tail_background
    efficiency = np.interp(wanted_background, background, efficiencies, left=np.nan)
    return np.where(wanted_background >= FEWEST_BACKGROUND, efficiency / np.sqrt(fprs), np.nan)


def sic_curve(rocs_by_seed: Sequence[Roc]) -> SicCurve:
    sic = over_seeds([_sic(roc) for roc in rocs_by_seed])
    return SicCurve(
        sic=sic,
        largest=max(filter(math.isfinite, sic.median), default=math.nan),
        at_percent=sic.median[SCANNED_FPRS.index(0.01)],
        at_permille=sic.median[SCANNED_FPRS.index(0.001)],
    )


@dataclass(frozen=True, kw_only=True)
class _Reference:
    """A classifier on the raw features. It shows what a search could reach, but depends on M and cannot serve ABCD."""

    seed: int
    classifier: ClassifierSettings
    signal: SplitSignal
    supervised: bool
    """Whether it learns signal against background. Otherwise it learns the data against the ideal template."""


def _run_reference(snapshot: Snapshot, reference: _Reference) -> Roc:
    """Train on the half of the tail on which the paper's recipe trains, and test on the other."""
    variables = snapshot.setup(reference.seed).variables
    rng = generator(reference.seed, Stream.TREES)

    def halves(table: Table) -> tuple[Points, Points]:
        points = variables.points(snapshot.tail_of(table))
        is_tested = folds_of(points, 2) == 0
        return points[~is_tested], points[is_tested]

    training_background, tested_background = halves(snapshot.data)
    training_signal, tested_signal = halves(reference.signal.spare)
    if min(len(training_signal), len(tested_signal)) < FEWEST_SIGNAL:
        raise InputError("Too few signal events are left to measure an efficiency. Inject fewer, or add files.")

    if reference.supervised:
        signal_x, signal_weights = without_negative_weights(training_signal, rng)
        if np.ptp(signal_weights):
            # The observed side takes no weights, so weighted events are drawn in proportion to theirs.
            signal_x = signal_x[rng.choice(len(signal_x), len(signal_x), p=signal_weights / signal_weights.sum())]
        contrast = Contrast(signal_x, training_background.x, training_background.weights)
    else:
        training_data, _ = halves(concatenate([snapshot.data, reference.signal.injected]))
        template = variables.points(snapshot.tail_of(snapshot.control))
        contrast = Contrast(training_data.x, *without_negative_weights(template, rng))
    # Even bins span the range of z, not that of the features.
    settings = reference.classifier.model_copy(update={"binning": "quantiles"})
    forest = fit_forest(contrast, settings, rng, settings.members)

    background_scores = raw_scores(forest, tested_background)
    cuts = np.quantile(background_scores, 1 - np.array(SCANNED_FPRS))[:, None]
    signal_passes = raw_scores(forest, tested_signal) > cuts
    return Roc(
        background=(background_scores > cuts).sum(axis=1),
        tail_background=float(len(background_scores)),
        efficiency=signal_passes @ tested_signal.weights / tested_signal.weights.sum(),
    )


def _reference_curve(comparison: Comparison, count: int, *, supervised: bool) -> SicCurve:
    settings = comparison.conditions.recipes["paper"]
    references = [
        _Reference(seed=seed, classifier=settings, signal=comparison.split_signal(seed, count), supervised=supervised)
        for seed in comparison.conditions.seeds
    ]
    label = LABELS["supervised" if supervised else "ideal_x"]
    rocs = comparison.context.session.work.map(_run_reference, comparison.snapshots["ideal"], references, label)
    return sic_curve(list(rocs))


def _search_curve(comparison: Comparison, count: int, *, template: str, recipe: str) -> SicCurve:
    (yields_by_seed,) = comparison.trials(template, recipe, [count])
    return sic_curve([roc_of(yields) for yields in yields_by_seed])


def _plots(comparison: Comparison, study: SicStudy) -> Plots:
    config = comparison.context.setup.config
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_sic import features_figure, sic_figure  # Matplotlib is slow to import.

    name = study.conditions.signal
    snapshot = comparison.snapshots["control"]
    bands = {LABELS[key]: (curve.sic.median, curve.sic.low, curve.sic.high) for key, curve in study.curves.items()}
    samples = {"Data": snapshot.data, "Control": snapshot.control, name: comparison.signal}
    return {
        f"sic_{name}": sic_figure(config, name, study.fpr, bands),
        f"features_{name}": features_figure(config, samples),
    }


def study_sic(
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
) -> SicStudy:
    """SIC curves of the paper's four classifiers and of the default, written to `sic_SIGNAL.json` and `plots/`.

    `inject` counts signal events in the tail, by default S/√B = 3.1. The control of the fileset `ideal` is background
    of the data's own kind; without it, a third of the data is set aside. No tested event has trained its classifier.
    """
    sources = Sources(datasets, ideal, config, preset, processor)
    with open_comparison("sic", sources, output, signal, seeds, [inject], execution) as comparison:
        count = comparison.benchmark(inject)
        curves = {
            "supervised": _reference_curve(comparison, count, supervised=True),
            "ideal_x": _reference_curve(comparison, count, supervised=False),
            "ideal_z": _search_curve(comparison, count, template="ideal", recipe="paper"),
            "conrad": _search_curve(comparison, count, template="control", recipe="paper"),
            "default": _search_curve(comparison, count, template="control", recipe="default"),
        }
        study = SicStudy(conditions=comparison.conditions, injected=count, fpr=list(SCANNED_FPRS), curves=curves)
        comparison.context.save(study, _plots(comparison, study))
        return study
