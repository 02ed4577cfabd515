"""The checks that stand beside the global significance (method.md, "Checks"). None of them changes it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.background.nuisances import DRIFT, SIMULATION, VARIATIONS
from conrad_coffea.method.excess.findings import SIGNIFICANT, Check, Goodness, Pull, relabelled, selection
from conrad_coffea.method.excess.regions import core_box
from conrad_coffea.method.points import Points
from conrad_coffea.method.scan.scan import Scan, ScanResult

__all__ = [
    "Deviation",
    "closure_check",
    "convergence_checks",
    "goodness",
    "goodness_check",
    "independence_check",
    "largest_deviation",
    "pull_checks",
]

LARGEST_PULL = 4.0
LEFTOVER = 0.5
"""Of `z_global`: what a large signal may leave below the tail cut, or around its approximate shape."""
LARGEST_LATENT_SHIFT = 0.25


@dataclass(frozen=True)
class Deviation:
    """The most significant bump or dip of a scan."""

    z: float
    """Global. It is negative for a dip, and zero if chance usually gives more."""
    place: str

    def describe(self) -> str:
        if not self.z:
            return "chance alone usually gives a larger bump or dip than any there"
        return f"the largest {'bump' if self.z > 0 else 'dip'} has a global {abs(self.z):.1f}σ, at {self.place}"


def largest_deviation(scan: Scan, bumps: ScanResult | None = None) -> Deviation:
    """`bumps` is the scan's result for an excess, if that is known."""
    bumps = bumps or scan.run()
    dips = scan.run(dips=True)
    worst, sign = (bumps, 1) if bumps.z >= dips.z else (dips, -1)
    channel = scan.fits[0].background.channel
    cuts = core_box(channel, worst.best.candidate)
    place = selection({channel.printed_names.get(name, name): ends for name, ends in cuts.items()})
    return Deviation(z=sign * worst.z if worst.z > 0 else 0.0, place=place)


def _is_tolerable(deviation: Deviation, z_global: float) -> bool:
    return abs(deviation.z) <= max(SIGNIFICANT, LEFTOVER * z_global)


def closure_check(fit: BackgroundFit, z_global: float = 0.0) -> Check:
    """The scan with the validation region in place of the tail."""
    channel = fit.background.channel
    binning = fit.background.binning
    # The channels share their slices, so this channel's own validation cut need not be an edge.
    validation_cut = binning.nearest_sideband_edge(channel.cuts.validation_cut)
    validation = range(binning.first_slice_above(validation_cut), binning.first_tail_slice)
    deviation = largest_deviation(Scan([fit], validation))
    variable = channel.printed_names[channel.tail_variable]
    region = f"{validation_cut:g} < {variable} ≤ {channel.cuts.tail_cut:g}"
    if abs(deviation.z) <= SIGNIFICANT:
        message = f"The data agree with the background model in {region}: {deviation.describe()}."
    elif _is_tolerable(deviation, z_global):
        message = f"What is left in {region} is small beside the tail's excess: {deviation.describe()}."
    else:
        causes = "Either the model misses a background, or a large signal reaches below the cut."
        message = f"The data miss the background model in {region}: {deviation.describe()}. {causes}"
    return Check(name="closure", passed=_is_tolerable(deviation, z_global), z=deviation.z, message=message)


def goodness_check(deviation: Deviation, z_global: float) -> Check:
    """From the largest deviation in the tail, outside the reported excesses."""
    outside = " outside the excess" if z_global > SIGNIFICANT else ""
    if _is_tolerable(deviation, z_global):
        message = f"The background describes the tail{outside}: {deviation.describe()}."
    else:
        advice = "Compare data and background there. The cause of this misfit may also fake or hide an excess."
        message = f"The background does not describe the tail{outside}: {deviation.describe()}. {advice}"
    return Check(name="goodness", passed=_is_tolerable(deviation, z_global), z=deviation.z, message=message)


