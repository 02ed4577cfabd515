"""A candidate's bins in one channel, and all that can change their background (method.md, "A candidate's likelihood").

A bin is one level of the shape in one group of slices. Arrays are by (group, level) unless stated.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import CONTROLS, FURTHEST, LEARNED, MIGRATION, VARIATIONS, acts_on
from conrad_coffea.method.scan.candidate import GROUP_NAMES, HEIGHTS, LEVELS, Candidate
from conrad_coffea.method.scan.counting import Counts

__all__ = ["BIN_HEIGHTS", "TINY", "Bins", "Constraint"]

BIN_HEIGHTS: Array = np.outer(np.append(0, HEIGHTS), HEIGHTS) / HEIGHTS[-1] ** 2
"""A candidate's ratio of signal to background, relative to that in its best bin."""
PEAK_RATIOS = np.geomspace(0.01, 1000, 41)
"""The values of that ratio in the best bin that are tried."""
MEASURABLE = 50
"""The control events with which a ratio in the sideband is half believed."""
MIGRATION_POWER = 1 / 3
"""Mismeasured events fall off more slowly in M than the rest, by this share of the spectrum's logarithmic slope."""
DISAGREEMENT = 2.0
"""The local significance from which control groups differ."""
TINY = 1e-9


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """What the fit says of the logarithm of each bin's background. The bins are in one row."""

    offset: Array
    covariance: Array
    """These two hold if the user's variations are at zero."""
    variation_slopes: Array
    """By (bin, variation)."""


