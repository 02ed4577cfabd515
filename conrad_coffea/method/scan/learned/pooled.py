"""The tail's data and background in one sample, from which shapes are learned.

Given where the pooled events lie, it is still chance which of them are data. So the same events can test what was
learned from their places. A background event that was left out of the pool must be left out of that test too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import Events, join
from conrad_coffea.method.sample import Sample

__all__ = ["Pooled", "background_share", "pool", "thinned_fit"]

MOST_BACKGROUND = 1.5
"""Events for each data event. Among more, a signal would be too faint to be learned."""
MOST_REPEATED = 0.01
"""The share of the background's events that may equal another. The thinning then adds at most 2% to a variance."""


@dataclass(frozen=True, kw_only=True)
class Pooled:
    """Learning may use `m` and `x` alone. The background's events lie where the fit has moved them."""

    m: Array
    x: Array
    channels: Array
    is_data: Array
    weights: Array

    def in_channels(self, channels: Sequence[int]) -> "Pooled":
        rows = np.flatnonzero(np.isin(self.channels, channels))
        return Pooled(**{name: values[rows] for name, values in vars(self).items()})


def background_share(samples: Sequence[Sample], tail_cut: float) -> float:
    """The share of the background's events that is pooled."""
    data_count = sum(int(np.sum(sample.data.m > tail_cut)) for sample in samples)
    background = join([sample.background for sample in samples])
    chances = background[background.m > tail_cut].chances
    # Equal events have the same random number. They would all be kept or all dropped, and fluctuate as one heavy event.
    if len(np.unique(chances)) < (1 - MOST_REPEATED) * len(chances):
        return 1.0
    return min(MOST_BACKGROUND * max(data_count, 1) / max(len(chances), 1), 1.0)


def _thinned(share: float, events: Events) -> Events:
    if events.role == "data" or share == 1:
        return events
    # `chances` is a uniform hash of each event's values.
    # Its first digits decide whether it is in the sample, so later ones are taken.
    kept = events[events.chances * 1e9 % 1 < share]
    variations = {name: _thinned(share, varied) for name, varied in events.variations.items()}
    return replace(kept, weights=kept.weights / share, variations=variations)


def thinned_fit(fit: BackgroundFit, share: float) -> BackgroundFit:
    """It counts only this share of the background's events, which are heavier to make up for the rest."""
    if share == 1:
        return fit
    channel = fit.background.channel.changed(partial(_thinned, share))
    local_weights = replace(fit.background.local_weights, typical=fit.background.local_weights.typical / share)
    return replace(fit, background=replace(fit.background, channel=channel, local_weights=local_weights))


def _as_fitted(background: Background, events: Events) -> Events:
    events = events[events.m > background.binning.tail_cut]
    # The expected data of `reach` have weights below one. The sample kept each with that chance, so it now counts once.
    weights = events.weights.clip(min=1) if events.role == "data" else background.weights(events)
    fitted = replace(events, x=background.features(events), weights=weights)
    return fitted[background.is_kept(fitted.m, fitted.x)]


def pool(fits: Sequence[BackgroundFit], samples: Sequence[Sample], share: float) -> Pooled:
    """Of all channels."""
    parts = [
        (channel, _as_fitted(fit.background, _thinned(share, events)))
        for channel, (fit, sample) in enumerate(zip(fits, samples, strict=True))
        for events in (sample.data, sample.control, sample.simulation)
    ]
    return Pooled(
        m=np.concatenate([events.m for _, events in parts]),
        x=np.concatenate([events.x for _, events in parts]),
        channels=np.concatenate([np.full(len(events), channel) for channel, events in parts]),
        is_data=np.concatenate([np.full(len(events), events.role == "data") for _, events in parts]),
        weights=np.concatenate([events.weights for _, events in parts]),
    )
