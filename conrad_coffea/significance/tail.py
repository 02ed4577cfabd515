"""The search of the tail against one choice of nuisance parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.fit import Nuisance, fit
from conrad_coffea.significance.background.morphing import Morphed, fit_morphed
from conrad_coffea.significance.background.nuisances import VARIATIONS
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Place
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate, propose
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.candidates.scan import PROMISING, Scan, scan
from conrad_coffea.significance.candidates.trees import proposed_by_trees
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.grid import Grid
from conrad_coffea.significance.sideband import Sideband

__all__ = ["SET_ASIDE_FROM", "Searched", "TailSearch"]

EVERYWHERE = Outside()
MOST_FURTHER = 4
SET_ASIDE_FROM = 2.0
"""The global significance from which the background is fitted again without the leading candidate's events."""


@dataclass(frozen=True)
class Searched:
    scan: Scan
    fitted: Morphed
    tally: Tally
    """From which the likelihoods of the scan's summits come."""
    place: Place
    """Of the leading candidate."""


@dataclass(frozen=True)
class TailSearch:
    events: Pooled
    sideband: Sideband
    grid: Grid
    extrapolation: Extrapolation | None
    nuisances: list[Nuisance]
    hypothesis: Hypothesis

    @classmethod
    def of(cls, events: Pooled, sideband: Sideband, extrapolation: Extrapolation | None) -> "TailSearch":
        grid = Grid.of(events.x[sideband.fitted.fit.design.starts[sideband.tail.first] :])
        return cls(events, sideband, grid, extrapolation, sideband.constant + sideband.systematics, sideband.tail)

    def without_systematics(self) -> "TailSearch":
        return replace(
            self,
            nuisances=self.sideband.constant,
            hypothesis=replace(self.hypothesis, change=0.0, growth=0.0, migration=0.0),
        )

    def fit(self, start: Morphed, aside: Sequence[Callable[[Pooled], Array]] = ()) -> Morphed:
        used = Outside((*self.sideband.learned, *aside))
        nuisances = self.nuisances
        if aside and any(one.group == VARIATIONS for one in nuisances):
            varied = {one.name: one for one in self.sideband.changes.nuisances(used)}
            nuisances = [varied[one.name] if one.group == VARIATIONS else one for one in nuisances]
        return fit_morphed(self.events, start, used, nuisances, self.hypothesis.stop)

    def look(self, fitted: Morphed, given: Sequence[Candidate] = ()) -> Searched:
        tally = Tally(fitted, self.grid, self.sideband.changes.each, self.extrapolation)
        found = scan(tally, self.hypothesis, given)
        return Searched(
            found, fitted, tally, Place.of(found.best.candidate, self.grid, fitted.fit.design.slicing, self.hypothesis)
        )

    def further(self, fitted: Morphed, kept: Callable[[Pooled], Array] = EVERYWHERE) -> list[Candidate]:
        """What the trees propose, and what shows without the systematics, which can swallow a sparse peak."""
        own, hypothesis = fitted.fit, self.hypothesis
        plain = fit(own.design, own.used, self.sideband.constant, own.slices, own)
        residuals = Residuals.of(plain, self.grid(own.design.events.x), hypothesis, kept(own.design.events))
        summits = propose(residuals, 1, list(proposed_by_trees(own, self.grid, hypothesis.first)), PROMISING)
        return [one.best for one in sorted(summits, key=lambda one: -one.score)[:MOST_FURTHER]]

    def search(self, start: Morphed, given: Sequence[Candidate] | None = None) -> tuple[Searched, Morphed]:
        """The result, and the fit that a signal has not pulled if there may be one.

        A large excess pulls the fit, so the scan is then repeated without it. The two share the prior.
        """
        fitted = self.fit(start)
        first = self.look(fitted, self.further(fitted) if given is None else given)
        if first.scan.z <= SET_ASIDE_FROM:
            return first, fitted
        second = self.look(self.fit(fitted, [first.place]), [first.scan.best.candidate])
        better = max(first, second, key=lambda one: one.scan.evidence)
        evidence = float(np.logaddexp(first.scan.evidence, second.scan.evidence)) - math.log(2)
        return replace(better, scan=replace(better.scan, evidence=evidence)), second.fitted
