"""Data that are exactly as expected: the background's own events, with their fitted places and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.method.background.model import Background
from conrad_coffea.method.background.trend import fit_trend
from conrad_coffea.method.events import Channel, Events, InMemory

__all__ = ["Signal", "with_expected_data", "with_expected_tail", "with_signal"]


@dataclass(frozen=True)
class Signal:
    by_channel: Sequence[Events]
    """Over all channels, the weights of the tail sum to one."""


def _as_expected_data(background: Background, lowest_m: float, events: Events) -> Events:
    """Data are kept up to `lowest_m`, and the background stands for them above."""
    if events.role == "data":
        return events[events.m <= lowest_m]
    events = events[events.m > lowest_m]
    return Events(m=events.m, x=background.features(events), weights=background.weights(events), role="data")


def _without_data(events: Events) -> Events:
    return events[:0] if events.role == "data" else events


def with_expected_data(background: Background, lowest_m: float = -np.inf) -> Channel:
    """The channel, unblinded, with the fitted background as its data above `lowest_m`."""
    channel = background.channel
    data = channel.changed(partial(_as_expected_data, background, lowest_m))
    chunks = (*data.chunks, *channel.changed(_without_data).chunks)
    return replace(channel, chunks=chunks, cuts=replace(channel.cuts, blind=False))


def with_expected_tail(background: Background) -> Channel:
    """Of a blind channel. Where the spectrum is tested, the tail follows the trend, or it would be an excess itself."""
    binning = background.binning
    if background.channel.settings.spectrum is not None:
        in_tail = np.arange(binning.slice_count) >= binning.first_tail_slice
        held = fit_trend(background, binning.tail_slices).held(np.where(in_tail, 1.0, np.nan))
        background = replace(background, held_transfer=held)
    return with_expected_data(background, binning.tail_cut)


def with_signal(channel: Channel, signal: Events, amount: float) -> Channel:
    """With the signal's events among the data, each weighing `amount` times as much."""
    events = Events(m=signal.m, x=signal.x, weights=amount * signal.weights, role="data")
    return replace(channel, chunks=(*channel.chunks, InMemory(events)))
