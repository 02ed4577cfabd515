"""The search on data that are exactly as expected, from which the median `z_global` of a signal follows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.threads import one_thread
from conrad_coffea.significance.background.extrapolation import extrapolate
from conrad_coffea.significance.candidates.shapes import HEIGHTS, RIDGE, levels, support
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import CONTROL, DATA, Pooled
from conrad_coffea.significance.global_test import tail_search
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.resampling import evenly, net_weights
from conrad_coffea.significance.sensitivity.signals import SignalEvents
from conrad_coffea.significance.slicing import TAIL, VALIDATION
from conrad_coffea.significance.tail import Searched
from conrad_coffea.significance.trials import evidence, global_z, log_terms

__all__ = ["median_z", "with_expected_tail"]

USUAL_SIZE = np.array(100.0)
"""Of a signal's region, in control events."""
DRAWS = 400
MOST_EVENTS = 20_000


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
    carried, share = extrapolation.events, float(extrapolation.trust(USUAL_SIZE, np.zeros(()))[0])
    moved = net_weights(replace(carried, weights=model(carried).weights), model.samples)
    moved *= share * weights[control & tail].sum() / moved.sum()
    own = replace(upper, weights=weights * (1 - share * control))[tail]
    expected = Pooled.join([own, replace(carried, weights=moved)])
    unblinded = replace(channel, cuts=replace(channel.cuts, blind=False), extrapolation=extrapolation)
    return unblinded.with_events(evenly(expected, expected.weights))


def _correlations(found: Searched) -> tuple[Array, Array, Array]:
    """Of the candidates like the leading one: their significances, log priors, and a factor of their correlations."""
    best = found.scan.best
    kind = best.channels, best.candidate.shape.family, best.candidate.shape.family != RIDGE or best.candidate.shape.axes
    alike = [
        one
        for one in found.scan.tested
        if (one.channels, one.candidate.shape.family, kind[1] != RIDGE or one.candidate.shape.axes) == kind
    ]
    shapes, heights = [one.candidate.shape for one in alike], []
    for tally in found.members:
        fit, first = tally.fit, tally.fit.design.starts[tally.hypothesis.first]
        rows = first + support(shapes, tally.cells[:, first:])
        stride = len(rows) // MOST_EVENTS + 1
        rows = rows[::stride]
        steps = tally.hypothesis.steps[[one.candidate.profile for one in alike]][
            :, fit.design.slices[rows] - tally.hypothesis.first
        ]
        heights.append(
            HEIGHTS[kind[1]][levels(shapes, tally.cells[:, rows])] * steps * np.sqrt(stride * fit.information[rows])
        )
    units = np.hstack(heights)
    units /= np.linalg.norm(units, axis=1, keepdims=True) + 1e-12
    variances, axes = np.linalg.eigh(units @ units.T)
    z, terms = np.array([(one.z_local, one.log_term) for one in alike]).T
    return z, terms - log_terms(z, np.zeros(len(z))), axes * np.sqrt(variances.clip(0))


@one_thread
def median_z(channels: Sequence[Channel], signals: Sequence[SignalEvents], amount: float) -> float:
    """The whole search with so many signal events in the tail, and then with the noise that real data would have.

    Noise lifts the best of many candidates, so the median lies above the significance of the expected data.
    """
    mixed = [
        one.with_events(evenly(own.events, amount * own.events.weights))
        for one, own in zip(channels, signals, strict=True)
    ]
    found, _ = tail_search(mixed, [[] for _ in mixed]).search()
    z, priors, factor = _correlations(found)
    noise = np.random.default_rng(0).standard_normal((DRAWS // 2, len(z))) @ factor.T
    drawn = [evidence(log_terms(z + one, priors)) for one in (*noise, *-noise)]
    return global_z(found.scan.evidence + float(np.median(drawn)) - evidence(log_terms(z, priors)))
