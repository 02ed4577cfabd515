"""The search on data that are exactly as expected, from which the median `z_global` of a signal follows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from conrad_coffea.core.threads import one_thread
from conrad_coffea.significance.background.extrapolation import extrapolate
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import CONTROL, DATA, Pooled
from conrad_coffea.significance.global_test import tail_search
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.resampling import evenly, net_weights
from conrad_coffea.significance.sensitivity.signals import SignalEvents
from conrad_coffea.significance.slicing import TAIL, VALIDATION
from conrad_coffea.significance.trials import global_z

__all__ = ["median_z", "with_expected_tail"]

SIGNAL_REGION = np.array(100.0)
"""Its usual size, in control events."""


def with_expected_tail(channel: Channel, model: BackgroundModel) -> Channel:
    """A blind channel, with the fitted background as its data's tail.

    The control keeps the ratio to the data that it has at the top of the sideband.
    """
    events, cut = channel.events, channel.cuts.tail_cut
    upper = events[(channel.cuts.zones(events.m) >= VALIDATION) & (events.source != DATA)]
    weights, control, tail = model(upper).weights, upper.source == CONTROL, channel.cuts.zones(upper.m) == TAIL
    below, above = (weights[rows].sum() / upper.weights[rows].sum() for rows in (control & ~tail, control & tail))
    weights = net_weights(replace(upper, weights=weights * np.where(control, below / above, 1)), model.samples)
    # The test takes a part of its background from the carried sideband, and expected data must agree with that.
    extrapolation = extrapolate(channel.reference, events, cut)
    carried, share = extrapolation.events, float(extrapolation.trust(SIGNAL_REGION, np.zeros(()))[0])
    moved = net_weights(replace(carried, weights=model(carried).weights), model.samples)
    moved *= share * weights[control & tail].sum() / moved.sum()
    own = replace(upper, weights=weights * (1 - share * control))[tail]
    expected = Pooled.join([own, replace(carried, weights=moved)])
    unblinded = replace(channel, cuts=replace(channel.cuts, blind=False), extrapolation=extrapolation)
    return unblinded.with_events(evenly(expected, expected.weights))


@one_thread
def median_z(channels: Sequence[Channel], signals: Sequence[SignalEvents], amount: float) -> float:
    """The whole search, with so many signal events in the tail of the expected data.

    Real data have noise, which the scan fits with a place and a width on each axis, and with a profile. That adds half
    of a χ² to the evidence.
    """
    added = [evenly(own.events, amount * own.events.weights) for own in signals]
    mixed = [one.with_events(own) for one, own in zip(channels, added, strict=True)]
    scan = tail_search(mixed, [[] for _ in mixed]).search()[0].scan
    return global_z(scan.evidence + float(chdtri(2 * len(scan.best.candidate.shape.axes) + 1, 0.5)) / 2)
