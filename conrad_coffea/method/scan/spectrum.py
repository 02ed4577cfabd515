"""The candidates of the spectrum: a window of M, and no shape in the features (method.md, "The spectrum of M").

They have the bins and the likelihood of any other candidate. All events lie in the highest level, and the window's
transfer factor, which is otherwise free, follows the sideband's trend.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import LEARNED, SIMULATION, SPECTRUM, VARIATIONS
from conrad_coffea.method.background.trend import Trend, fit_trend
from conrad_coffea.method.background.yields import Yields
from conrad_coffea.method.scan.bins import BIN_HEIGHTS, Bins, Constraint
from conrad_coffea.method.scan.candidate import GROUP_NAMES, LEVELS, Candidate
from conrad_coffea.method.scan.counting import Counts, count_candidates
from conrad_coffea.method.scan.learned.bins import RidgeBins

__all__ = ["SPECTRUM_SHARE", "SpectrumBins", "SpectrumCounts", "count_any", "count_for_spectrum", "make_bins"]

SPECTRUM_SHARE = 0.1
"""Of the prior, if the spectrum is tested. It costs the other candidates 0.02σ at 5σ."""
USUAL_UNCERTAINTY = 0.05
"""Stands in for `background.spectrum` where a spectrum that is not tested is described."""


@dataclass(frozen=True, kw_only=True)
class SpectrumCounts(Counts):
    """All candidates of the spectrum share them. The background is the trend's."""

    trend: Trend


def count_for_spectrum(fit: BackgroundFit, searched: range) -> SpectrumCounts:
    trend = fit_trend(fit.background, searched)
    sums = trend.sums

    def in_highest_level(by_slice: Array) -> Array:
        return np.outer(by_slice, np.arange(LEVELS) == LEVELS - 1)

    unused = np.zeros((len(sums.data), LEVELS, 0))
    yields = Yields(
        data=in_highest_level(sums.data),
        data_variance=in_highest_level(sums.data_variance * trend.transfer),
        background=in_highest_level(trend.control + trend.simulation),
        sizes=in_highest_level(np.sum(trend.factors * sums.sizes, axis=0)),
        squares=in_highest_level(np.sum(trend.factors**2 * sums.squares, axis=0)),
        groups=unused,
        up=unused,
        down=unused,
        self_covariance=unused,
    )
    return SpectrumCounts(yields=yields, outside=[], trend=trend)


@dataclass(frozen=True)
class SpectrumBins(Bins):
    """Only the window is compared with the trend, and the other groups keep their free transfer factors.

    So the sideband is not used twice. Nor can a dip beside the window pull the prediction down, and fake an excess.
    """

    counts: SpectrumCounts

    @property
    def free_groups(self) -> Collection[str]:
        return GROUP_NAMES[:-1]

    def _slopes_of(self, added: Array) -> Array:
        """From added events by (slice, parameter) to the slopes of the bins' logarithms, by (bin, parameter)."""
        slopes = np.zeros((*BIN_HEIGHTS.shape, added.shape[1]))
        background = np.maximum(self.background, self.unit)
        slopes[1:, -1] = (self._grouped(added) / background[:, -1:])[1:]
        return slopes.reshape(BIN_HEIGHTS.size, added.shape[1])

    @cached_property
    def slopes(self) -> Array:
        return self._slopes_of(self.counts.trend.effects)

    def followed(self, added: Array) -> Array:
        """By bin, what the trend would add to the tail's background if the data had these further events by slice."""
        by_bin = np.zeros(BIN_HEIGHTS.shape)
        by_bin[1:, -1] = self._grouped(self.counts.trend.followed(added[:, None]))[1:, 0]
        return by_bin.ravel()

    @cached_property
    def shared_slopes(self) -> dict[str, Array]:
        """The transfer factor's uncertainty is mostly that of a theory, which more channels do not average down."""
        trend = self.counts.trend
        uncertainty = self.fit.background.channel.settings.spectrum
        if uncertainty is None:
            uncertainty = USUAL_UNCERTAINTY
        beyond_trend = uncertainty * (SPECTRUM in self.enabled) * trend.control
        of_extrapolation = self._setting("learned", LEARNED) * trend.extrapolation() * trend.control
        by_parameter = self._slopes_of(np.column_stack([beyond_trend, of_extrapolation])).T
        slopes = dict(zip(("spectrum_transfer", "spectrum_trend"), by_parameter, strict=True))
        # A variation of the user's that has one of these names is added to it in quadrature.
        for name, variation_slopes in super().shared_slopes.items():
            slopes[name] = np.hypot(slopes[name], variation_slopes) if name in slopes else variation_slopes
        return slopes

    @cached_property
    def constraint(self) -> Constraint:
        """From the line's own errors, and from the simulated rates as the features have measured them."""
        groups = self.fit.background.parameter_groups
        of_line = self._slopes_of(self.counts.trend.line_errors())
        of_rates = self.slopes * ((groups == SIMULATION) & (SIMULATION in self.enabled))
        return Constraint(
            offset=np.zeros(BIN_HEIGHTS.size),
            covariance=of_line @ of_line.T + of_rates @ self.fit.posterior.covariance @ of_rates.T,
            variation_slopes=self.slopes[:, (groups == VARIATIONS) & (VARIATIONS in self.enabled)],
        )

    # These four are differences between a shape and its surroundings, and a candidate of the spectrum has no shape.

    def level_sizes(self) -> Array:
        return np.zeros(LEVELS)

    def change_slopes(self) -> Array:
        return np.zeros(BIN_HEIGHTS.shape)

    def unsimulated(self) -> Array:
        return np.zeros(BIN_HEIGHTS.shape)

    def control_slopes(self) -> Array:
        return np.zeros(BIN_HEIGHTS.shape)


def count_any(fit: BackgroundFit, candidates: Sequence[Candidate], searched: range) -> list[Counts]:
    """Of candidates with a shape in the features, or without one."""
    shaped = [candidate for candidate in candidates if not candidate.is_of_spectrum]
    counts = dict(zip(shaped, count_candidates(fit, shaped), strict=True)) if shaped else {}
    if len(shaped) < len(candidates):
        counts = dict.fromkeys(candidates, count_for_spectrum(fit, searched)) | counts
    return [counts[candidate] for candidate in candidates]


def make_bins(
    fit: BackgroundFit,
    candidate: Candidate,
    counts: Counts,
    searched: range,
    enabled: Collection[str],
    background_share: float = 1.0,
) -> Bins:
    if isinstance(counts, SpectrumCounts):
        return SpectrumBins(fit, candidate, counts, searched, enabled)
    if candidate.ridges:
        return RidgeBins(fit, candidate, counts, searched, enabled, background_share)
    return Bins(fit, candidate, counts, searched, enabled)
