"""A simulated signal in the bins that suit it best (method.md, "Limits").

They are chosen without the data's counts in the tail. A choice that saw those would favour bins in which a signal has
fluctuated down, and exclude it too often.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.yields import larger_side
from conrad_coffea.method.events import Events, join
from conrad_coffea.method.likelihood.limits import Exclusion
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Parameter
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.counter import candidate_bins
from conrad_coffea.method.scan.family import Choice, Family
from conrad_coffea.method.scan.likelihood import BIN_COUNT, make_likelihood
from conrad_coffea.method.scan.proposals import Ranking
from conrad_coffea.method.scan.residuals import Residuals, count_residuals
from conrad_coffea.method.scan.spectrum import SPECTRUM_SHARE, SpectrumBins
from conrad_coffea.method.sensitivity.expected import Signal, with_expected_data, with_signal

__all__ = ["Tailor", "Tailored", "signal_likelihood"]

CHOSEN_AT = 12.0
"""The log term at which the bins are chosen, about that of a discovery."""
MOST_TRIED = 4
LARGEST_SLOPE = 1.5
"""Of the logarithm of the signal in a bin."""


@dataclass(frozen=True)
class Tailored:
    log_prior: float
    """Of its candidate."""
    model: BinnedModel
    """Its strength counts all of the signal's events in the tail."""


def _bin_yields(candidate: Candidate, tail_cut: float, by_channel: Sequence[Events]) -> Array:
    """The sums of weights in the candidate's bins of all channels."""
    yields = [
        np.bincount(candidate.bins(events.m, events.x, tail_cut), events.weights, BIN_COUNT) for events in by_channel
    ]
    return np.concatenate(yields).clip(min=0)


def _signal_slopes(candidate: Candidate, tail_cut: float, signal: Signal) -> dict[str, Array]:
    """By variation, the change of the signal's logarithm in each bin."""
    nominal = _bin_yields(candidate, tail_cut, signal.by_channel)
    sides: dict[str, dict[int, Array]] = {}
    for variation in sorted({name for events in signal.by_channel for name in events.variations}):
        varied = [events.variations.get(variation, events) for events in signal.by_channel]
        name, side = nuisance_of(variation)
        sides.setdefault(name, {})[side] = _bin_yields(candidate, tail_cut, varied) - nominal
    unchanged = np.zeros_like(nominal)
    changes = {
        name: larger_side(by_side.get(1, unchanged), by_side.get(-1, unchanged)) for name, by_side in sides.items()
    }
    return {name: (change / (nominal + 1e-12)).clip(-LARGEST_SLOPE, LARGEST_SLOPE) for name, change in changes.items()}


def _statistical_error(candidate: Candidate, signal: Signal) -> float:
    """Relative, of the simulated events in the candidate."""
    weights = np.concatenate([events.weights[candidate(events.m, events.x)] for events in signal.by_channel])
    return min(float(np.linalg.norm(weights)) / max(weights.sum(), 1e-12), LARGEST_SLOPE)


def _taken_for_background(bins: Bins, events: Events) -> Array:
    """By bin, the background that a signal's events in the sideband add through the trend of the spectrum."""
    if not isinstance(bins, SpectrumBins):
        return np.zeros(BIN_COUNT)
    binning = bins.fit.background.binning
    return bins.followed(np.bincount(binning.slices(events.m), events.weights, binning.slice_count))


def signal_likelihood(channel_bins: Sequence[Bins], signal: Signal) -> BinnedModel:
    """The model of a candidate's bins in some channels, with the simulated signal in place of its own shape."""
    model = make_likelihood([channel_bins]).as_one_channel()
    candidate = channel_bins[0].candidate
    tail_cut = channel_bins[0].fit.background.binning.tail_cut
    absorbed = np.concatenate(list(map(_taken_for_background, channel_bins, signal.by_channel)))
    rates = (_bin_yields(candidate, tail_cut, signal.by_channel) - absorbed).clip(min=0)
    slopes = np.zeros_like(model.signal.slopes[0])
    own_slopes = {Parameter("signal_statistics"): np.full(len(rates), _statistical_error(candidate, signal))}
    for name, by_bin in _signal_slopes(candidate, tail_cut, signal).items():
        parameter = Parameter(name, shared=True)
        if parameter in model.parameters:
            slopes[:, model.parameters.index(parameter)] = by_bin
        else:
            own_slopes[parameter] = by_bin

    model = model.with_parameters(list(own_slopes))
    slopes = np.column_stack([slopes[:, :STRENGTH], *own_slopes.values(), slopes[:, STRENGTH]])
    return replace(model, signal=replace(model.signal, rates=rates[None], slopes=slopes[None]))


