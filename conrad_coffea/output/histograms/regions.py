"""Scored events as counts: the four-region histogram, and what the background model's uncertainties do to it."""

import math
from collections.abc import Iterable
from typing import Any

import hist
import numpy as np

from conrad_coffea.columnar.histograms import abcd, fill_regions, fpr_bins, region_histogram
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.core.sums import Accumulator
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.abcd.regions import Regions, kappa
from conrad_coffea.method.abcd.signals import RESERVED_PREFIX, Signal
from conrad_coffea.method.abcd.systematics import KappaSystematics
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk

__all__ = ["EventCounts", "label"]


def label(sample: Sample) -> str:
    return f"{sample.role}:{sample.name}" if sample.role in ("signal", "background") else sample.role


class EventCounts(Accumulator):
    """Of the control, only the events that the flow never saw count. They and the simulation have fitted weights."""

    summed = ("regions", "_systematics")

    def __init__(
        self, model: TrainedSearch, fit: BackgroundFit | None, samples: list[Sample], fprs: Iterable[float]
    ) -> None:
        self.model = model
        self.samples = samples
        self.reprocessed = False
        """The data hold changed copies of the training events, so the yields give no significance."""
        labels = dict.fromkeys(["data", "control", "injected", *map(label, samples)])
        variations = dict.fromkeys(["nominal", *(name for sample in samples for name in sample.variations)])
        self.regions = region_histogram(
            fprs,
            hist.axis.StrCategory(labels, name="source", overflow=False),
            hist.axis.StrCategory(variations, name="variation", overflow=False),
        )
        self._systematics = KappaSystematics(fit, self.regions.axes["fpr"].size) if fit else None

    def has(self, role: str) -> bool:
        return any(sample.role == role and sample.rows for sample in self.samples)

    def fill(self, chunk: FittedChunk) -> None:
        sample = chunk.sample
        sources = [label(sample), "injected"] if sample.injected else [label(sample)]
        # A source may have several datasets, and those without a variation enter it as they are.
        variations = {name for other in self.samples if label(other) == label(sample) for name in other.variations}
        for variation in ("nominal", *variations):
            table = chunk.counted(variation, [self.model.variables.tail, "score", "weight"])
            zones = self.model.cuts.zones(table[self.model.variables.tail])
            for source in sources:
                fill_regions(self.regions, table["score"], zones, table["weight"], source, variation)
        if self._systematics and sample.role in MODELLED and len(chunk.fitted):
            scores = chunk.scored["nominal"]["score"]
            has_score = np.isfinite(scores)
            self._systematics.fill(chunk.fitted[has_score], fpr_bins(self.regions, scores[has_score]))

    def yields(self, source: str, fpr: float, variation: str = "nominal", *, validation: bool = False) -> Regions:
        histogram: Any = self.regions[source, variation, :, :]
        return abcd(histogram, fpr, validation=validation)

    @property
    def _modelled_samples(self) -> list[Sample]:
        return [sample for sample in self.samples if sample.role in MODELLED]

    def modelled(self, fpr: float, variation: str = "nominal", *, validation: bool = False) -> Regions:
        """The control and the simulated backgrounds together. A source that lacks the variation enters as it is."""
        varied_sources = {label(sample) for sample in self._modelled_samples if variation in sample.variations}
        sources = dict.fromkeys(["control", *map(label, self._modelled_samples)])
        total: Any = sum(
            self.regions[source, variation if source in varied_sources else "nominal", :, :] for source in sources
        )
        return abcd(total, fpr, validation=validation)

    def _variation_shifts(self, fpr: float, validation: bool) -> dict[str, float]:
        """For each of the user's variations, the shift of log κ by its larger side, in the direction of "up"."""
        nominal = kappa(self.modelled(fpr, validation=validation))
        variations = {variation for sample in self._modelled_samples for variation in sample.variations}
        sides: dict[str, list[float]] = {}
        for variation in sorted(variations):
            varied = kappa(self.modelled(fpr, variation, validation=validation))
            if nominal and varied and nominal.value and varied.value:
                name, sign = nuisance_of(variation)
                sides.setdefault(name, []).append(sign * math.log(varied.value / nominal.value))
        return {name: max(shifts, key=abs) for name, shifts in sides.items()}

    def systematics(self, fpr: float, *, validation: bool = False) -> dict[str, float]:
        """By nuisance, the shift of log κ: the fit's groups as it leaves them, and the user's variations in full."""
        if not self._systematics:
            return {}
        high_score_bins = int(np.argmin(np.abs(self.regions.axes["fpr"].edges - fpr)))
        by_group = self._systematics.shifts(high_score_bins, validation)
        shifts = {RESERVED_PREFIX + group: shift for group, shift in by_group.items()}
        for name, shift in self._variation_shifts(fpr, validation).items():
            shifts[f"variation_{name}" if name.startswith(RESERVED_PREFIX) else name] = shift
        return {name: shift for name, shift in shifts.items() if abs(shift) > 1e-4}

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
