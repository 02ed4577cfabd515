"""The test behind `z_global`, from pooled events to all that is reported."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.background.nuisances import DRIFT, LEARNED, SIMULATION, VARIATIONS
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.candidates.places import Outside
from conrad_coffea.significance.candidates.scan import Scan
from conrad_coffea.significance.events import DATA, Pooled, Variation
from conrad_coffea.significance.excess import checks, impacts
from conrad_coffea.significance.excess.description import Described, describe_excesses, locate, region_of
from conrad_coffea.significance.excess.findings import Check, Excess, Interval, Pull, Region
from conrad_coffea.significance.excess.learned import Learned, fit_learned
from conrad_coffea.significance.excess.strays import reach_of_background
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.sideband import Sideband, learn_sideband
from conrad_coffea.significance.slicing import Cuts
from conrad_coffea.significance.tail import SET_ASIDE_FROM, TailSearch

__all__ = ["GlobalTest", "Outcome"]

HIDDEN_FROM = 5.0
"""The `z_stat` from which an excess that the systematics take is described all the same."""
CORE = 2 / 3
"""Of the excess."""


@dataclass(frozen=True)
class Outcome:
    background: BackgroundModel
    checks: list[Check]
    nuisances: list[Pull]
    learned: list[dict[str, Interval]]
    """Where each learned component lies."""
    reach: Array
    """Of the background, by (M and features, low or high end)."""
    scan: Scan | None = None
    """None for a blind search."""
    z_stat: float | None = None
    losses: dict[str, float] = field(default_factory=dict)
    hidden: Region | None = None
    excess_from: float | None = None
    """Events above this fitted log(data / background) make up the core of the excess."""

    @property
    def excesses(self) -> list[Excess]:
        return [one.excess for one in self.background.excesses]


@dataclass(frozen=True)
class GlobalTest:
    settings: BackgroundSettings
    reference: Reference
    cuts: Cuts
    tail_variable: str
    events: Pooled
    variations: tuple[Variation, ...] = ()
    extrapolation: Extrapolation | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.tail_variable, *self.reference.features

    def _sideband(self) -> Sideband:
        return learn_sideband(self.settings, self.reference, self.events, self.cuts, self.variations)

    def scan(self) -> Scan:
        """The global significance alone."""
        with threadpool_limits(1, "blas"):
            sideband = self._sideband()
            return TailSearch.of(self.events, sideband, self.extrapolation).search(sideband.fitted)[0].scan

    def run(self) -> Outcome:
        # The number of threads would change how sums are rounded.
        with threadpool_limits(1, "blas"):
            sideband = self._sideband()
            closure = checks.Closure.of(sideband)
            if self.cuts.blind:
                return self._outcome(sideband, sideband.fitted, closure.check(self.names), [], {})
            return self._unblinded(sideband, closure)

    def _unblinded(self, sideband: Sideband, closure: checks.Closure) -> Outcome:
        search = TailSearch.of(self.events, sideband, self.extrapolation)
        found, fitted = search.search(sideband.fitted)
        z, correlations, described = found.scan.z, impacts.correlations(search, found), list[Described]()
        if z > SET_ASIDE_FROM:
            described, fitted = describe_excesses(search, found, fitted, self.names)
        significant = [one.lump.place for one in described if z > checks.SIGNIFICANT]
        # A significant excess must not pull the background up, and a fluctuation must not be taken out of it.
        fitted = search.fit(fitted) if described and not significant else fitted
        outcome = self._outcome(
            sideband, fitted, closure.check(self.names, significant, z), described, correlations, Outside(significant)
        )
        scan, exactly = found.scan, search.without_systematics()
        del found
        exact, _ = exactly.search(fitted, [scan.best.candidate])
        if exact.scan.z >= HIDDEN_FROM > z:
            outcome = replace(outcome, hidden=region_of(exact.tally, exactly.hypothesis, exact.place, self.names))
        core = self._core(outcome.background) if described else None
        return replace(outcome, scan=scan, z_stat=exact.scan.z, losses=impacts.losses(search, exact), excess_from=core)

    def _core(self, model: BackgroundModel) -> float:
        ratios = np.sort(
            model.log_excess(self.events[(self.events.source == DATA) & (self.events.m > self.cuts.tail_cut)])
        )
        below = np.cumsum(-np.expm1(-ratios))
        return float(ratios[np.searchsorted(below, (1 - CORE) * below[-1])]) * (1 - 1e-5)

    def _located(self, learned: Learned) -> dict[str, Interval]:
        """A bump is the data's, and a dip the background's."""
        own = (self.events.source == DATA) == (learned.lump.sign > 0)
        events = self.events[own & (self.events.m <= self.cuts.tail_cut)]
        return locate(events, np.abs(events.weights) * learned.lump.share(events), self.names)

    def _outcome(
        self,
        sideband: Sideband,
        fitted: Morphed,
        closure: Check,
        described: Sequence[Described],
        impact: dict[str, float],
        aside: Outside | None = None,
    ) -> Outcome:
        learned, pulls = (
            fit_learned(sideband, fitted.fit, aside or Outside()),
            impacts.pulls(fitted.fit.posterior, impact),
        )
        size = self.settings.learned
        pulls += [
            Pull(f"learned component {at}", LEARNED, one.pull, one.error, size, None)
            for at, one in enumerate(learned, 1)
            if size
        ]
        made = [
            checks.independence_check(self.events, self.cuts, self.names),
            closure,
            *checks.pull_check(
                "drift",
                [pull for pull in pulls if pull.group == DRIFT],
                "Correct the control, or raise background.drift if such a drift is plausible.",
            ),
            *checks.pull_check(
                "simulation",
                [pull for pull in pulls if pull.group in (SIMULATION, VARIATIONS)],
                "Check the cross sections, the luminosity and the variations.",
            ),
        ]
        model = BackgroundModel.of(fitted.fit, self.events, learned, described)
        return Outcome(model, made, pulls, list(map(self._located, learned)), reach_of_background(self.events))
