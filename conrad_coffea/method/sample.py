"""A bounded sample of a channel's events, from which edges and typical values are taken."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.events import Channel, Events, Role, join

__all__ = ["Sample", "draw_sample"]

MOST_EVENTS = 400_000
"""In the sideband, and in the tail. It bounds the memory."""


@dataclass(frozen=True)
class Sample:
    """All sources are thinned alike, so their proportions are kept. The sideband may be thinned more than the tail."""

    data: Events
    control: Events
    simulation: Events

    @property
    def background(self) -> Events:
        return join([self.control, self.simulation])


def _count(tail_cut: float, events: Events) -> Array:
    """The events in the sideband, and in the tail."""
    return np.bincount(events.m > tail_cut, minlength=2)


def _thin(tail_cut: float, kept_shares: Array, events: Events) -> list[Events]:
    kept_share = np.where(events.m > tail_cut, kept_shares[1], kept_shares[0])
    if events.role == "data":
        # Expected data, as `reach` makes them, have fractions of events.
        kept_share = kept_share * events.weights.clip(max=1)
    return [events[events.chances <= kept_share]]


def draw_sample(channel: Channel) -> Sample:
    """The same events in the same order, whatever the chunks."""
    counts = channel.total(partial(_count, channel.cuts.tail_cut))
    kept_shares = MOST_EVENTS / np.maximum(counts, MOST_EVENTS)
    parts = channel.total(partial(_thin, channel.cuts.tail_cut, kept_shares))

    def with_role(role: Role) -> Events:
        events = join([part for part in parts if part.role == role] or [parts[0][:0]])
        return events[np.argsort(events.chances, kind="stable")]

    return Sample(data=with_role("data"), control=with_role("control"), simulation=with_role("background"))
