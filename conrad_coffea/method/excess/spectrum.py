"""What is reported of the spectrum of M, whether or not it is tested (method.md, "The spectrum of M")."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.excess.findings import Departure, Spectrum, SpectrumSlice
from conrad_coffea.method.excess.regions import core_box
from conrad_coffea.method.scan.scan import Scan
from conrad_coffea.method.scan.spectrum import SpectrumBins, SpectrumCounts

__all__ = ["describe_spectrum", "under_the_excess", "with_free_spectrum"]


def _variances(counts: SpectrumCounts, fit: BackgroundFit) -> Array:
    """By slice, that of the predicted events from the line, the transfer factor and the fit's parameters."""
    trend = counts.trend
    settings = fit.background.channel.settings
    is_predicted = np.arange(len(trend.control)) >= trend.fitted_slices
    of_transfer = (settings.spectrum or 0.0) * is_predicted * trend.control
    of_extrapolation = settings.learned * trend.extrapolation() * trend.control
    of_parameters = np.sum((trend.effects @ fit.posterior.covariance) * trend.effects, axis=1)
    return np.asarray(np.sum(trend.line_errors() ** 2, axis=1) + of_transfer**2 + of_extrapolation**2 + of_parameters)


def _slices(scan: Scan) -> list[SpectrumSlice]:
    """Of all channels together. Their systematic errors add linearly, as the largest are common to them."""
    by_channel = [scan.spectrum_counts(index) for index in range(len(scan.fits))]
    observed = sum(counts.trend.sums.data for counts in by_channel)
    control = sum(counts.trend.unscaled_control for counts in by_channel)
    simulation = sum(counts.trend.simulation for counts in by_channel)
    expected = sum(counts.trend.control + counts.trend.simulation for counts in by_channel)
    squares = sum(counts.yields.squares.sum(axis=1) for counts in by_channel)
    systematic = sum(np.sqrt(_variances(counts, fit)) for counts, fit in zip(by_channel, scan.fits, strict=True))

    background = scan.fits[0].background
    ends = list(pairwise([None, *background.binning.slice_edges.tolist(), None]))
    shown = background.binning.first_tail_slice if background.channel.cuts.blind else len(ends)
    table = np.column_stack([observed, control, simulation, expected, np.sqrt(squares), systematic]).tolist()
    return [
        SpectrumSlice(
            low=low,
            high=high,
            observed=round(observed),
            control=control,
            simulation=simulation,
            expected=expected,
            statistical_error=statistical_error,
            systematic_error=systematic_error,
        )
        for (low, high), (observed, control, simulation, expected, statistical_error, systematic_error) in zip(
            ends[:shown], table, strict=False
        )
    ]


def _largest_departure(scan: Scan) -> Departure:
    bumps = scan.run_spectrum()
    dips = scan.run_spectrum(dips=True)
    largest, sign = (bumps, 1) if bumps.z >= dips.z else (dips, -1)
    channels = [scan.fits[index].background.channel for index in largest.best.channels]
    low, high = core_box(channels[0], largest.best.candidate)[channels[0].tail_variable]
    is_one_of_several = len(channels) < len(scan.fits)
    return Departure(
        z=sign * largest.z if largest.z > 0 else 0.0,
        low=low,
        high=high,
        channel=channels[0].name if is_one_of_several else None,
    )


def describe_spectrum(scan: Scan) -> Spectrum:
    """`scan` is that of the tail, before any excess is left out."""
    channel = scan.fits[0].background.channel
    return Spectrum(
        variable=channel.tail_variable,
        uncertainty=channel.settings.spectrum,
        slices=_slices(scan),
        error_scale=max(scan.spectrum_counts(index).trend.error_scale for index in range(len(scan.fits))),
        departure=None if channel.cuts.blind else _largest_departure(scan),
    )


def with_free_spectrum(fit: BackgroundFit) -> BackgroundFit:
    """This takes an excess in the spectrum out of any further search, and leaves its events' features in it."""
    channel = fit.background.channel
    freed = replace(channel, settings=channel.settings.model_copy(update={"spectrum": None}))
    return replace(fit, background=replace(fit.background, channel=freed))


def under_the_excess(fit: BackgroundFit, channel: int, excesses: Sequence[FittedCandidate]) -> BackgroundFit:
    """For the plots, ABCD and the columns: where the spectrum has an excess, the control does not fill the data.

    It follows the trend in the excess's window, and has as many events there as the excess's likelihood gives it.
    """
    for excess in excesses:
        bins = dict(zip(excess.channels, excess.bins, strict=True)).get(channel)
        if isinstance(bins, SpectrumBins):
            trend = bins.counts.trend
            in_window = excess.candidate.profile.between(fit.background.binning.slice_edges) > 0
            fitted_background = excess.in_channel(excess.fit.background, channel)[-1]
            control = trend.control[in_window].sum()
            factor = max(fitted_background - trend.simulation[in_window].sum(), 0) / control if control > 0 else np.nan
            held = trend.held(np.where(in_window, factor, np.nan))
            fit = replace(fit, background=replace(fit.background, held_transfer=held))
    return fit
