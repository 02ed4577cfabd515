"""What an excess means in events, in the features and in plain cuts. All of it comes from its likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.channels import FittedChannels
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.events import join
from conrad_coffea.method.excess.findings import Excess, Interval, Share
from conrad_coffea.method.excess.regions import box_likelihood, region_and_by_m, regions
from conrad_coffea.method.excess.shapes import describe_shape
from conrad_coffea.method.flow.marginals import weighted_quantiles
from conrad_coffea.method.likelihood.fit import TINY, BinnedFit, fit_binned, fit_null, strength_error
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel
from conrad_coffea.method.likelihood.significance import asymptotic_significance, half_event, local_significance
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Bounds, Candidate
from conrad_coffea.method.scan.counter import candidate_bins
from conrad_coffea.method.scan.learned.pooled import thinned_fit
from conrad_coffea.method.scan.likelihood import BIN_COUNT, make_likelihood, signed_z
from conrad_coffea.method.scan.scan import ScanResult

__all__ = ["Core", "FittedCandidate", "SignalShares", "describe"]


CORE_SHARE = 2 / 3


@dataclass(frozen=True, kw_only=True)
class Core:
    """The purest bins of an excess in one channel, which hold two thirds of it."""

    candidate: Candidate
    tail_cut: float
    bins: Array
    background: float
    """The events that the likelihood expects there, besides the excess."""

    def __call__(self, m: Array, x: Array) -> Array:
        return np.isin(self.candidate.bins(m, x, self.tail_cut), self.bins)


@dataclass(frozen=True, kw_only=True)
class SignalShares:
    """The fitted chance that a data event of one channel belongs to one of some excesses. The first one there counts.

    It holds no fit, so that it is small enough to be sent to the workers.
    """

    tail_cut: float
    purities: dict[Candidate, Array]
    """By excess, the share of signal in each of its bins."""

    def __call__(self, m: Array, x: Array) -> Array:
        shares = np.zeros(len(m))
        for candidate, purities in self.purities.items():
            shares = np.where(shares > 0, shares, purities[candidate.bins(m, x, self.tail_cut)])
        return shares


@dataclass(frozen=True, kw_only=True)
class FittedCandidate:
    """One candidate with its likelihood."""

    candidate: Candidate
    channels: tuple[int, ...]
    """The indices of those in which it is tested."""
    bins: Sequence[Bins]
    """For each of these channels."""
    model: BinnedModel

    @classmethod
    def of(cls, bins: Sequence[Bins], channels: tuple[int, ...]) -> "FittedCandidate":
        return cls(candidate=bins[0].candidate, channels=channels, bins=bins, model=make_likelihood([bins]))

    @classmethod
    def best_of(cls, result: ScanResult) -> "FittedCandidate":
        return cls.of(result.best.bins, result.best.channels)

    @property
    def fits(self) -> list[BackgroundFit]:
        """Of its channels."""
        return [bins.fit for bins in self.bins]

    @property
    def background_share(self) -> float:
        """Of the background's events, the share that its likelihood counts."""
        return self.bins[0].background_share

    @cached_property
    def exported(self) -> BinnedModel:
        """With only the control's half of the continuity correction, so that the data stay as they were seen."""
        return replace(self.model, control=self.model.control + half_event(self.model))

    @cached_property
    def fit(self) -> BinnedFit:
        return fit_binned(self.exported, None, fit_null(self.exported).parameters)

    @property
    def events(self) -> float:
        return float(self.fit.parameters[0, STRENGTH])

    @property
    def error(self) -> float:
        return float(strength_error(self.exported, self.fit)[0])

    def in_channel(self, by_bin: Array, channel: int) -> Array:
        """A channel's part of an array by (candidate, bin). It is zero in a channel that the candidate leaves out."""
        if channel not in self.channels:
            return np.zeros(BIN_COUNT)
        return np.asarray(by_bin.reshape(-1, BIN_COUNT)[self.channels.index(channel)])

    @property
    def tail_cut(self) -> float:
        return self.bins[0].fit.background.binning.tail_cut

    def purities(self, channel: int) -> Array:
        """The fitted share of signal in each of this channel's bins."""
        return self.in_channel(self.fit.signal / (self.fit.signal + self.fit.background + TINY), channel)

    def core(self, channel: int) -> Core:
        order = np.argsort(-self.purities(channel), kind="stable")
        signal = self.in_channel(self.fit.signal, channel)[order]
        bins = order[np.cumsum(signal) - signal < CORE_SHARE * signal.sum()]
        background = float(self.in_channel(self.fit.background, channel)[bins].sum())
        return Core(candidate=self.candidate, tail_cut=self.tail_cut, bins=bins, background=background)


