"""The test behind `z_global`, from pooled events to all that is reported."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.significance import checks, impacts
from conrad_coffea.significance.building import Prefit, build_background
from conrad_coffea.significance.coverage import coverage_check
from conrad_coffea.significance.events import CONTROL, Pooled, Variation
from conrad_coffea.significance.excess import core_of, describe_excesses, fit_excess, locate
from conrad_coffea.significance.findings import Check, Excess, Interval, Pull
from conrad_coffea.significance.fit import Fit, fit
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.nuisances import DRIFT, EXCESS, SIMULATION, VARIATIONS
from conrad_coffea.significance.reference import Reference
from conrad_coffea.significance.scan import Scan, above, scan
from conrad_coffea.significance.scores import Shift
from conrad_coffea.significance.slicing import TAIL, VALIDATION, Cuts

__all__ = ["GlobalTest", "Outcome"]

DESCRIBED_FROM = 2.0
"""The global significance from which the excess is fitted and described."""


@dataclass(frozen=True)
class Outcome:
    background: BackgroundModel
    checks: list[Check]
    nuisances: list[Pull]
    learned: list[dict[str, Interval]]
    """Where each learned component lies."""
    scan: Scan | None = None
    """None for a blind search."""
    z_stat: float | None = None
    losses: dict[str, float] = field(default_factory=dict)
    excesses: list[Excess] = field(default_factory=list)
    excess_from: float | None = None
    """Events above this fitted log(data / background) make up the core of the excess."""


@dataclass(frozen=True)
class GlobalTest:
    settings: BackgroundSettings
    reference: Reference
    cuts: Cuts
    tail_variable: str
    events: Pooled
    variations: tuple[Variation, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.tail_variable, *self.reference.features

    def _background(self) -> Prefit:
        return build_background(self.settings, self.reference, self.events, self.cuts, self.variations)

    @staticmethod
    def _search(background: Prefit, systematics: bool) -> tuple[Fit, list[Shift], Scan]:
        nuisances = background.free + (background.systematics if systematics else [])
        null = fit(background.design, nuisances, len(background.design.slicing), background.sideband)
        shifts = background.shifts(null) if systematics else []
        return null, shifts, scan(null, above(null, TAIL), shifts=shifts)

    def scan(self) -> Scan:
        """The global significance alone."""
        with threadpool_limits(1, "blas"):
            return self._search(self._background(), systematics=True)[-1]

    def run(self) -> Outcome:
        # The number of threads would change how sums are rounded.
        with threadpool_limits(1, "blas"):
            background = self._background()
            if not self.cuts.blind:
                return self._unblinded(background)
            nuisances, sideband = background.free + background.systematics, background.sideband
            found = fit(background.design, nuisances, sideband.slices, sideband)
            return self._checked(background, found, found, {}, 0.0)

    def _unblinded(self, background: Prefit) -> Outcome:
        exact = self._search(background, systematics=False)[-1]
        null, shifts, found = self._search(background, systematics=True)
        losses = impacts.losses(null, exact.best, shifts) if exact.best else {}
        del shifts  # They hold several numbers for each event.
        correlations = impacts.correlations(null, found.best) if found.best else {}
        with_excess, local = fit_excess(background, null, found) if found.z > DESCRIBED_FROM else (null, [])
        # A significant excess must not pull the background up, and a fluctuation must not be taken out of it.
        outcome = self._checked(
            background, with_excess if found.z > checks.SIGNIFICANT else null, with_excess, correlations, found.z
        )
        if found.z <= checks.SIGNIFICANT:
            outcome.checks.extend(coverage_check(background, self.names))
        excesses = describe_excesses(with_excess, local, self.names)
        core = core_of(with_excess, len(local)) if excesses else None
        return replace(outcome, scan=found, z_stat=exact.z, losses=losses, excesses=excesses, excess_from=core)

    def _closure(self, background: Prefit, found: Fit, z_global: float) -> Check:
        """The same scan in the validation region. The tail's excess is free there: a signal reaches below the cut."""
        nuisances = background.free + background.systematics + [one for one in found.nuisances if one.group == EXCESS]
        below = fit(background.design, nuisances, background.sideband.slices, found)
        left = scan(below, replace(above(below, VALIDATION), deficits=True), shifts=background.shifts(below))
        z = math.copysign(left.z, left.best.bump.height) if left.best and left.z > 0 else 0.0
        region = f"{self.cuts.validation_cut:g} < {self.tail_variable} ≤ {self.cuts.tail_cut:g}"
        return checks.closure_check(z, region, z_global)

    def _checked(
        self, background: Prefit, found: Fit, with_excess: Fit, impact: dict[str, float], z_global: float
    ) -> Outcome:
        pulls = impacts.pulls(found, impact)
        made = [
            checks.independence_check(self.events, self.cuts, self.names),
            self._closure(background, found, z_global),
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
        model = BackgroundModel.of(self.reference, found, with_excess, background.learned)
        return Outcome(model, made, pulls, self._learned(background))

    def _learned(self, background: Prefit) -> list[dict[str, Interval]]:
        if not background.learned:
            return []
        events = self.events[(self.events.source == CONTROL) & (self.events.m <= self.cuts.tail_cut)]
        bumps = background.design.basis.bumps[: background.learned]
        return [locate(events, events.weights * np.abs(np.expm1(bump.log_ratio(events))), self.names) for bump in bumps]
