"""The checks that stand beside the global significance. One fails only where the background model is in doubt."""

from collections.abc import Sequence

import numpy as np

from conrad_coffea.significance.events import CONTROL, Pooled
from conrad_coffea.significance.findings import Check, Pull
from conrad_coffea.significance.slicing import Cuts

__all__ = ["SIGNIFICANT", "closure_check", "independence_check", "pull_check"]

SIGNIFICANT = 3.0
"""The global significance from which a deviation is called one."""
LARGEST_PULL = 4.0
LEAKAGE = 0.25
"""Of the tail's significance: what a large signal may leave below the cut, in shapes that its bumps do not have."""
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


def closure_check(z: float, region: str, z_global: float) -> Check:
    """From the global significance of what is left in the validation region, which is negative for a deficit."""
    if abs(z) > max(SIGNIFICANT, LEAKAGE * z_global):
        causes = "Either the model misses a background, or a large signal reaches below the cut."
        return Check("closure", False, z, f"The data miss the background model by {z:+.1f}σ in {region}. {causes}")
    if abs(z) > SIGNIFICANT:
        return Check("closure", True, z, f"The {z:+.1f}σ left in {region} are a small part of the tail's excess.")
    return Check("closure", True, z, f"The data agree with the background model in {region} ({z:+.1f}σ).")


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
