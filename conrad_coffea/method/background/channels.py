"""From the channels' events to their fitted backgrounds, on common slices and cells."""

from collections.abc import Sequence
from dataclasses import dataclass

from conrad_coffea.method.background.fit import BackgroundFit, fit_background
from conrad_coffea.method.background.model import make_background
from conrad_coffea.method.binning import make_binning
from conrad_coffea.method.events import Channel
from conrad_coffea.method.sample import Sample, draw_sample

__all__ = ["FittedChannels", "fit_channels"]


@dataclass(frozen=True)
class FittedChannels:
    samples: list[Sample]
    fits: list[BackgroundFit]


def fit_channels(channels: Sequence[Channel], m_cuts: Sequence[float] = ()) -> FittedChannels:
    """`m_cuts` become edges of slices, for a region that was chosen elsewhere."""
    samples = [draw_sample(channel) for channel in channels]
    binning = make_binning(samples, [channel.cuts for channel in channels]).with_slice_edges(m_cuts)
    backgrounds = [make_background(channel, sample, binning) for channel, sample in zip(channels, samples, strict=True)]
    return FittedChannels(samples=samples, fits=list(map(fit_background, backgrounds)))
