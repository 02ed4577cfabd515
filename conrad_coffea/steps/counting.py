"""Scored events as counts: the four-region histogram, and the tables of the sequential test."""

from collections.abc import Iterable
from typing import Any

import hist
import numpy as np

from conrad_coffea.columnar.histograms import abcd, fill_regions, region_histogram
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.significance.checks import StepTables
from conrad_coffea.significance.sequence import LEVELS
from conrad_coffea.stats.abcd import Regions
from conrad_coffea.stats.signals import Signal
from conrad_coffea.steps.binning import bin_totals
from conrad_coffea.steps.scoring import Scored, score

__all__ = ["EventCounts", "measure"]

RANKINGS = ("level", "level_drawn")


def label(sample: Sample) -> str:
    return f"signal:{sample.name}" if sample.role == "signal" else sample.role


class EventCounts:
    """Of the control, only the events that the flow never saw count, reweighted to the data's spectrum of M."""

    def __init__(self, model: TrainedSearch, samples: list[Sample], working_points: Iterable[float]) -> None:
        self.model, self.samples = model, samples
        labels = dict.fromkeys(["data", "control", "injected", *map(label, samples)])
        variations = dict.fromkeys(["nominal", *(name for sample in samples for name in sample.variations)])
        self.regions = region_histogram(
            working_points,
            hist.axis.StrCategory(labels, name="source", overflow=False),
            hist.axis.StrCategory(variations, name="variation", overflow=False),
        )
        slices = model.spectrum.slices.max() + 1
        self._steps = hist.Hist(
            hist.axis.StrCategory(RANKINGS, name="ranking", overflow=False),
            hist.axis.StrCategory(["data", "control"], name="role", overflow=False),
            hist.axis.Integer(
                model.sequence.first, max(model.sequence.steps, model.sequence.first + 1), name="step", flow=False
            ),
            hist.axis.Integer(0, slices, name="slice", flow=False),
            hist.axis.Integer(0, LEVELS, name="level", flow=False),
            storage=hist.storage.Weight(),
        )
        self._sum_m = np.zeros(slices)
        self._factors = self._spectrum_ratio()

    def has(self, role: str) -> bool:
        return any(sample.role == role and sample.rows for sample in self.samples)

    def _spectrum_ratio(self) -> Array:
        model, roles = self.model, {role: [s for s in self.samples if s.role == role] for role in ("data", "control")}
        data = bin_totals(model.spectrum, model.variables, roles["data"])
        control = bin_totals(model.spectrum, model.variables, roles["control"], model.sequence.held_out)
        known = (data > 0) & (control > 0)
        overall = data[known].sum() / control[known].sum() if known.any() else 1.0
        return np.asarray(np.divide(data, control, np.full(len(data), overall), where=known))

    def counted(self, sample: Sample, table: Table) -> Table:
        """The rows that count, with the weights by which they do, and their `bin` of M."""
        table = table | {"bin": self.model.spectrum.bins(table[self.model.variables.tail])}
        if sample.role != "control":
            return table
        table = take(table, table["step"] >= 0)
        return table | {"weight": table["weight"] * self._factors[table["bin"]]}

    def fill(self, chunk: Scored) -> None:
        sample = chunk.sample
        for variation, whole in chunk.tables.items():
            table = self.counted(sample, whole)
            zones = self.model.spectrum.zones[table["bin"]]
            for name in [label(sample), "injected"][: 1 + bool(sample.injected)]:
                fill_regions(self.regions, table["score"], zones, table["weight"], name, variation)
            if variation == "nominal" and sample.role != "signal":
                self._fill_steps(take(table, table["level"] >= 0), sample.role)

    def _fill_steps(self, table: Table, role: str) -> None:
        slices, weights = self.model.spectrum.slices[table["bin"]], table["weight"]
        for ranking in RANKINGS:
            self._steps.fill(ranking, role, table["step"], slices, table[ranking], weight=weights)
        if role == "control":
            self._sum_m += np.bincount(slices, weights * table[self.model.variables.tail], len(self._sum_m))

    def step_tables(self, *, drawn_ranks: bool = False) -> StepTables:
        spectrum, bets = self.model.spectrum, self.model.sequence.bets
        chosen: Any = self._steps[{"ranking": RANKINGS[drawn_ranks]}]
        (data, control), (_, variances) = chosen.values(), chosen.variances()
        zones = spectrum.zones[np.unique(spectrum.slices, return_index=True)[1]]
        totals = control.sum(axis=(0, 2))
        centres = self._sum_m / np.where(totals != 0, totals, 1)
        patterns, profiles = np.array([bet.pattern for bet in bets]), np.array([bet.profile for bet in bets])
        return StepTables(data, control, variances, patterns, profiles, zones, centres)

    def yields(self, name: str, fpr: float, variation: str = "nominal", *, validation: bool = False) -> Regions:
        chosen: Any = self.regions[name, variation, :, :]
        return abcd(chosen, fpr, validation=validation)

    def signals(self, fpr: float) -> list[Signal]:
        return [
            Signal(
                sample.name,
                self.yields(label(sample), fpr),
                {name: self.yields(label(sample), fpr, name) for name in sample.variations},
            )
            for sample in self.samples
            if sample.role == "signal"
        ]


def measure(model: TrainedSearch, samples: list[Sample], working_points: Iterable[float], work: Work) -> EventCounts:
    """Score and count, keeping no columns."""
    counts = EventCounts(model, samples, working_points)
    for chunk in score(model, samples, work):
        counts.fill(chunk)
    return counts
