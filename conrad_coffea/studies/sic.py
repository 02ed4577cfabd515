"""The significance improvement, SIC = ε_S/√ε_B in the tail, against the false-positive rate ε_B."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.core.arrays import Array
from conrad_coffea.execution.pools import Execution
from conrad_coffea.steps.session import ConfigSource, FilesetSource
from conrad_coffea.studies.comparison import Comparison, Conditions, Sources, open_comparison
from conrad_coffea.studies.references import Baseline, Roc, run_reference
from conrad_coffea.studies.spread import Spread, over_seeds, show
from conrad_coffea.studies.trials import FEWEST_BACKGROUND, SCANNED_FPRS, Yields

__all__ = ["LABELS", "SicCurve", "SicStudy", "roc_of", "sic_curve", "study_sic"]

LABELS = {
    "supervised": "Supervised, in x",
    "ideal_x": "Idealised detector, in x",
    "ideal_z": "Idealised detector, in z",
    "conrad": "CONRAD, control template",
    "default": "Default, control template",
}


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
        rows = [
            f"{LABELS[name]:<28}"
            + "".join(f"{show(sic):>10}" for sic in (curve.largest, curve.at_percent, curve.at_permille))
            for name, curve in self.curves.items()
        ]
        header = f"{'SIC':<28}{'largest':>10}{'FPR 1%':>10}{'FPR 0.1%':>10}"
        return "\n".join([self.conditions.describe(), f"{self.injected:,} signal events in the tail.", header, *rows])


def roc_of(yields: Yields) -> Roc:
    efficiency = [signal.A / (signal.A + signal.C) if signal.A + signal.C > 0 else math.nan for signal in yields.signal]
    return Roc(yields.background, yields.tail_background, np.array(efficiency))


def _sic(roc: Roc) -> Array:
    """At each of SCANNED_FPRS, taken as the share of the tested background that truly passes."""
    rates = np.array(SCANNED_FPRS)
    passed, first = np.unique(np.append(roc.background, roc.tail_background), return_index=True)
    efficiency = np.interp(rates * roc.tail_background, passed, np.append(roc.efficiency, 1)[first], left=np.nan)
    return np.where(rates * roc.tail_background >= FEWEST_BACKGROUND, efficiency / np.sqrt(rates), np.nan)


def sic_curve(rocs: Sequence[Roc]) -> SicCurve:
    sic = over_seeds([_sic(roc) for roc in rocs])
    largest = max(filter(math.isfinite, sic.median), default=math.nan)
    return SicCurve(sic, largest, sic.median[SCANNED_FPRS.index(0.01)], sic.median[SCANNED_FPRS.index(0.001)])


def _references(comparison: Comparison, count: int, *, supervised: bool) -> list[Roc]:
    settings = comparison.conditions.recipes["paper"]
    items = [
        Baseline(seed, settings, comparison.mixture(seed, count), supervised) for seed in comparison.conditions.seeds
    ]
    label = LABELS["supervised" if supervised else "ideal_x"]
    return list(comparison.context.session.work.map(run_reference, comparison.snapshots["ideal"], items, label))


def _plots(comparison: Comparison, study: SicStudy) -> dict[str, dict[str, bytes]]:
    config, name, snapshot = (
        comparison.context.setup.config,
        study.conditions.signal,
        comparison.snapshots["control"],
    )
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_sic import features_figure, sic_figure  # Matplotlib is slow to import.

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
        rocs = {
            "supervised": _references(comparison, count, supervised=True),
            "ideal_x": _references(comparison, count, supervised=False),
        }
        for name, template, recipe in (
            ("ideal_z", "ideal", "paper"),
            ("conrad", "control", "paper"),
            ("default", "control", "default"),
        ):
            rocs[name] = [roc_of(yields) for yields in comparison.trials(template, recipe, [count])[0]]
        study = SicStudy(
            comparison.conditions, count, list(SCANNED_FPRS), {name: sic_curve(found) for name, found in rocs.items()}
        )
        comparison.context.save(study, _plots(comparison, study))
        return study
