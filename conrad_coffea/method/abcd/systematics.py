"""What the background fit's uncertainties do to κ (method.md, "Working points")."""

import numpy as np

from conrad_coffea.core.arrays import Array, add_events
from conrad_coffea.core.sums import Accumulator
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import DRIFT, SIMULATION, FeatureChange, Rate
from conrad_coffea.method.events import TAIL, VALIDATION, Events
from conrad_coffea.method.kernels import count_below

__all__ = ["KappaSystematics"]


class KappaSystematics(Accumulator):
    """Collects the fitted background by bin of the score, to tell how each nuisance parameter changes its regions.

    A simulated process's rate acts on its own events. Any change of a feature is taken to change each event's
    weight as it changes that event's bin in the feature's histogram.
    """

    summed = ("by_source", "by_feature")

    def __init__(self, fit: BackgroundFit, score_bin_count: int) -> None:
        self.fit = fit
        self.processes = list(fit.background.channel.processes)
        slice_count, fit_bin_count = fit.histograms[0].data.shape
        self.by_source = np.zeros((1 + len(self.processes), score_bin_count, slice_count))
        """By (control and then each process, bin of the score, slice)."""
        self.by_feature = np.zeros((len(fit.histograms), score_bin_count, slice_count, fit_bin_count))

    def fill(self, events: Events, score_bins: Array) -> None:
        """With events of the control or the simulation, at their fitted places and with their fitted weights."""
        binning = self.fit.background.binning
        slices = binning.slices(events.m)
        source = 0 if events.role == "control" else 1 + self.processes.index(events.name)
        add_events(self.by_source[source], (score_bins, slices), events.weights)
        for sums, edges, values in zip(self.by_feature, binning.fit_edges, events.x.T, strict=True):
            add_events(sums, (score_bins, slices, count_below(edges, values)), events.weights)

    def _derivatives(self, score_bins: slice) -> Array:
        """Of the background in these bins of the score, by (slice, parameter)."""
        background = self.fit.background
        derivatives = np.zeros((background.binning.slice_count, len(background.parameters)))
        for axis, (sums, histogram) in enumerate(zip(self.by_feature, self.fit.histograms, strict=True)):
            shares = sums[score_bins].sum(axis=0) / np.where(histogram.background > 0, histogram.background, np.inf)
            by_parameter = np.einsum("sb,sbp->sp", shares, histogram.slopes)
            of_feature = [isinstance(change, FeatureChange) and change.axis == axis for change in background.changes]
            is_own = np.asarray(background.loadings[of_feature].any(axis=(0, 1)))[histogram.parameters]
            derivatives[:, histogram.parameters[is_own]] = by_parameter[:, is_own]

        # The control fills the rest of the data, so it gives way to a process.
        shares = self.by_source[:, score_bins].sum(axis=1) / (self.by_source.sum(axis=1) + 1e-9)
        for source, process in enumerate(self.processes, 1):
            if Rate(process) in background.changes:
                loadings = background.loadings[background.changes.index(Rate(process))]
                nominal = self.by_source[source].sum(axis=0) / background.rate(process)
                parameters = loadings.any(axis=0)
                derivatives[:, parameters] = (nominal * (shares[source] - shares[0]))[:, None] * loadings[:, parameters]
        return derivatives

    def shifts(self, high_score_bins: int, validation: bool) -> dict[str, float]:
        """By group of nuisances, the fitted uncertainty of log κ. The first `high_score_bins` make up A and B."""
        background = self.fit.background
        zones = background.channel.cuts.zones(np.append(background.binning.slice_edges, np.inf))
        searched = VALIDATION if validation else TAIL
        gradient = np.zeros(len(background.parameters))
        for score_bins, score_sign in ((slice(high_score_bins), 1), (slice(high_score_bins, None), -1)):
            yields = self.by_source[:, score_bins].sum(axis=(0, 1))
            derivatives = self._derivatives(score_bins)
            for slices, zone_sign in ((zones == searched, 1), (zones < searched, -1)):
                if yields[slices].sum() > 0:
                    gradient += score_sign * zone_sign * derivatives[slices].sum(axis=0) / yields[slices].sum()

        shifts = {}
        for group in (DRIFT, SIMULATION):
            group_gradient = gradient * (background.parameter_groups == group)
            shifts[group] = float(np.sqrt(group_gradient @ self.fit.posterior.covariance @ group_gradient))
        return shifts
