"""What the test hands on: the answer of the whole search, and each channel's fitted background and checks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.background.nuisances import DRIFT, LEARNED, SIMULATION, VARIATIONS
from conrad_coffea.significance.candidates.places import Outside
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import DATA
from conrad_coffea.significance.excess import checks
from conrad_coffea.significance.excess.description import Described, Measured, locate
from conrad_coffea.significance.excess.findings import Box, Check, Excess, Goodness, Interval, Pull, Region
from conrad_coffea.significance.excess.impacts import correlations, pulls
from conrad_coffea.significance.excess.learned import Learned, fit_learned
from conrad_coffea.significance.excess.strays import extent_of_background
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.sideband import Sideband

__all__ = ["ChannelOutcome", "Outcome", "assess"]

CORE = 2 / 3
"""Of the excess."""
REMEDIES = {
    "drift": ((DRIFT,), "Correct the control, or raise background.drift if such a drift is plausible."),
    "simulation": ((SIMULATION, VARIATIONS), "Check the cross sections, the luminosity and the variations."),
}


@dataclass(frozen=True)
class ChannelOutcome:
    name: str
    background: BackgroundModel
    checks: list[Check]
    nuisances: list[Pull]
    correlations: dict[str, dict[str, float]]
    learned: list[dict[str, Interval]]
    """Where each learned component lies."""
    extent: Array
    """Of the background, by (M and features, low or high end)."""
    excess_from: float | None
    """Events above this fitted log(data / background) make up the core of the excess."""
    z: float | None = None
    z_stat: float | None = None
    """Those of this channel alone."""


@dataclass(frozen=True)
class Outcome:
    """A blind search has only its channels."""

    channels: list[ChannelOutcome]
    z: float | None = None
    z_stat: float | None = None
    evidence: float = 0.0
    leading: Measured | None = None
    excesses: list[Excess] = field(default_factory=list)
    losses: dict[str, float] = field(default_factory=dict)
    hidden: Region | None = None
    survey: list[Box] = field(default_factory=list)
    goodness: Goodness | None = None

    @property
    def checks(self) -> list[Check]:
        return [
            replace(check, message=f"{one.name}: {check.message}") if len(self.channels) > 1 else check
            for one in self.channels
            for check in one.checks
        ]


def _located(channel: Channel, learned: Learned) -> dict[str, Interval]:
    """A bump is the data's, and a dip the background's."""
    own = (channel.events.source == DATA) == (learned.lump.sign > 0)
    events = channel.events[own & (channel.events.m <= channel.cuts.tail_cut)]
    return locate([(events, np.abs(events.weights) * learned.lump.share(events))], channel.names)


def _core(channel: Channel, model: BackgroundModel) -> float:
    events = channel.events
    ratios = np.sort(model.log_excess(events[(events.source == DATA) & (events.m > channel.cuts.tail_cut)]))
    below = np.cumsum(-np.expm1(-ratios))
    return float(ratios[np.searchsorted(below, (1 - CORE) * below[-1])]) * (1 - 1e-5)


def assess(
    channel: Channel,
    sideband: Sideband,
    fitted: Morphed,
    made: list[Check],
    described: Sequence[Described] = (),
    impacts: dict[str, float] | None = None,
    aside: Outside | None = None,
) -> ChannelOutcome:
    """`made` are the checks that need more than this fit, and `aside` leaves out the significant excesses."""
    learned, found = fit_learned(sideband, fitted.fit, aside or Outside()), pulls(fitted.fit.posterior, impacts or {})
    if size := channel.settings.learned:
        found += [
            Pull(f"learned component {at}", LEARNED, one.pull, one.error, size, None)
            for at, one in enumerate(learned, 1)
        ]
    made = [checks.independence_check(channel.events, channel.cuts, channel.names), *made]
    for name, (groups, remedy) in REMEDIES.items():
        made += checks.pull_check(name, [pull for pull in found if pull.group in groups], remedy)
    model = BackgroundModel.of(fitted.fit, channel.events, learned, described)
    return ChannelOutcome(
        channel.name,
        model,
        made,
        found,
        correlations(fitted.fit.posterior),
        [_located(channel, one) for one in learned],
        extent_of_background(channel.events),
        _core(channel, model) if described else None,
    )