def _interval(values: Array, weights: Array) -> Interval:
    """The shortest 68% range. The peak is the middle of its densest quarter, which a long tail does not move."""

    def shortest(quantiles: Array, size: int) -> Array:
        start = int(np.argmin(quantiles[size:] - quantiles[:-size]))
        return quantiles[start : start + size + 1]

    central = shortest(weighted_quantiles(values, weights, np.linspace(0, 1, 201)), 136)
    densest = shortest(shortest(central, 68), 34)
    return Interval(peak=float(np.median(densest)), low=float(central[0]), high=float(central[-1]))


def _location(fitted: FittedChannels, leading: FittedCandidate) -> dict[str, Interval]:
    """Where the data lie, if each event counts with its chance to belong to the excess."""
    parts = []
    for channel in leading.channels:
        data = fitted.samples[channel].data
        signal_shares = SignalShares(tail_cut=leading.tail_cut, purities={leading.candidate: leading.purities(channel)})
        is_kept = fitted.fits[channel].background.is_kept(data.m, data.x)
        shares = signal_shares(data.m, data.x) * is_kept
        parts.append(replace(data, weights=shares)[shares > 0])
    events = join(parts)
    if not len(events):
        return {}
    names = fitted.fits[0].background.channel.variables
    if leading.candidate.is_of_spectrum:
        # Its chances do not depend on the features, which would only show where all data lie.
        return {names[0]: _interval(events.m, events.weights)}
    return {
        name: _interval(values, events.weights) for name, values in zip(names, [events.m, *events.x.T], strict=True)
    }


def _by_channel(
    fits: Sequence[BackgroundFit], leading: FittedCandidate, bounds: Bounds
) -> tuple[dict[str, Share], float]:
    """The candidate in each channel alone, and the chance that separate strengths fit so much better than one."""
    counted_fits = [thinned_fit(fit, leading.background_share) for fit in fits]
    (all_bins,) = candidate_bins(counted_fits, [leading.candidate], fits[0].background.binning.tail_slices)
    alone = [FittedCandidate.of([bins], (index,)) for index, bins in enumerate(all_bins)]
    shares = {}
    for fit, single in zip(fits, alone, strict=True):
        (region,) = regions([bounds], box_likelihood([fit], [bounds]))
        shares[fit.background.channel.name] = Share(
            events=single.events,
            error=single.error,
            z_local=float(signed_z(single.model)[0]),
            observed=region.observed,
            expected=region.expected,
            expected_error=region.expected_error,
        )
    together = make_likelihood([all_bins])
    gain = (
        sum(asymptotic_significance(single.model)[0] ** 2 for single in alone)
        - asymptotic_significance(together)[0] ** 2
    )
    return shares, float(chdtrc(len(fits) - 1, max(gain, 0)))


def describe(fitted: FittedChannels, leading: FittedCandidate, bounds: Bounds) -> Excess:
    """`bounds` are the cuts of its region."""
    features = leading.fits[0].background.channel.features
    shares, agreement = _by_channel(fitted.fits, leading, bounds) if len(fitted.fits) > 1 else ({}, None)
    region, *in_ranges_of_m = region_and_by_m(leading.fits, bounds)
    return Excess(
        events=leading.events,
        error=leading.error,
        z_local=float(local_significance(leading.model)[0]),
        location=_location(fitted, leading),
        features=[features[axis] for axis in leading.candidate.factors],
        region=region,
        z_asymptotic=float(asymptotic_significance(leading.exported)[0]),
        by_m=in_ranges_of_m,
        shape=describe_shape(leading.fits, leading.candidate),
        channels=shares,
        agreement=agreement,
        in_spectrum=leading.candidate.is_of_spectrum,
    )
