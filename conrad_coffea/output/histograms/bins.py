"""The bins of the leading candidate's likelihood, as a column and as a histogram."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.scan.likelihood import BIN_COUNT
from conrad_coffea.output.histograms.chunks import FittedChunk
from conrad_coffea.output.histograms.features import categories, weighted
from conrad_coffea.output.histograms.regions import label

__all__ = ["ExcessBins"]


class ExcessBins:
    """The histogram has the axes source and bin. The background has its fitted places and weights."""

    def __init__(self, leading: FittedCandidate, samples: list[Sample]) -> None:
        self.leading = leading
        self.channels = [bins.fit.background.channel.name for bins in leading.bins]
        sources = categories("source", list(dict.fromkeys(map(label, samples))))
        self.histogram: hist.Hist[Any] = weighted(sources, categories("bin", list(leading.model.bin_names)))

    def fill(self, channel: str, chunk: FittedChunk) -> None:
        """Also adds the column `bin`, which is −1 in a channel that the candidate leaves out."""
        events = chunk.fitted
        bins = np.full(len(events), -1, np.int16)
        if channel in self.channels:
            bins[:] = BIN_COUNT * self.channels.index(channel) + self.leading.event_bins(events.m, events.x)
            row = self.histogram.view()[self.histogram.axes["source"].index(label(chunk.sample))]
            row["value"] += np.bincount(bins, events.weights, len(row))
            row["variance"] += np.bincount(bins, events.weights**2, len(row))
        chunk.table["bin"] = bins
