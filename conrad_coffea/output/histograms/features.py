"""The histograms that are only for looking at: features, latents, the ABCD plane and the events in A."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import hist
import numpy as np

from conrad_coffea.columnar.histograms import ZONES
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.core.sums import Accumulator, Sums
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.abcd.regions import Regions, kappa, plain_prediction
from conrad_coffea.method.events import TAIL, VALIDATION
from conrad_coffea.method.excess.description import Core
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk, counted_rows

__all__ = ["FeatureHistograms", "ScoreHistograms", "added", "categories", "means", "value_axes", "weighted"]

BINS = 40
RANGE_EVENTS = 20_000
CORE = "fitted excess"


def categories(name: str, labels: list[str]) -> hist.axis.StrCategory:
    return hist.axis.StrCategory(labels, name=name, overflow=False)


def _axis(values: Array, label: str) -> hist.axis.Regular:
    low, high = np.quantile(values.astype(float), [0.0002, 0.999]) if len(values) else (0.0, 1.0)
    if np.all(values == np.round(values)) and high - low < BINS:
        return hist.axis.Regular(
            round(high) - round(low) + 1, round(low) - 0.5, round(high) + 0.5, name="value", label=label
        )
    return hist.axis.Regular(BINS, low, high if high > low else low + 1, name="value", label=label)


def weighted(*axes: hist.axis.StrCategory | hist.axis.Regular) -> hist.Hist[Any]:
    return hist.Hist(*axes, storage=hist.storage.Weight())


def added(histograms: Sequence[hist.Hist[Any]]) -> hist.Hist[Any]:
    """Of histograms that may differ in their categories, which come before their last axis."""
    *first_categories, value_axis = histograms[0].axes
    all_categories = []
    for axis in first_categories:
        labels = dict.fromkeys(label for histogram in histograms for label in histogram.axes[axis.name])
        all_categories.append(categories(axis.name, list(labels)))

    total = weighted(*all_categories, value_axis)
    for histogram in histograms:
        indices = [list(map(axis.index, histogram.axes[axis.name])) for axis in all_categories]
        for field in ("value", "variance"):
            total.view(flow=True)[field][np.ix_(*indices)] += histogram.view(flow=True)[field]
    return total


def _any_order(table: Table) -> Array:
    return fingerprint(*table.values()).astype(float)


def value_axes(samples: Sequence[Sample], config: Config, work: Work) -> dict[str, hist.axis.Regular]:
    """For the tail variable and each feature."""
    names = (config.tail_variable, *config.features)
    drawn = draw(work, [sample for sample in samples if sample.rows], _any_order, RANGE_EVENTS, names)
    return {name: _axis(drawn.get(name, np.empty(0)), name) for name in names}


class FeatureHistograms(Accumulator):
    """Each dataset's tail variable and features, by (dataset, region, value), and their means."""

    summed = ("histograms", "sum_weights", "sum_values")

    def __init__(self, samples: list[Sample], config: Config, axes: dict[str, hist.axis.Regular]) -> None:
        self.config = config
        self.axes = axes
        self.names = tuple(axes)
        datasets = categories("dataset", [sample.name for sample in samples])
        regions = categories("region", ["sideband", "tail"])
        self.histograms = Sums({f"feature/{name}": weighted(datasets, regions, axis) for name, axis in axes.items()})
        self.sum_weights = Sums({sample.name: 0.0 for sample in samples})
        self.sum_values = Sums({sample.name: np.zeros(len(axes)) for sample in samples})
        """By dataset, Σw·value of each variable."""

    def fill(self, sample: Sample, table: Table) -> None:
        in_tail = above(table[self.config.tail_variable], self.config.tail_cut)
        weights = table["weight"]
        for region, rows in (("sideband", np.flatnonzero(~in_tail)), ("tail", np.flatnonzero(in_tail))):
            for name in self.names:
                self.histograms[f"feature/{name}"].fill(sample.name, region, table[name][rows], weight=weights[rows])
        self.sum_weights[sample.name] += weights.sum()
        self.sum_values[sample.name] += [weights @ table[name] for name in self.names]


def means(channels: Sequence[FeatureHistograms]) -> dict[str, dict[str, float | None]]:
    """By dataset and variable, over all channels."""
    sum_weights = sum((channel.sum_weights for channel in channels), Sums())
    sum_values = sum((channel.sum_values for channel in channels), Sums())
    by_dataset: dict[str, dict[str, float | None]] = {}
    for dataset, weight in sum_weights.items():
        by_variable = zip(channels[0].names, sum_values[dataset], strict=True)
        by_dataset[dataset] = {name: float(total / weight) if weight else None for name, total in by_variable}
    return by_dataset


def _sources(sample: Sample) -> list[str]:
    """Those of the `excess/NAME` histograms that this sample's events enter."""
    if sample.role in MODELLED:
        return ["predicted"]
    return ["data", "injected"] if sample.injected else ["data"]


