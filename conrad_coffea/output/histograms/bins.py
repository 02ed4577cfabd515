"""The bins of the leading candidate's likelihood, as a column and as a histogram."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.points import Points
from conrad_coffea.output.histograms.chunks import Weighted
from conrad_coffea.output.histograms.features import categories, weighted
from conrad_coffea.output.histograms.regions import label
from conrad_coffea.significance.outcome import Outcome

__all__ = ["ExcessBins"]


class ExcessBins:
    """The histogram has the axes source and bin. The background has its fitted weights."""

    def __init__(self, outcome: Outcome, samples: list[Sample]) -> None:
        assert outcome.leading
        self.pattern, members = outcome.leading.place.pattern, [outcome.channels[at] for at in outcome.leading.channels]
        names = list(outcome.leading.likelihood.labels([one.name for one in members]).bins)
        self.slicings = {one.name: one.background.basis.mixture.slicing for one in members}
        self.firsts = {one.name: at * len(names) // len(members) for at, one in enumerate(members)}
        sources = categories("source", list(dict.fromkeys(map(label, samples))))
        self.histogram: hist.Hist[Any] = weighted(sources, categories("bin", names))

    def fill(self, channel: str, chunk: Weighted, points: Points) -> None:
        """Also adds the column `bin`, which is −1 in a channel that the candidate leaves out."""
        chunk.table["bin"] = bins = np.full(len(points), -1, np.int16)
        if channel in self.firsts and chunk.fitted:
            bins[:] = self.firsts[channel] + self.pattern.bins(points.m, points.x, self.slicings[channel])
            row = self.histogram.view()[self.histogram.axes["source"].index(label(chunk.sample))]
            for name, power in (("value", 1), ("variance", 2)):
                row[name] += np.bincount(bins, chunk.fitted.weights**power, len(row))
