"""The bins of the leading candidate's likelihood, as a column and as a histogram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import hist
import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.sums import Accumulator
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.scan.likelihood import BIN_COUNT
from conrad_coffea.output.histograms.chunks import FittedChunk
from conrad_coffea.output.histograms.features import categories, weighted
from conrad_coffea.output.histograms.regions import label

__all__ = ["ExcessBins", "excess_histogram"]


class ExcessBins(Accumulator):
    """Of one channel. The background has its fitted places and weights."""

    summed = ("yields",)

    def __init__(self, leading: FittedCandidate, channel: str, samples: list[Sample]) -> None:
        self.candidate = leading.candidate
        self.tail_cut = leading.tail_cut
        self.bin_names = leading.model.bin_names
        channels = [bins.fit.background.channel.name for bins in leading.bins]
        self.first_bin = BIN_COUNT * channels.index(channel) if channel in channels else None
        """Among the bins of all channels. None if the candidate leaves this channel out."""
        self.sources = list(dict.fromkeys(map(label, samples)))
        self.yields = np.zeros((len(self.sources), 2, BIN_COUNT))
        """By source, Σw and Σw² in each bin."""

    def of_events(self, events: Events) -> Array:
        """The column `bin`, which is −1 in a channel that the candidate leaves out."""
        if self.first_bin is None:
            return np.full(len(events), -1, np.int16)
        return np.asarray(self.first_bin + self.candidate.bins(events.m, events.x, self.tail_cut), np.int16)

    def fill(self, chunk: FittedChunk) -> None:
        if self.first_bin is not None:
            bins = chunk.table["bin"] - self.first_bin
            sums = [np.bincount(bins, chunk.fitted.weights**power, BIN_COUNT) for power in (1, 2)]
            self.yields[self.sources.index(label(chunk.sample))] += sums


def excess_histogram(channels: Sequence[ExcessBins]) -> hist.Hist[Any]:
    """It has the axes source and bin."""
    sources = list(dict.fromkeys(source for channel in channels for source in channel.sources))
    histogram = weighted(categories("source", sources), categories("bin", list(channels[0].bin_names)))
    for channel in channels:
        if channel.first_bin is not None:
            rows = [sources.index(source) for source in channel.sources]
            bins = slice(channel.first_bin, channel.first_bin + BIN_COUNT)
            histogram.view()["value"][rows, bins] = channel.yields[:, 0]
            histogram.view()["variance"][rows, bins] = channel.yields[:, 1]
    return histogram