@dataclass(frozen=True)
class Bins:
    fit: BackgroundFit
    candidate: Candidate
    counts: Counts
    searched: range
    enabled: Collection[str]
    """The groups of nuisances that are switched on."""
    background_share: float = 1.0
    """Of the background's events, the share that was counted. A learned shape takes only those that were pooled."""

    @cached_property
    def _members(self) -> Array:
        """One where a slice belongs to a group, by (group, slice)."""
        binning = self.fit.background.binning
        members = np.zeros((len(GROUP_NAMES), binning.slice_count))
        members[self.candidate.groups(binning, self.searched), np.arange(self.searched.stop)] = 1
        return members

    def _grouped(self, by_slice: Array) -> Array:
        return np.asarray(self._members @ by_slice)

    def _mean_by_group(self, by_slice: Array) -> Array:
        yields = self.counts.yields.sizes.sum(axis=1)
        return self._grouped(yields * by_slice) / (self._grouped(yields) + TINY)

    @cached_property
    def data(self) -> Array:
        return self._grouped(self.counts.yields.data)

    @cached_property
    def background(self) -> Array:
        return self._grouped(self.counts.yields.background)

    @cached_property
    def sizes(self) -> Array:
        """Σ|w| of the background, which exceeds it by twice the negative weights."""
        return self._grouped(self.counts.yields.sizes).clip(min=0)

    @cached_property
    def unit(self) -> Array:
        """The weight of one background event: that of the bin's own, or if it is larger that where its data lie."""
        squares = self._grouped(self.counts.yields.squares)
        of_background = squares / (self.sizes + TINY)
        of_data = self._grouped(self.counts.yields.data_variance) / (self.data + TINY)
        unit = np.maximum(of_background, of_data)
        of_group = (squares.sum(axis=1, keepdims=True) + TINY) / (self.sizes.sum(axis=1, keepdims=True) + TINY)
        return np.where(unit > TINY, unit, of_group)

    @cached_property
    def signal(self) -> Array:
        """The signal's shape s_b, up to a factor (method.md, "The signal's shape").

        If the ratio of signal to background is r · `BIN_HEIGHTS`, an event of a bin is data rather than control with
        these `odds`. Of the `PEAK_RATIOS`, r is the one with the best binomial likelihood, without any nuisance. The
        background then follows from data and control together, so a bin with an empty control keeps its signal.
        """
        control = self.background.clip(min=0) / self.unit
        odds = self.unit * (1 + PEAK_RATIOS[:, None, None] * BIN_HEIGHTS)
        log_likelihoods = np.sum(self.data * np.log(odds) - (self.data + control) * np.log1p(odds), axis=(1, 2))
        background = (self.data + control) * self.unit / (1 + odds[np.argmax(log_likelihoods)])
        # Where there is no event at all, a signal is spread as the group's events are.
        return np.asarray(BIN_HEIGHTS * (background + 1e-10 * background.sum(axis=1, keepdims=True)))

    @cached_property
    def _room(self) -> Array:
        """The background that a bin could hold: one event more, and two errors more where negative weights cancel."""
        cancellation_error = np.sqrt(self.unit * (self.sizes - self.background).clip(min=0))
        return np.asarray(self.background.clip(min=0) + self.unit + 2 * cancellation_error)

    @cached_property
    def _acting_changes(self) -> Array:
        """By change, whether it counts. Another feature's moves do not change the bins, nor is its tilt measured."""
        changes = self.fit.background.changes
        return np.array([any(acts_on(change, axis) for axis in self.candidate.factors) for change in changes])

    @cached_property
    def _slopes_by_amplitude(self) -> Array:
        """The derivative of each bin's log background with each change's amplitude, by (bin, change × slice)."""
        # Until the last line, arrays are by (group, level, slice, change).
        added_events = self._members[:, None, :, None] * self.counts.yields.effects.swapaxes(0, 1)
        added_shares = added_events / self._room[:, :, None, None]

        # If a step up and a step down multiply a bin by exp(±r), the share that was counted is sinh(r).
        # That holds for the bin as a whole, and its slices keep their proportions.
        whole_share = np.abs(added_shares.sum(axis=2, keepdims=True)) + TINY
        log_changes = added_shares * np.arcsinh(whole_share) / whole_share

        slopes = log_changes / self.fit.step_sizes.T * self._acting_changes
        return np.asarray(slopes.swapaxes(2, 3).reshape(self.data.size, -1))

    @cached_property
    def slopes(self) -> Array:
        """Of each bin's logarithm with the parameters of the fit, by (bin, parameter)."""
        return np.asarray((self.fit.background.sparse_loadings @ self._slopes_by_amplitude.T).T)

    @cached_property
    def constraint(self) -> Constraint:
        """The fit's parameters, measured again without the events inside the shape, and carried over to the bins.

        So a signal does not pull its own background. The events of level 0 are in this measurement and in the bins,
        where they only set the transfer factors.
        """
        background = self.fit.background
        acting = np.unique(np.concatenate([histogram.parameters for histogram in self.counts.outside]))
        parameters = np.intersect1d(acting, self.fit.parameters_in(self.enabled))
        posterior = self.counts.posterior(self.fit, parameters)
        slopes = self.slopes[:, parameters]

        # The user's variations stay parameters with their whole prior. One may be as sharp as the candidate, and the
        # events outside then say nothing of it. The other parameters are measured with the variations at zero.
        is_variation = background.parameter_groups[parameters] == VARIATIONS
        measured = posterior.given(~is_variation)
        measured_slopes = slopes[:, ~is_variation]
        covariance = measured_slopes @ measured.covariance @ measured_slopes.T

        # The events were counted where the fit to all of them had moved them, so only the difference is left to do.
        already_applied = self._slopes_by_amplitude @ background.amplitude_table.ravel()
        offset = measured_slopes @ measured.mean - already_applied

        # When a variation is pulled, the measured parameters move to keep the events outside as they are.
        coupling = posterior.precision[np.ix_(~is_variation, is_variation)]
        compensation = measured_slopes @ measured.covariance @ coupling
        return Constraint(offset=offset, covariance=covariance, variation_slopes=slopes[:, is_variation] - compensation)

    @cached_property
    def shared_slopes(self) -> dict[str, Array]:
        """By each parameter that all channels share, its slope in each bin."""
        names = self.fit.background.channel.variations if VARIATIONS in self.enabled else ()
        return dict(zip(names, self.constraint.variation_slopes.T, strict=True))

    @property
    def free_groups(self) -> Collection[str]:
        """Those whose transfer factor is free."""
        return GROUP_NAMES

    @cached_property
    def _sideband_expected(self) -> Array:
        """By level, the sideband's fitted background, normalised to the data outside the shape."""
        expected = self.background[0].clip(min=0) * np.exp(self.constraint.offset[:LEVELS].clip(-10, 10))
        return np.asarray(expected * (self.data[0, 0] + 1) / (expected[0] + 1))

    @cached_property
    def _sideband_ratio(self) -> Array:
        """By level, |log(data / background)| in the sideband, less what noise explains.

        It counts only as far as the control has the events to measure a ratio. Elsewhere an excess is an added process.
        """
        # One event is added to both, which keeps the ratio finite where either is empty.
        data = self.data[0] + self.unit[0]
        expected = self._sideband_expected + self.unit[0]
        noise = 1 / data + self.unit[0] / expected
        control_events = self._sideband_expected / self.unit[0]
        beyond_noise = np.sqrt((np.log(data / expected) ** 2 - noise).clip(min=0))
        return np.asarray(beyond_noise * control_events / (control_events + MEASURABLE))

    @cached_property
    def _distance(self) -> Array:
        """Of each group from the sideband, as a column."""
        distances = self._mean_by_group(self.fit.background.distances)
        return np.asarray((distances - distances[0]).clip(0, FURTHEST)[:, None])

    def _setting(self, name: str, group: str) -> float:
        return float(getattr(self.fit.background.channel.settings, name)) if group in self.enabled else 0.0

    def level_sizes(self) -> Array:
        """By level, the prior of a ratio of data to background that is the same at every M."""
        level = self.fit.background.channel.settings.level
        return np.asarray(np.hypot(level, self._sideband_ratio) * (level > 0))

    def change_slopes(self) -> Array:
        """One standard deviation of that ratio's change towards the tail, in proportion to its size."""
        return np.asarray(self.growth_slopes() * self._sideband_ratio * (HEIGHTS > 0))

    def unsimulated(self) -> Array:
        """The sideband's excess, as a process that has the same share of the events at every M."""
        excess = (self.data[0] - self._sideband_expected).clip(min=0) * (HEIGHTS > 0)
        excess *= self._setting("learned", LEARNED) > 0
        totals = self.data.sum(axis=1, keepdims=True)
        return np.asarray(excess * totals / (totals[0] + TINY))

    def growth_slopes(self) -> Array:
        """One standard deviation of the change of that share."""
        return np.asarray(self._setting("learned", LEARNED) * self._distance * np.ones(LEVELS))

    def migrated(self) -> Array:
        """One standard deviation of the sideband's events that a mismeasured M brings into the searched slices."""
        yields = self.counts.yields.sizes.sum(axis=1) + TINY
        above = np.cumsum(yields[::-1])[::-1] - yields / 2
        shares = (yields[self.searched.start :].sum() / above) ** MIGRATION_POWER * self._setting(
            "migration", MIGRATION
        )
        shares[: self.searched.start] = 0
        sideband = self.background[0].clip(min=0)
        return np.asarray(np.outer(self._grouped(yields * shares), sideband / (sideband.sum() + TINY)))

    def control_slopes(self) -> Array:
        """How much more than the whole control its highest group expects in the tail, as far as that is significant.

        The surplus is a logarithm, for the best bin. It falls off more slowly than the signal, as the root of the
        heights, because a fault need not have the candidate's shape.
        """
        if CONTROLS not in self.enabled or len(self.fit.background.channel.groups) < 2:
            return np.zeros(BIN_HEIGHTS.shape)
        by_control = np.tensordot(self._members, self.counts.yields.groups, 1).clip(min=0)
        control = by_control.sum(axis=2)
        nominal_shares = by_control.sum(axis=(0, 1)) / control.sum()

        def log_ratios(heights: Array) -> tuple[Array, Array]:
            """Of each control group to its nominal share, under these heights, and their variances."""
            total = np.sum(heights * control) + TINY
            events = total**2 / (np.sum(heights**2 * control * self.unit) + TINY)
            shares = np.tensordot(heights, by_control, 2) / total
            # One added event keeps the ratio finite for a group that has none here.
            ratios = (events * shares + 1) / (events * nominal_shares + 1)
            return np.log(ratios), (1 - nominal_shares) / (events * nominal_shares + 1)

        in_tail, tail_variances = log_ratios(BIN_HEIGHTS)
        in_sideband, sideband_variances = log_ratios(np.outer(np.arange(len(GROUP_NAMES)) == 0, HEIGHTS))
        level = self.fit.background.channel.settings.level
        # A group's ratio in the sideband is allowed for as far as it is measured better than its prior, `level`.
        trust = level**2 / (level**2 + sideband_variances + TINY)
        surplus = (in_tail - trust * in_sideband).clip(min=0)
        significant = surplus**2 - DISAGREEMENT**2 * (tail_variances + trust * sideband_variances)
        return np.asarray(np.sqrt(significant.max().clip(min=0)) * np.sqrt(BIN_HEIGHTS))
