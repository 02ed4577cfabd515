"""The histograms that are only for looking at: features, latents, the ABCD plane and the events in A."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.columnar.histograms import ZONES
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, fingerprint
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.stats.abcd import Regions, kappa, plain_prediction
from conrad_coffea.steps.counting import EventCounts
from conrad_coffea.steps.scoring import Scored

__all__ = ["FeatureHistograms", "ScoreHistograms"]

BINS = 40
RANGE_EVENTS = 20_000
SEQUENCE_LEVEL = 7
"""From this bin of the sequential test upwards lies at most the most anomalous 2.5% of the background."""


def _categories(name: str, labels: list[str]) -> hist.axis.StrCategory:
    return hist.axis.StrCategory(labels, name=name, overflow=False)


def _axis(values: Array, label: str) -> hist.axis.Regular:
    low, high = np.quantile(values.astype(float), [0.0002, 0.999]) if len(values) else (0.0, 1.0)
    if np.all(values == np.round(values)) and high - low < BINS:
        return hist.axis.Regular(
            round(high) - round(low) + 1, round(low) - 0.5, round(high) + 0.5, name="value", label=label
        )
    return hist.axis.Regular(BINS, low, high if high > low else low + 1, name="value", label=label)


def _weighted(*axes: hist.axis.StrCategory | hist.axis.Regular) -> hist.Hist[Any]:
    return hist.Hist(*axes, storage=hist.storage.Weight())


class FeatureHistograms:
    """Each dataset's tail variable and features, by (dataset, region, value), and their means."""

    def __init__(self, samples: list[Sample], config: Config) -> None:
        self.config, self.names = config, (config.tail_variable, *config.features)
        some = {name: np.empty(0) for name in self.names}
        if filled := [sample for sample in samples if sample.rows]:
            stream = ({name: table[name] for name in self.names} for table in tables(filled))
            some = lowest(stream, lambda table: fingerprint(*table.values()).astype(float), RANGE_EVENTS)
        self.axes = {name: _axis(some[name], name) for name in self.names}
        datasets = _categories("dataset", [sample.name for sample in samples])
        regions = _categories("region", ["sideband", "tail"])
        self.histograms = {f"feature/{name}": _weighted(datasets, regions, axis) for name, axis in self.axes.items()}
        self._sums = {sample.name: np.zeros(len(self.names) + 1) for sample in samples}

    def fill(self, sample: Sample, table: Table) -> None:
        tail, weights = above(table[self.config.tail_variable], self.config.tail_cut), table["weight"]
        for name in self.names:
            for region, rows in (("sideband", ~tail), ("tail", tail)):
                self.histograms[f"feature/{name}"].fill(sample.name, region, table[name][rows], weight=weights[rows])
        self._sums[sample.name] += [weights.sum(), *(weights @ table[name] for name in self.names)]

    def means(self) -> dict[str, dict[str, float | None]]:
        return {
            dataset: {
                name: float(value / total) if total else None for name, value in zip(self.names, sums, strict=True)
            }
            for dataset, (total, *sums) in self._sums.items()
        }


class ScoreHistograms:
    def __init__(self, counts: EventCounts, features: FeatureHistograms) -> None:
        self.counts, self.config = counts, features.config
        self.selections = [*(f"FPR {fpr:g}" for fpr in self.config.working_points), "sequential test"]
        sources, selections = (
            _categories("source", ["data", "predicted", "injected"]),
            _categories("selection", self.selections),
        )
        latents = _categories("latent", [f"z_{axis}" for axis in range(len(self.config.features))])
        self.histograms = {
            "latents": _weighted(
                _categories("source", ["data", "control"]),
                latents,
                _categories("zone", list(ZONES)),
                hist.axis.Regular(BINS, -4, 4, name="value", label="z"),
            ),
            "plane": _weighted(
                features.axes[self.config.tail_variable],
                hist.axis.Regular(BINS, 0, 4, name="score", label="-log10(FPR)"),
            ),
            **{f"excess/{name}": _weighted(sources, selections, axis) for name, axis in features.axes.items()},
        }
        self._yields = {role: np.zeros((len(self.selections), 4)) for role in ("data", "control")}

    def fill(self, chunk: Scored) -> None:
        sample, model = chunk.sample, self.counts.model
        if sample.role == "signal":
            return
        table = self.counts.counted(sample, chunk.tables["nominal"])
        zones, weights = model.spectrum.zones[table["bin"]], table["weight"]
        for zone, name in enumerate(ZONES):
            rows = np.flatnonzero(zones == zone)
            for latent in self.histograms["latents"].axes["latent"]:
                self.histograms["latents"].fill(sample.role, latent, name, table[latent][rows], weight=weights[rows])
        fpr = 1 - table["score"]
        if sample.role == "data":
            rows = np.flatnonzero(np.isfinite(fpr))
            self.histograms["plane"].fill(table[model.variables.tail][rows], -np.log10(np.maximum(fpr[rows], 1.01e-4)))
        bets = model.sequence.bets
        top = min(SEQUENCE_LEVEL, *(len(bet.edges) for bet in bets))
        cuts = [(np.isfinite(fpr), fpr < point) for point in self.config.working_points]
        searched = 1 if model.spectrum.blind else 2
        for index, (scored, high) in enumerate([*cuts, (table["level"] >= 0, table["level"] >= top)]):
            used = scored & (zones <= searched)
            regions = 2 * ~high + (zones < searched)
            self._yields[sample.role][index] += np.bincount(regions[used], weights[used], 4)
            rows = np.flatnonzero(used & (regions == 0))
            for source in (
                ["predicted"] if sample.role == "control" else ["data", "injected"][: 1 + bool(sample.injected)]
            ):
                for name in (model.variables.tail, *model.variables.features):
                    self.histograms[f"excess/{name}"].fill(
                        source, self.selections[index], table[name][rows], weight=weights[rows]
                    )

    def finished(self) -> dict[str, hist.Hist[Any]]:
        """In `excess/…`, the prediction has the shape of the control's A, scaled to κ·B·C/D."""
        histograms = {name: histogram.copy() for name, histogram in self.histograms.items()}
        for index, (data, control) in enumerate(zip(*self._yields.values(), strict=True)):
            plain, factor = plain_prediction(Regions(*data)), kappa(Regions(*np.maximum(control, 0)))
            scale = plain.value * factor.value / control[0] if plain and factor and control[0] > 0 else 0.0
            for name, histogram in histograms.items():
                if name.startswith("excess/"):
                    view = histogram.view(flow=True)[1, index]
                    view["value"] *= scale
                    view["variance"] *= scale**2
        return histograms
