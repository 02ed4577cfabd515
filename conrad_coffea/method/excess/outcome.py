"""What the test hands on: the answer of the whole search, and each channel's fitted background and checks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from conrad_coffea.method.background.channels import FittedChannels
from conrad_coffea.method.background.fit import BackgroundFit, fit_background
from conrad_coffea.method.events import join
from conrad_coffea.method.excess.checks import (
    closure_check,
    convergence_checks,
    goodness,
    goodness_check,
    largest_deviation,
    pull_checks,
)
from conrad_coffea.method.excess.controls import controls_checks
from conrad_coffea.method.excess.description import FittedCandidate, SignalShares, describe
from conrad_coffea.method.excess.findings import SIGNIFICANT, Box, Check, Excess, Goodness, Pull, Region, Spectrum
from conrad_coffea.method.excess.n_minus_one import ChannelEvents, Distribution, distributions
from conrad_coffea.method.excess.pulls import correlations, pulls
from conrad_coffea.method.excess.regions import best_box, survey
from conrad_coffea.method.excess.slides import slides
from conrad_coffea.method.excess.spectrum import describe_spectrum, under_the_excess, with_free_spectrum
from conrad_coffea.method.sample import Sample
from conrad_coffea.method.scan.candidate import Bounds
from conrad_coffea.method.scan.learned.pooled import thinned_fit
from conrad_coffea.method.scan.scan import Scan, ScanResult
from conrad_coffea.method.scan.tail import TailScan

__all__ = ["ChannelOutcome", "Outcome", "report", "report_blind"]

LISTED_FROM = 2.0
"""The global significance from which the leading candidate is listed as an excess."""
MOST_EXCESSES = 4


@dataclass(frozen=True, kw_only=True)
class ChannelOutcome:
    fit: BackgroundFit
    """Without the events of any significant excess."""
    sample: Sample
    checks: list[Check]
    nuisances: list[Pull]
    correlations: dict[str, dict[str, float]]
    z_global: float | None = None
    z_stat: float | None = None
    """Those of this channel alone."""

    @property
    def name(self) -> str:
        return self.fit.background.channel.name


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A blind search has only its channels, and the sideband's part of the spectrum."""

    channels: list[ChannelOutcome]
    z_global: float | None = None
    z_stat: float | None = None
    evidence: float = 0.0
    leading: Excess | None = None
    excesses: list[Excess] = field(default_factory=list)
    candidates: list[FittedCandidate] = field(default_factory=list)
    """The leading one, and then those of any further excesses."""
    losses: dict[str, float] = field(default_factory=dict)
    hidden: Region | None = None
    survey: list[Box] = field(default_factory=list)
    goodness: Goodness | None = None
    spectrum: Spectrum | None = None
    n_minus_one: dict[str, Distribution] = field(default_factory=dict)
    """By variable, of the first listed excess."""

    @property
    def checks(self) -> list[Check]:
        return [
            replace(check, message=f"{channel.name}: {check.message}") if len(self.channels) > 1 else check
            for channel in self.channels
            for check in channel.checks
        ]

    def with_significances(self, z_global: Sequence[float], z_stat: Sequence[float]) -> "Outcome":
        """Those of each channel alone."""
        channels = [
            replace(channel, z_global=own_z_global, z_stat=own_z_stat)
            for channel, own_z_global, own_z_stat in zip(self.channels, z_global, z_stat, strict=True)
        ]
        return replace(self, channels=channels)

    def signal_shares(self, channel: int) -> SignalShares:
        """Of the listed excesses."""
        listed = self.candidates[: len(self.excesses)]
        return SignalShares(
            tail_cut=self.channels[channel].fit.background.binning.tail_cut,
            purities={excess.candidate: excess.purities(channel) for excess in listed},
        )