def _prediction_scale(data: Regions, background: Regions) -> float:
    """What brings the background's events in A to κ·B·C/D. It is zero if there is no such prediction."""
    plain = plain_prediction(data)
    correction = kappa(background)
    if not plain or not correction or background.A <= 0:
        return 0.0
    return plain.value * correction.value / background.A


class ScoreHistograms(Accumulator):
    """The latents, the ABCD plane, and each variable of the events in A and in the core of the excess."""

    summed = ("histograms", "yields")

    def __init__(self, model: TrainedSearch, features: FeatureHistograms, core: Core | None) -> None:
        self.cuts = model.cuts
        self.config = features.config
        self.variables = features.names
        self.core = core
        self.selections = [*(f"FPR {fpr:g}" for fpr in self.config.working_points), CORE]
        sources = categories("source", ["data", "predicted", "injected"])
        selections = categories("selection", self.selections)
        self.histograms = Sums()
        self.histograms["latents"] = weighted(
            categories("source", ["data", "control"]),
            categories("latent", [f"z_{axis}" for axis in range(len(self.config.features))]),
            categories("zone", list(ZONES)),
            hist.axis.Regular(BINS, -4, 4, name="value", label="z"),
        )
        self.histograms["plane"] = weighted(
            features.axes[self.config.tail_variable],
            hist.axis.Regular(BINS, 0, 4, name="score", label="-log10(FPR)"),
        )
        for name, axis in features.axes.items():
            self.histograms[f"excess/{name}"] = weighted(sources, selections, axis)
        self.yields = Sums({source: np.zeros((len(self.config.working_points), 4)) for source in ("data", "predicted")})
        """By source, the yields by (working point, region from A to D)."""

    def fill(self, chunk: FittedChunk) -> None:
        sample = chunk.sample
        if sample.role == "signal":
            return
        table = chunk.counted("nominal", [*self.variables, "weight", "score"])
        m = table[self.config.tail_variable]
        zones = self.cuts.zones(m)
        fpr = 1 - table["score"]
        if sample.role != "background":
            self._fill_latents(chunk, zones, table["weight"])
        if sample.role == "data":
            rows = np.flatnonzero(np.isfinite(fpr))
            self.histograms["plane"].fill(m[rows], -np.log10(np.maximum(fpr[rows], 1.01e-4)))

        sources = _sources(sample)
        searched = VALIDATION if self.cuts.blind else TAIL
        is_searched = zones == searched
        is_sideband = zones < searched
        for index, cut in enumerate(self.config.working_points):
            in_a = (fpr < cut) & is_searched
            in_b = (fpr < cut) & is_sideband
            in_c = (fpr >= cut) & is_searched
            in_d = (fpr >= cut) & is_sideband
            yields = [table["weight"][rows].sum() for rows in (in_a, in_b, in_c, in_d)]
            self.yields["predicted" if sample.role in MODELLED else "data"][index] += yields
            self._fill_excess(sources, self.selections[index], take(table, np.flatnonzero(in_a)))
        if self.core:
            table = chunk.scored["nominal"] | {"weight": chunk.fitted.weights}
            self._fill_excess(sources, CORE, take(table, np.flatnonzero(self.core(chunk.fitted.m, chunk.fitted.x))))

    def _fill_latents(self, chunk: FittedChunk, zones: Array, weights: Array) -> None:
        """Of the counted events. The flow is judged on them as they are, and not where the fit has moved them."""
        histogram = self.histograms["latents"]
        counted = counted_rows(chunk.table)
        for zone, name in enumerate(ZONES):
            in_zone = np.flatnonzero(zones == zone)
            for latent in histogram.axes["latent"]:
                values = chunk.table[latent][counted[in_zone]]
                histogram.fill(chunk.sample.role, latent, name, values, weight=weights[in_zone])

    def _fill_excess(self, sources: list[str], selection: str, table: Table) -> None:
        for source, name in product(sources, self.variables):
            self.histograms[f"excess/{name}"].fill(source, selection, table[name], weight=table["weight"])

    def finished(self) -> dict[str, hist.Hist[Any]]:
        """A prediction has the shape of the fitted background. Its size is κ·B·C/D, or in the core the likelihood's."""
        scales = []
        for data, background in zip(self.yields["data"], self.yields["predicted"], strict=True):
            scales.append(_prediction_scale(Regions(*data), Regions(*background.clip(min=0))))
        along_m: Any = self.histograms[f"excess/{self.config.tail_variable}"]
        in_core = along_m["predicted", CORE, :].sum(flow=True).value
        scales.append(self.core.background / in_core if self.core and in_core > 0 else 0.0)

        histograms = {name: histogram.copy() for name, histogram in self.histograms.items()}
        for name, histogram in histograms.items():
            if name.startswith("excess/"):
                predicted = histogram.view(flow=True)[histogram.axes["source"].index("predicted")]
                predicted["value"] *= np.array(scales)[:, None]
                predicted["variance"] *= np.array(scales)[:, None] ** 2
        return histograms
