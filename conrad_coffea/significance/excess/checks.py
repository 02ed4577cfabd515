"""The checks that stand beside the global significance. One fails only where the background model is in doubt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Place
from conrad_coffea.significance.candidates.scan import PROMISING, Scan, scan
from conrad_coffea.significance.events import CONTROL, Pooled
from conrad_coffea.significance.excess.findings import SIGNIFICANT, Check, Pull
from conrad_coffea.significance.sideband import Sideband
from conrad_coffea.significance.slicing import LOWER, VALIDATION, Cuts

__all__ = ["SIGNIFICANT", "Closure", "independence_check", "largest", "pull_check", "signed"]

LARGEST_PULL = 4.0
LEAKAGE = 0.25
"""Of the tail's excess: what a large signal may leave below the cut."""
OVERWHELMING = 10.0
"""The ratio of data to background from which the control has too few events to compare two such ratios."""
LARGEST_LATENT_SHIFT = 0.25


def independence_check(events: Pooled, cuts: Cuts, names: Sequence[str]) -> Check:
    """The test needs no perfect flow. But where the latents move with M, the sideband says little about the tail."""
    control, means, variances = events.source == CONTROL, [], []
    for rows in (control & (events.m > cuts.tail_cut), control & (events.m <= cuts.tail_cut)):
        shares, z = events.weights[rows] / events.weights[rows].sum(), np.clip(events.z[rows], -4, 4)
        means.append(np.array([shares @ values for values in z.T]))
        variances.append(
            np.array([shares**2 @ (values - mean) ** 2 for values, mean in zip(z.T, means[-1], strict=True)])
        )
    shifts, errors = means[0] - means[1], np.sqrt(variances[0] + variances[1]) + 1e-9
    beyond = (np.abs(shifts) - LARGEST_LATENT_SHIFT) / errors
    worst = int(np.argmax(beyond))
    found = (
        f"the latent of {names[worst + 1]} moves by {shifts[worst]:+.2f} ± {errors[worst]:.2f} from sideband to tail"
    )
    z_worst = float(shifts[worst] / errors[worst])
    if beyond[worst] > SIGNIFICANT:
        advice = "Use the default flow settings, or more control events."
        return Check("independence", False, z_worst, f"The flow has not learned the control: {found}. {advice}")
    return Check("independence", True, z_worst, f"The latents depend little on {names[0]} in the control: {found}.")


def signed(found: Scan) -> float:
    return math.copysign(found.z, found.best.candidate.sign) if found.z > 0 else 0.0


def largest(z: float) -> str:
    """A `signed` significance in words."""
    if not z:
        return "chance alone usually gives a larger bump or dip than any there"
    return f"the largest {'bump' if z > 0 else 'dip'} has a global {abs(z):.1f}σ"


@dataclass(frozen=True)
class Closure:
    """The scan with the validation region in place of the tail, for bumps and dips, before any prior is widened."""

    sideband: Sideband
    z: float
    """Negative for a dip."""

    @classmethod
    def of(cls, sideband: Sideband, kept: Outside | None = None) -> "Closure":
        tally = Tally(sideband.fitted, sideband.grid, sideband.validation, sideband.changes.each, kept=kept)
        return cls(sideband, signed(scan([tally], floor=PROMISING)))

    def _leaks(self, place: Place, heights: Array) -> bool:
        """Whether the validation region shows far less of this excess than the tail does."""
        design = self.sideband.fitted.fit.design
        zones = design.slicing.zones[design.slices]
        ratios = [
            (heights[rows] @ design.is_data[rows] + 1) / (heights[rows] @ (design.sizes * ~design.is_data)[rows] + 1)
            for rows in (zones == LOWER, zones == VALIDATION, place.pattern.steps(design.events.m) > 0.3)
        ]
        return bool(ratios[1] - ratios[0] < LEAKAGE * (ratios[2] - ratios[0]) or ratios[2] > OVERWHELMING)

    def check(self, names: Sequence[str], excesses: Sequence[Place] = (), z_global: float = 0.0) -> Check:
        design, z = self.sideband.fitted.fit.design, self.z
        region = f"{design.slicing.cuts.validation_cut:g} < {names[0]} ≤ {design.slicing.cuts.tail_cut:g}"
        if abs(z) <= SIGNIFICANT:
            return Check("closure", True, z, f"The data agree with the background model in {region}: {largest(z)}.")
        whole = [replace(place.pattern, m_edges=np.empty(0), profile=np.ones(1)) for place in excesses]
        leaking = [one for place, one in zip(excesses, whole, strict=True) if self._leaks(place, one(design.events))]
        rest = Closure.of(self.sideband, Outside(leaking)).z if leaking else z
        if abs(rest) <= max(SIGNIFICANT, LEAKAGE * z_global * bool(leaking)):
            return Check("closure", True, z, f"The {z:+.1f}σ left in {region} are a small part of the tail's excess.")
        causes = "Either the model misses a background, or a large signal reaches below the cut."
        return Check("closure", False, z, f"The data miss the background model by {z:+.1f}σ in {region}. {causes}")


def pull_check(name: str, pulls: Sequence[Pull], remedy: str) -> list[Check]:
    """Whether the data need more of some nuisances than their priors allow. Without any, there is no check."""
    if not pulls:
        return []
    worst = max(pulls, key=lambda pull: abs(pull.pull))
    size = f" ({worst.pull * worst.size:+.1%})" if worst.size else ""
    found = f'"{worst.name}" is pulled by {worst.pull:+.1f}σ{size}'
    if abs(worst.pull) > LARGEST_PULL:
        return [
            Check(
                name, False, worst.pull, f"The background is further off than its uncertainty allows: {found}. {remedy}"
            )
        ]
    return [Check(name, True, worst.pull, f"The background is within its uncertainties: at most, {found}.")]
