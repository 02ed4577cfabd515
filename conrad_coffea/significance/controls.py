"""Control groups against each other: the same test, with one of them in the place of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array, mix
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.candidates.combination import of_pattern
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Pattern, Place
from conrad_coffea.significance.candidates.scan import scan
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import CONTROL, Pooled
from conrad_coffea.significance.excess.checks import SIGNIFICANT, largest, signed
from conrad_coffea.significance.excess.findings import Check, selection
from conrad_coffea.significance.excess.regions import best_box
from conrad_coffea.significance.resampling import as_data, net_weights
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = ["ControlTest", "compare_controls", "controls_check"]

EVENTS_A_RANGE = 500
"""Of M, within which one largest weight sets the chance of each event to be kept."""


@dataclass(frozen=True)
class ControlTest:
    """Of one group with the rest, over the whole tail."""

    group: str
    z: float
    """Global, and negative where the group has fewer events."""
    place: Place
    selection: str
    tally: Tally


def _unweighted(events: Pooled) -> Pooled:
    """Of one group. Its spectrum of M changes, which the test leaves free."""
    weights = net_weights(events, [LocalWeights.of(events.m, events.x, events.weights)])
    ranges = np.arange(len(events)) // EVENTS_A_RANGE
    largest: Array = np.maximum.reduceat(weights, np.arange(0, len(events), EVENTS_A_RANGE))[ranges]
    return as_data(events, (mix(events.ids) / 2.0**64 * largest < weights).astype(int))


def _compare(channel: Channel, group: str, events: Pooled) -> ControlTest:
    reference = replace(channel.reference, processes=(), tilts=())
    alone = Channel(channel.settings, reference, replace(channel.cuts, blind=False), channel.tail_variable, events)
    search = TailSearch.of([alone])
    search = replace(
        search, parts=[replace(one, hypothesis=replace(one.hypothesis, deficits=True)) for one in search.parts]
    )
    found = scan(tallies := search.tallies(search.fit()))
    place = search.place(found.best.candidate)
    bounds = best_box(search, Searched(found, tallies, place)) if found.z > SIGNIFICANT else {}
    tallies[0].fit.design.forget()
    return ControlTest(group, signed(found), place, selection(bounds), tallies[0])


def compare_controls(channel: Channel) -> list[ControlTest]:
    """Every group but one. Data must have equal weights, so that is the one which loses most by being unweighted."""
    if len(channel.groups) < 2:
        return []
    control = channel.events[channel.events.source == CONTROL]
    control = replace(control, ratios=control.ratios[:, :0])
    each = [control[control.group == at] for at in range(len(channel.groups))]
    drawn, others = list(map(_unweighted, each)), replace(control, group=np.zeros_like(control.group))
    kept = [len(one) * np.sum(own.weights**2) / own.weights.sum() ** 2 for one, own in zip(drawn, each, strict=True)]
    return [
        _compare(channel, channel.groups[at], Pooled.join([drawn[at], others[control.group != at]]))
        for at in np.argsort(np.round(kept, 2), kind="stable")[1:].tolist()
    ]


def controls_check(comparisons: Sequence[ControlTest], excess: Pattern | None) -> list[Check]:
    """Over the whole tail, and without a trials factor at a significant `excess`."""
    if not comparisons:
        return []
    worst = max(comparisons, key=lambda one: abs(one.z))
    found = [(worst.z, worst.group, f"with {worst.selection}")]
    if excess:
        found += [
            (float(of_pattern([one.tally], excess).signed_z()[0]), one.group, "at the excess") for one in comparisons
        ]
    z, group, where = next((one for one in found if abs(one[0]) > SIGNIFICANT), found[0])
    if abs(z) <= SIGNIFICANT:
        where = "at the excess, and in the whole tail" if excess else "in the tail"
        return [Check("controls", True, z, f"The control groups agree {where}: {largest(z)}.")]
    difference = f'"{group}" has {"more" if z > 0 else "fewer"} events than the rest of the control {where} ({z:+.1f}σ)'
    advice = "The difference counts as an uncertainty there. Find its cause in the selections or the weights."
    return [Check("controls", False, z, f"The control groups disagree: {difference}. {advice}")]
