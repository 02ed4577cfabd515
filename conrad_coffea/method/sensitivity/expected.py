"""Data that are exactly as expected: the background's own events, with their fitted places and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import Channel, Events, InMemory

__all__ = ["Signal", "with_expected_data", "with_signal"]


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


def with_signal(channel: Channel, signal: Events, amount: float) -> Channel:
    """With the signal's events among the data, each weighing `amount` times as much."""
    events = Events(m=signal.m, x=signal.x, weights=amount * signal.weights, role="data")
    return replace(channel, chunks=(*channel.chunks, InMemory(events)))