def _expected_limit(model: BinnedModel) -> float:
    """With the background's events in place of the data."""
    background = ((model.control - model.pedestal) / model.exposure).clip(min=0) * np.exp(model.offset)
    unsimulated = next(process.rates for process in model.others if process.name == "unsimulated")
    return float(Exclusion(replace(model, data=background + unsimulated)).limits()[0])


class Tailor:
    """Chooses the bins for any signal on these fitted backgrounds."""

    def __init__(self, fits: Sequence[BackgroundFit]) -> None:
        self.fits = fits
        self.family = Family(fits[0].background.binning, fits[0].background.binning.tail_slices)
        backgrounds = [replace(fit.background, channel=with_expected_data(fit.background)) for fit in fits]
        self.without_signal = Residuals.total(
            [count_residuals(background, self.family.searched) for background in backgrounds]
        )

    def _proposals(self, signal: Signal) -> list[Choice]:
        """What the scan would propose if the data were as expected, and held about enough signal for a discovery."""
        of_one_event = []
        for fit, events in zip(self.fits, signal.by_channel, strict=True):
            # The residuals' sums are rounded, so they are counted for many events.
            channel = with_signal(replace(fit.background.channel, chunks=()), events, 1e4)
            of_one_event.append(
                count_residuals(replace(fit.background, channel=channel), self.family.searched).scaled(1e-4)
            )

        level = self.fits[0].background.channel.settings.level
        # The first amount is a 4σ excess of the whole tail. z² grows at most as the square of the amount.
        amount = 4 * np.sqrt(self.without_signal.variances[self.without_signal.slices > 0].sum())
        for _ in range(3):
            of_signal = [in_channel.scaled(amount) for in_channel in of_one_event]
            residuals = Residuals.total([self.without_signal, *of_signal])
            ranking = Ranking(self.family, residuals, level)
            summits = sorted(ranking.summits(), key=ranking.log_term, reverse=True)
            log_prior = self.family.log_prior(summits[0])
            growth_needed = (CHOSEN_AT - log_prior) / max(ranking.log_term(summits[0]) - log_prior, 1)
            if 0.5 < growth_needed < 2:
                break
            amount *= growth_needed**0.6
        return summits[:MOST_TRIED]

    def _best_window(self, signal: Signal, uncertainty: float) -> int:
        """The window of M in which the signal is largest beside the background's statistical and systematic errors."""
        binning = self.family.binning
        searched = self.family.searched
        background = sum(fit.background.spectrum.control * fit.background.mean_transfer for fit in self.fits)
        background = np.bincount(binning.slice_of_spectrum_bin, background)[searched].clip(min=1e-9)
        events = join(signal.by_channel)
        by_slice = np.bincount(binning.slices(events.m), events.weights, binning.slice_count)[searched]
        windows = self.family.windows.values
        in_windows = windows @ background
        variances = 2 * in_windows + (uncertainty * in_windows) ** 2
        return int(np.argmax(windows @ by_slice / np.sqrt(variances + 1)))

    def __call__(self, signal: Signal) -> Tailored:
        """Of the candidates that the scan would propose for this signal, the one with the lowest expected limit."""
        log_priors = {choice: self.family.log_prior(choice) for choice in self._proposals(signal)}
        uncertainty = self.fits[0].background.channel.settings.spectrum
        if uncertainty is not None:
            window = self._best_window(signal, uncertainty)
            log_priors[Choice(window, ())] = math.log(SPECTRUM_SHARE) + self.family.windows.log_priors[window]
        all_bins = candidate_bins(self.fits, list(map(self.family.candidate, log_priors)), self.family.searched)
        tried = [
            Tailored(log_prior=log_prior, model=signal_likelihood(bins, signal))
            for log_prior, bins in zip(log_priors.values(), all_bins, strict=True)
        ]
        return min(tried, key=lambda tailored: _expected_limit(tailored.model))