def _with_n_minus_one(outcome: Outcome) -> Outcome:
    """With the first excess's distributions and significances along each variable, if one is listed."""
    region = outcome.excesses[0].region if outcome.excesses else None
    if region is None:
        return outcome
    leading = outcome.candidates[0]
    channels = [
        ChannelEvents(
            background=outcome.channels[index].fit.background,
            sample=outcome.channels[index].sample,
            signal_shares=outcome.signal_shares(index),
        )
        for index in leading.channels
    ]
    data = join([channel.sample.data for channel in channels])
    counted_fits = [thinned_fit(fit, leading.background_share) for fit in leading.fits]
    excess = replace(outcome.excesses[0], slides=slides(counted_fits, leading.candidate, data))
    return replace(
        outcome, leading=excess, excesses=[excess, *outcome.excesses[1:]], n_minus_one=distributions(channels, region)
    )


def _without(fitted: FittedChannels, excess: FittedCandidate) -> FittedChannels:
    """The backgrounds, fitted again without the events in this excess."""
    if excess.candidate.is_of_spectrum:
        return replace(fitted, fits=list(map(with_free_spectrum, fitted.fits)))
    fits = list(fitted.fits)
    for index in excess.channels:
        background = fits[index].background
        fits[index] = fit_background(background.without([*background.masked, excess.candidate]))
    return replace(fitted, fits=fits)


def _channel_outcome(
    fitted: FittedChannels, index: int, checks: Sequence[Check], leading: FittedCandidate | None
) -> ChannelOutcome:
    fit = fitted.fits[index]
    nuisances = pulls(fit, index, leading)
    return ChannelOutcome(
        fit=fit,
        sample=fitted.samples[index],
        checks=[*checks, *pull_checks(fit.background, nuisances), *convergence_checks(fit)],
        nuisances=nuisances,
        correlations=correlations(fit),
    )


def report_blind(fitted: FittedChannels) -> Outcome:
    channels = [
        _channel_outcome(fitted, index, [closure_check(fit), *controls_checks(fit, None)], None)
        for index, fit in enumerate(fitted.fits)
    ]
    return Outcome(channels=channels, spectrum=describe_spectrum(Scan.of_tail(fitted.fits)))


def report(
    fitted: FittedChannels,
    z_global: float,
    leading: FittedCandidate,
    bounds: Bounds,
    scan: TailScan,
    result: ScanResult | None,
) -> Outcome:
    """Describe the leading candidate with its region's `bounds`, list any further excesses, and make the checks.

    `scan` is that of the `fitted` backgrounds. Without its `result`, no further excess is listed.
    """
    boxes = survey(fitted.fits, list(leading.candidate.factors))
    spectrum = describe_spectrum(scan)
    candidates = [leading]
    excesses = [describe(fitted, leading, bounds)]
    lists_further = result is not None

    # A significant excess must not pull the background up, and a fluctuation must not be taken out of it.
    is_significant = z_global > SIGNIFICANT
    while is_significant:
        fitted = _without(fitted, candidates[-1])
        scan = TailScan(fitted, scan.learned)
        result = scan.run()
        is_significant = lists_further and result.z > SIGNIFICANT and len(excesses) < MOST_EXCESSES
        if is_significant:
            further = FittedCandidate.best_of(result)
            candidates.append(further)
            excesses.append(describe(fitted, further, best_box(further.fits, further.candidate)))

    is_listed = z_global > LISTED_FROM
    channels = []
    for index, fit in enumerate(fitted.fits):
        alone = Scan.of_tail([fit])
        deviation = largest_deviation(scan, result) if len(fitted.fits) == 1 else largest_deviation(alone)
        checks = [
            closure_check(fit, z_global),
            goodness_check(deviation, z_global),
            *controls_checks(fit, leading.candidate if z_global > SIGNIFICANT else None),
        ]
        channel = _channel_outcome(fitted, index, checks, leading)
        channels.append(replace(channel, fit=under_the_excess(fit, index, candidates if is_listed else [])))
    outcome = Outcome(
        channels=channels,
        z_global=z_global,
        leading=excesses[0],
        excesses=excesses if is_listed else [],
        candidates=candidates,
        survey=boxes,
        goodness=goodness(fitted.fits),
        spectrum=spectrum,
    )
    return _with_n_minus_one(outcome)