def goodness(fits: Sequence[BackgroundFit]) -> Goodness:
    """The χ² of the feature that fits worst, summed over the channels. Its p-value allows for that choice.

    Each feature's histogram is fitted alone. Its χ² is the first sum of eq. 2 in method.md, without the priors' terms.
    """
    by_feature = np.sum([[histogram.chi_square() for histogram in fit.histograms] for fit in fits], axis=0)
    chi2 = by_feature[:, 0]
    ndof = np.maximum(by_feature[:, 1], 1)
    worst = int(np.argmax((chi2 - ndof) / np.sqrt(ndof)))
    p = min(len(ndof) * float(chdtrc(ndof[worst], chi2[worst])), 1.0)
    return Goodness(chi2=float(chi2[worst]), ndof=int(ndof[worst]), p=p)


def convergence_checks(fit: BackgroundFit) -> list[Check]:
    """It is listed only if it fails."""
    if fit.converged:
        return []
    message = (
        "The fit of the nuisance parameters did not converge, so the background and its errors are not reliable. "
        "The pulls show which feature it could not calibrate. Correct that feature in the control, or leave it out."
    )
    return [Check(name="convergence", passed=False, z=0.0, message=message)]


def _pull_check(name: str, by_subject: Mapping[str, Sequence[Pull]], remedy: str) -> Check:
    """The pulls of one feature or process add in quadrature, as several of its nuisances can share one mismatch."""
    sizes = {subject: math.hypot(*(pull.pull for pull in pulls)) for subject, pulls in by_subject.items()}
    subject = max(sizes, key=sizes.__getitem__)
    worst = max(by_subject[subject], key=lambda pull: abs(pull.pull))
    size = f" ({worst.pull * worst.size:+.1%})" if worst.size else ""
    finding = f'{subject} is pulled by {sizes[subject]:.1f}σ, led by "{worst.name}" with {worst.pull:+.1f}σ{size}'
    passed = sizes[subject] <= LARGEST_PULL
    if passed:
        message = f"The background is within its uncertainties: at most, {finding}."
    else:
        message = f"The background is further off than its uncertainty allows: {finding}. {remedy}"
    return Check(name=name, passed=passed, z=math.copysign(sizes[subject], worst.pull), message=message)


def pull_checks(background: Background, pulls: Sequence[Pull]) -> list[Check]:
    """Whether the data need more of some nuisances than their priors allow. A check without any is left out."""

    labels = background.channel.printed_names

    def by_subject(*groups: str) -> dict[str, list[Pull]]:
        grouped: dict[str, list[Pull]] = {}
        for nuisance, pull in zip(background.nuisances, pulls, strict=True):
            if nuisance.group in groups:
                printed = replace(pull, name=relabelled(pull.name, labels))
                grouped.setdefault(relabelled(nuisance.subject, labels), []).append(printed)
        return grouped

    checks = []
    if drifts := by_subject(DRIFT):
        remedy = "Correct the control, or raise background.drift if such a drift is plausible."
        checks.append(_pull_check("drift", drifts, remedy))
    if simulated := by_subject(SIMULATION, VARIATIONS):
        remedy = "Check the cross sections, the luminosity and the variations."
        checks.append(_pull_check("simulation", simulated, remedy))
    return checks


def independence_check(latents: Points, tail_cut: float, variables: Sequence[str]) -> Check:
    """Whether the control's latents move with M. ABCD needs them not to. `variables` are M and the features."""
    means = []
    variances = []
    for zone in (latents[latents.m > tail_cut], latents[latents.m <= tail_cut]):
        shares = zone.weights / zone.weights.sum()
        z = np.clip(zone.x, -4, 4).astype(float)
        means.append(shares @ z)
        variances.append(shares**2 @ (z - means[-1]) ** 2)
    shifts = means[0] - means[1]
    errors = np.sqrt(variances[0] + variances[1]) + 1e-9
    beyond_the_limit = (np.abs(shifts) - LARGEST_LATENT_SHIFT) / errors

    worst = int(np.argmax(beyond_the_limit))
    shift = f"{shifts[worst]:+.2f} ± {errors[worst]:.2f}"
    finding = f"the latent of {variables[worst + 1]} moves by {shift} from sideband to tail"
    passed = bool(beyond_the_limit[worst] <= SIGNIFICANT)
    if passed:
        message = f"The latents depend little on {variables[0]} in the control: {finding}."
    else:
        message = (
            f"The flow has not learned the control: {finding}. Use the default flow settings, or more control events."
        )
    return Check(name="independence", passed=passed, z=float(shifts[worst] / errors[worst]), message=message)
