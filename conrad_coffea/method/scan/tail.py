"""The scan of the tail, in all families of shapes: bumps in the features, learned ridges, and bumps in components."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conrad_coffea.method.background.channels import FittedChannels
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.events import join
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.components import find_components
from conrad_coffea.method.scan.counter import CandidateCounter
from conrad_coffea.method.scan.learned.planes import learn_ridges, with_onwards
from conrad_coffea.method.scan.learned.pooled import Pooled, background_share, pool
from conrad_coffea.method.scan.learned.proposals import propose
from conrad_coffea.method.scan.learned.ridges import Ridges
from conrad_coffea.method.scan.scan import Channels, Scan, Tested, evaluate

__all__ = ["Learned", "TailScan"]

RIDGES_SHARE = 0.1
COMPONENTS_SHARE = 0.2
"""Of the prior, where there are any. The bumps in the features have the rest."""


@dataclass(frozen=True, kw_only=True)
class Learned:
    """All that was learned from the events. The learning is not told which events of the tail are data."""

    ridges: Sequence[Ridges]
    background_share: float
    """Of the events that were pooled to learn the ridges."""
    components: tuple[DerivedAxis, ...]

    @classmethod
    def of(cls, fitted: FittedChannels) -> "Learned":
        tail_cut = fitted.fits[0].background.binning.tail_cut
        share = background_share(fitted.joint_samples, tail_cut)
        pooled = pool(fitted.fits, fitted.joint_samples, share)
        control_m = np.concatenate([sample.control.m for sample in fitted.joint_samples])
        ridges = learn_ridges(pooled.m, pooled.x, tail_cut, control_m[control_m <= tail_cut])
        return cls(ridges=ridges, background_share=share, components=find_components(fitted))


class TailScan(Scan):
    """A dip is only sought with the bumps in the features."""

    def __init__(self, fitted: FittedChannels, learned: Learned | None = None) -> None:
        """`learned` is from an earlier scan of the same events."""
        searched = fitted.fits[0].background.binning.tail_slices
        super().__init__(fitted.fits, searched)
        self.samples = fitted.joint_samples
        self.learned = learned or Learned.of(fitted)
        self._in_components = Scan(fitted.fits, searched, self.learned.components)
        self._on_ridges: dict[Channels, dict[Candidate, float]] = {}
        self._ridge_counter = CandidateCounter(fitted.fits, searched, self.learned.background_share)

    @cached_property
    def _pooled(self) -> Pooled:
        return pool(self.fits, self.samples, self.learned.background_share)

    def _with_onwards(self, shape: Ridges) -> Ridges:
        """In the sideband it follows the data alone. That can only make more of an excess look like background."""
        data = join([sample.data for sample in self.samples])
        sideband = data[data.m <= self.family.binning.tail_cut]
        return with_onwards(shape, np.append(sideband.m, self._pooled.m), np.vstack([sideband.x, self._pooled.x]))

    def _propose_ridges(self, channels: Channels) -> dict[Candidate, float]:
        """With each candidate's log prior."""
        proposals = propose(self.family, self.learned.ridges, self._pooled.in_channels(channels))
        shapes = {shape: self._with_onwards(shape) for shape in {proposal.shape for proposal in proposals}}
        return {
            replace(proposal, shape=shapes[proposal.shape]).candidate(self.family): proposal.log_prior
            for proposal in proposals
        }

    def search_ridges(self, channels: Channels, enabled: Collection[str]) -> list[Tested]:
        """The terms are those within the learned shapes' share of the prior."""
        if channels not in self._on_ridges:
            self._on_ridges[channels] = self._propose_ridges(channels)
        return evaluate(self._ridge_counter, self._on_ridges[channels], channels, enabled)

    def search(self, channels: Channels, enabled: Collection[str], dips: bool) -> list[Tested]:
        in_features = super().search(channels, enabled, dips)
        if dips:
            return in_features
        others = []
        if self.learned.ridges:
            others.append((RIDGES_SHARE, self.search_ridges(channels, enabled)))
        if self.learned.components:
            others.append((COMPONENTS_SHARE, self._in_components.search(channels, enabled, dips)))
        families = [(1 - sum(share for share, _ in others), in_features), *others]
        return [
            replace(entry, log_term=entry.log_term + math.log(share)) for share, tested in families for entry in tested
        ]
