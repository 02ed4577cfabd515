"""From the channels' events to their fitted backgrounds, on common slices and cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conrad_coffea.method.background.fit import BackgroundFit, fit_background
from conrad_coffea.method.background.model import make_background
from conrad_coffea.method.binning import make_binning
from conrad_coffea.method.events import Channel, Events
from conrad_coffea.method.sample import MOST_EVENTS, Sample, draw_sample

__all__ = ["FittedChannels", "fit_channels"]


@dataclass(frozen=True)
class FittedChannels:
    samples: list[Sample]
    fits: list[BackgroundFit]

    @cached_property
    def joint_samples(self) -> list[Sample]:
        """The samples, thinned alike until all channels together have no more events than one may have."""
        tail_cut = self.fits[0].background.binning.tail_cut
        sources = [events for sample in self.samples for events in (sample.data, sample.control, sample.simulation)]
        counts = sum(np.bincount(events.m > tail_cut, minlength=2) for events in sources)
        sideband_share, tail_share = MOST_EVENTS / np.maximum(counts, MOST_EVENTS)
        if sideband_share == tail_share == 1:
            return self.samples

        def thinned(events: Events) -> Events:
            # A sample is in the order of its events' random numbers, so the first ones are a random choice.
            in_sideband = np.flatnonzero(events.m <= tail_cut)
            in_tail = np.flatnonzero(events.m > tail_cut)
            kept_in_sideband = in_sideband[: round(sideband_share * len(in_sideband))]
            kept_in_tail = in_tail[: round(tail_share * len(in_tail))]
            return events[np.append(kept_in_sideband, kept_in_tail)]

        return [
            Sample(data=thinned(sample.data), control=thinned(sample.control), simulation=thinned(sample.simulation))
            for sample in self.samples
        ]


def fit_channels(channels: Sequence[Channel], m_cuts: Sequence[float] = ()) -> FittedChannels:
    """`m_cuts` become edges of slices, for a region that was chosen elsewhere."""
    samples = [draw_sample(channel) for channel in channels]
    binning = make_binning(samples, [channel.cuts for channel in channels]).with_slice_edges(m_cuts)
    backgrounds = [make_background(channel, sample, binning) for channel, sample in zip(channels, samples, strict=True)]
    return FittedChannels(samples=samples, fits=list(map(fit_background, backgrounds)))
