"""Control groups against each other: the same test, with one of them in the place of the data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit, fit_background
from conrad_coffea.method.background.model import make_background
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.events import Channel, Events
from conrad_coffea.method.excess.checks import largest_deviation
from conrad_coffea.method.excess.findings import SIGNIFICANT, Check
from conrad_coffea.method.sample import draw_sample
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.counter import tail_likelihood
from conrad_coffea.method.scan.likelihood import signed_z
from conrad_coffea.method.scan.scan import Scan

__all__ = ["controls_checks"]


@dataclass(frozen=True)
class Unweighting:
    """Turns one control group into events of weight one, by rejection. That changes only its spectrum of M."""

    group: str
    binning: Binning
    local_weights: LocalWeights
    largest_weights: Array
    """By slice."""

    def chances(self, events: Events) -> Array:
        """With which each event is kept."""
        net_weights = events.weights.clip(min=0) * self.local_weights.net_share(events.m, events.x)
        return np.asarray(net_weights / self.largest_weights[self.binning.slices(events.m)])

    def against_the_rest(self, events: Events) -> Events:
        """This group becomes the data, the other groups stay the control, and all else is dropped."""
        if events.role != "control":
            return replace(events[:0], role="data")
        if events.name != self.group:
            return replace(events, name="", variations={})
        # The first digits of an event's own random number decide whether it is in the sample, so later ones are taken.
        kept = events[events.chances * 1e6 % 1 < self.chances(events)]
        return replace(kept, weights=np.ones(len(kept)), role="data")


def _only_group(group: str, events: Events) -> Events:
    return events if events.role == "control" and events.name == group else events[:0]


def _unweighting(channel: Channel, binning: Binning, group: str) -> tuple[Unweighting, float]:
    """Also the share of the group's effective events that it keeps."""
    events = draw_sample(channel.changed(partial(_only_group, group))).control
    largest_weights = np.full(binning.slice_count, 1e-300)
    np.maximum.at(largest_weights, binning.slices(events.m), events.weights)
    unweighting = Unweighting(group, binning, LocalWeights.of(events.m, events.x, events.weights), largest_weights)
    effective = events.weights.sum() ** 2 / np.sum(events.weights**2)
    return unweighting, float(unweighting.chances(events).sum() / effective)


def _comparisons(channel: Channel, binning: Binning) -> dict[str, BackgroundFit]:
    """For every group but the one that would lose most by being unweighted."""
    unweightings = [_unweighting(channel, binning, group) for group in channel.groups]
    # The groups have been given one spectrum of M, and unweighting changes it.
    channel = replace(channel, settings=channel.settings.model_copy(update={"spectrum": None}))
    fits = {}
    for unweighting, _ in sorted(unweightings, key=lambda pair: round(pair[1], 2))[1:]:
        compared = replace(channel.changed(unweighting.against_the_rest), groups=("",), processes={}, variations=())
        fits[unweighting.group] = fit_background(make_background(compared, draw_sample(compared), binning))
    return fits


def controls_checks(fit: BackgroundFit, excess: Candidate | None) -> list[Check]:
    """Over the whole tail, and without a trials factor at a significant `excess`. One group has no check."""
    channel = fit.background.channel
    binning = fit.background.binning
    if len(channel.groups) < 2:
        return []
    comparisons = _comparisons(channel, binning)
    deviations = {group: largest_deviation(Scan.of_tail([fit])) for group, fit in comparisons.items()}
    findings = [(deviation.z, group, f"with {deviation.place}") for group, deviation in deviations.items()]
    if excess and excess.is_of_spectrum:
        excess = None
    if excess:
        for group, comparison in comparisons.items():
            findings.append((float(signed_z(tail_likelihood([comparison], [excess]))[0]), group, "at the excess"))

    z, group, where = max(findings, key=lambda finding: abs(finding[0]))
    if abs(z) <= SIGNIFICANT:
        largest = max(deviations.values(), key=lambda deviation: abs(deviation.z))
        where = "at the excess, and in the whole tail" if excess else "in the tail"
        message = f"The control groups agree {where}: {largest.describe()}."
        return [Check(name="controls", passed=True, z=largest.z, message=message)]
    message = (
        f'The control groups disagree: "{group}" has {"more" if z > 0 else "fewer"} events than the rest of the '
        f"control {where} ({z:+.1f}σ). The difference counts as an uncertainty there. Find its cause in the "
        "selections or the weights."
    )
    return [Check(name="controls", passed=False, z=z, message=message)]
