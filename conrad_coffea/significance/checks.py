"""The global significance from the steps' tables, and the checks that stand beside it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.interaction import Counts, interaction
from conrad_coffea.stats.abcd import Estimate, Regions, kappa

__all__ = [
    "EXCESS",
    "Check",
    "StepTables",
    "closure_check",
    "combine",
    "drift_check",
    "independence_check",
    "non_closure",
    "unexplained",
]

EXCESS = 3.0
"""The significance from which a deviation is called one."""
KAPPA_TOLERANCE = 1.25
DRIFT_SURVIVAL = 2.0


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    z: float
    message: str


@dataclass(frozen=True)
class StepTables:
    """The events of the tested steps by (step, slice of M, score bin)."""

    data: Array
    control: Array
    variances: Array
    patterns: Array
    """The shape of the excess that each step tests, by (step, score bin)."""
    profiles: Array
    """Its size by (step, slice)."""
    zones: Array
    """Of each slice: 0 in the lower sideband, 1 in the validation region and 2 in the tail."""
    centres: Array
    """The mean M of each slice."""

    def _steps(self) -> Iterator[tuple[Counts, Array, Array]]:
        counts = map(Counts, self.data, self.control, self.variances)
        return zip(counts, self.patterns, self.profiles, strict=True)

    def excess(self, zone: int) -> Array:
        """Each step's significance in one zone, against all zones below it."""
        rows = np.array([self.zones < zone, self.zones == zone], dtype=float)
        return np.array(
            [
                interaction(Counts(rows @ n.data, rows @ n.control, rows @ n.variances), np.outer([0, 1], pattern))
                for n, pattern, _ in self._steps()
            ]
        )

    def beyond_drift(self) -> Array:
        """Each step's significance when data and control may also drift apart linearly in M.

        A score bin must mean the same z in every slice, so these tables have to be filled with drawn ranks.
        """
        drift = self.centres - self.centres.mean()
        return np.array(
            [
                interaction(counts, np.outer(profile, pattern), free=np.outer(drift, pattern))
                for counts, pattern, profile in self._steps()
            ]
        )


def combine(significances: Array) -> float:
    """Unit normal, if each step is so given the ones before, and their number was fixed before the first."""
    return float(significances.sum() / math.sqrt(len(significances)))


def non_closure(data: Regions, control: Regions) -> Estimate | None:
    """Observed over predicted minus one, for yields in which the validation region stands in for the tail."""
    observed, expected = kappa(data), kappa(control)
    if not (observed and expected and observed.value and expected.value):
        return None
    ratio = observed.value / expected.value
    return Estimate(ratio - 1, ratio * math.hypot(observed.error / observed.value, expected.error / expected.value))


def unexplained(found: Estimate) -> float:
    """The size of a non-closure after two standard errors are taken from it in quadrature, on a log scale."""
    log_ratio, error = math.log1p(found.value), found.error / (1 + found.value)
    return math.expm1(math.sqrt(max(log_ratio**2 - (2 * error) ** 2, 0)))


def independence_check(kappas: dict[float, Estimate | None], variable: str) -> Check:
    """κ corrects a mild dependence of the score on M. A strong one means that the flow has failed."""
    known = {fpr: estimate for fpr, estimate in kappas.items() if estimate}
    if not known:
        return Check(
            "independence", False, 0.0, "κ cannot be measured. Use looser working points or more control events."
        )

    def beyond(fpr: float) -> float:
        value, error = known[fpr].value, known[fpr].error
        # A low count has a small error of its own, so it is judged by the error that the tolerated κ would have.
        expected_error = math.sqrt((error**2 / value if value else error) / KAPPA_TOLERANCE)
        return max((value - KAPPA_TOLERANCE) / error, (1 / KAPPA_TOLERANCE - value) / expected_error)

    fpr = max(known, key=beyond)
    worst = known[fpr]
    found = f"κ = {worst.value:.2f} ± {worst.error:.2f} at FPR {fpr:g}"
    z = (worst.value - 1) / worst.error
    if beyond(fpr) > EXCESS:
        advice = "Train the flow longer, or on more events."
        return Check("independence", False, z, f"The score depends on {variable} in the control: {found}. {advice}")
    return Check("independence", True, z, f"The score depends little on {variable} in the control: {found}.")


def closure_check(z: float, region: str) -> Check:
    if abs(z) > EXCESS:
        causes = "Either the control does not model the background, or a large signal reaches below the cut."
        return Check("closure", False, z, f"The data miss the prediction by {z:+.1f}σ in {region}. {causes}")
    return Check("closure", True, z, f"The data agree with the prediction in {region} ({z:+.1f}σ).")


def drift_check(z_global: float, z: float, variable: str) -> Check:
    drift = f"a difference between control and background that grows linearly with {variable}"
    if z_global <= EXCESS:
        return Check("drift", True, z, "There is no excess to explain.")
    if z < DRIFT_SURVIVAL:
        return Check("drift", False, z, f"The excess cannot be told from {drift}: allowing for one leaves {z:.1f}σ.")
    return Check("drift", True, z, f"The excess keeps {z:.1f}σ when {drift} is allowed for.")
