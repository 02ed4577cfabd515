"""The search of the tail against one choice of nuisance parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Fit, Nuisance, fit
from conrad_coffea.significance.background.morphing import Morphed, fit_morphed
from conrad_coffea.significance.background.nuisances import VARIATIONS
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Place
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate, propose
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.candidates.scan import PROMISING, Scan, scan, ways
from conrad_coffea.significance.candidates.trees import proposed_by_trees
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import CONTROL, DATA, Pooled
from conrad_coffea.significance.grid import Grid
from conrad_coffea.significance.sideband import Sideband, learn_sideband
from conrad_coffea.significance.slicing import Slicing

__all__ = ["SET_ASIDE_FROM", "ChannelTail", "Searched", "TailSearch"]

EVERYWHERE = Outside()
MOST_FURTHER = 4
SET_ASIDE_FROM = 2.0
"""The global significance from which the background is fitted again without the leading candidate's events."""


@dataclass(frozen=True)
class Searched:
    scan: Scan
    tallies: list[Tally]
    """By channel. The likelihoods of the scan's summits come from them."""
    place: Place
    """Of the leading candidate."""

    @property
    def members(self) -> list[Tally]:
        """Those of the leading candidate's channels."""
        return [self.tallies[at] for at in self.scan.best.channels]


@dataclass(frozen=True)
class ChannelTail:
    channel: Channel
    sideband: Sideband
    nuisances: list[Nuisance]
    hypothesis: Hypothesis
    disputed: Sequence[Place] = ()
    """Where its control groups differ. No fit uses these places."""

    def fit(self, start: Morphed, aside: Sequence[Callable[[Pooled], Array]]) -> Morphed:
        used, nuisances = Outside((*self.sideband.learned, *self.disputed, *aside)), self.nuisances
        if (aside or self.disputed) and any(one.group == VARIATIONS for one in nuisances):
            varied = {one.name: one for one in self.sideband.changes.nuisances(used)}
            nuisances = [varied[one.name] if one.group == VARIATIONS else one for one in nuisances]
        return fit_morphed(self.channel.events, start, used, nuisances, self.hypothesis.stop)

    def without_systematics(self) -> "ChannelTail":
        exact = replace(self.hypothesis, change=0.0, growth=0.0, migration=0.0, controls=False)
        return replace(self, nuisances=self.sideband.constant, hypothesis=exact)

    def plain_residuals(self, own: Fit, grid: Grid, kept: Callable[[Pooled], Array]) -> Residuals:
        plain = fit(own.design, own.used, self.sideband.constant, own.slices, own)
        return Residuals.of(plain, grid(own.design.events.x), self.hypothesis, kept(own.design.events))


@dataclass(frozen=True)
class TailSearch:
    """All channels have their cells in x and the edges of their slices in common."""

    parts: list[ChannelTail]
    grid: Grid
    slicing: Slicing

    @classmethod
    def of(cls, channels: Sequence[Channel], disputed: Sequence[Sequence[Place]] = ()) -> "TailSearch":
        pools, cuts, parts = [one.events for one in channels], channels[0].cuts, []
        data, control = (np.concatenate([one.m[one.source == source] for one in pools]) for source in (DATA, CONTROL))
        common = Slicing.fit(data, control, cuts)
        for channel, places in zip(channels, disputed or [()] * len(channels), strict=True):
            sideband = learn_sideband(channel, common)
            parts.append(
                ChannelTail(channel, sideband, sideband.constant + sideband.systematics, sideband.tail, places)
            )
        return cls(parts, Grid.of(np.concatenate([one.x[one.m > cuts.tail_cut] for one in pools])), common)

    @property
    def names(self) -> tuple[str, ...]:
        return self.parts[0].channel.names

    def without_systematics(self) -> "TailSearch":
        return replace(self, parts=[one.without_systematics() for one in self.parts])

    def place(self, candidate: Candidate) -> Place:
        return Place.of(candidate, self.grid, self.slicing, self.parts[0].hypothesis)

    def fit(self, starts: Sequence[Morphed] = (), aside: Sequence[Callable[[Pooled], Array]] = ()) -> list[Morphed]:
        """Without `starts`, from the fits of the sidebands."""
        starts = starts or [one.sideband.fitted for one in self.parts]
        return [one.fit(start, aside) for one, start in zip(self.parts, starts, strict=True)]

    def tallies(self, fits: Sequence[Morphed], kept: Callable[[Pooled], Array] | None = None) -> list[Tally]:
        return [
            Tally(fitted, self.grid, one.hypothesis, one.sideband.changes.each, one.channel.extrapolation, kept)
            for one, fitted in zip(self.parts, fits, strict=True)
        ]

    def look(self, fits: Sequence[Morphed], given: Sequence[Candidate] = ()) -> Searched:
        found = scan(tallies := self.tallies(fits), given)
        return Searched(found, tallies, self.place(found.best.candidate))

    def further(self, fits: Sequence[Morphed], kept: Callable[[Pooled], Array] = EVERYWHERE) -> list[Candidate]:
        """What the trees propose, and what shows without the systematics, which can swallow a sparse peak."""
        plain = [one.plain_residuals(own.fit, self.grid, kept) for one, own in zip(self.parts, fits, strict=True)]
        summits = []
        for way in ways(len(fits)):
            trees = proposed_by_trees([fits[at].fit for at in way], self.grid, [plain[at].hypothesis for at in way])
            summits += propose(Residuals.join([plain[at] for at in way]), 1, list(trees), PROMISING)
        return list(dict.fromkeys(one.best for one in sorted(summits, key=lambda one: -one.score)))[:MOST_FURTHER]

    def search(
        self, starts: Sequence[Morphed] = (), given: Sequence[Candidate] | None = None
    ) -> tuple[Searched, list[Morphed]]:
        """The result, and the fits that a signal has not pulled if there may be one.

        A large excess pulls the fit, so the scan is then repeated without it. The two share the prior.
        """
        fits = self.fit(starts)
        first = self.look(fits, self.further(fits) if given is None else given)
        if first.scan.z <= SET_ASIDE_FROM:
            return first, fits
        second = self.look(fits := self.fit(fits, [first.place]), [first.scan.best.candidate])
        better = max(first, second, key=lambda one: one.scan.evidence)
        both = np.logaddexp.reduce([[one.scan.evidence, *one.scan.by_channel] for one in (first, second)]) - math.log(2)
        return replace(better, scan=replace(better.scan, evidence=float(both[0]), by_channel=both[1:])), fits
