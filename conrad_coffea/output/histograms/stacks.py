"""The fitted background by component, against the data."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.core.arrays import add_events
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.events import LOWER, TAIL, VALIDATION
from conrad_coffea.method.excess.findings import Component
from conrad_coffea.method.kernels import count_below
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk
from conrad_coffea.output.histograms.features import categories, weighted
from conrad_coffea.output.histograms.regions import label

__all__ = ["Stacks"]

ZONES_OF_REGIONS = {"sideband": (LOWER, VALIDATION), "tail": (TAIL,), "validation": (VALIDATION,)}


class Stacks:
    """`stack/NAME` has the axes component, region and value. `excess` is the fitted one, on top of the background.

    A feature's stack includes what the fit does to that feature's counts without moving events: its smearing and
    tilt, the user's variations, and the ratio of data to background that is the same at every M.
    """

    def __init__(self, fit: BackgroundFit, axes: dict[str, hist.axis.Regular]) -> None:
        self.background = fit.background
        channel = fit.background.channel
        self.regions = [region for region in ZONES_OF_REGIONS if region != "tail" or not channel.cuts.blind]
        self._modelled = ["control", *(f"background:{process}" for process in channel.processes)]
        components = categories("component", ["data", *self._modelled, "excess"])
        self.histograms: dict[str, hist.Hist[Any]] = {
            f"stack/{name}": weighted(components, categories("region", self.regions), axis)
            for name, axis in axes.items()
        }
        self._post_fit = [histogram.post_fit() for histogram in fit.histograms]
        self._by_fit_bin = [np.zeros((axes[name].extent, *fit.histograms[0].data.shape)) for name in channel.features]
        """For each feature, the background by (bin of the stack, slice, bin of the fit)."""

    def fill(self, chunk: FittedChunk) -> None:
        events = chunk.fitted
        if chunk.sample.role == "signal":
            return
        channel = self.background.channel
        binning = self.background.binning
        slices = binning.slices(events.m)
        zones = channel.cuts.zones(events.m)
        rows_by_region = {region: np.isin(zones, ZONES_OF_REGIONS[region]) for region in self.regions}

        for axis, (name, values) in enumerate(zip(channel.variables, [events.m, *events.x.T], strict=True), -1):
            histogram = self.histograms[f"stack/{name}"]
            weights = {label(chunk.sample): events.weights}
            if chunk.sample.role not in MODELLED:
                # From the data's events, as the background may have none where the excess lies.
                weights["excess"] = -np.expm1(-chunk.table["excess"].astype(float))
            elif axis >= 0:
                fit_bins = count_below(binning.fit_edges[axis], values)
                stack_bins = histogram.axes["value"].index(values) + 1
                add_events(self._by_fit_bin[axis], (stack_bins, slices, fit_bins), events.weights)
                weights[label(chunk.sample)] = events.weights * self._post_fit[axis].ratios[slices, fit_bins]
            for region, rows in rows_by_region.items():
                for component, component_weights in weights.items():
                    histogram.fill(component, region, values[rows], weight=component_weights[rows])

    def bands(self) -> dict[str, hist.Hist[Any]]:
        """`band/NAME` is the background by region and value, with the variance that the fit leaves it."""
        channel = self.background.channel
        zones = channel.cuts.zones(np.append(self.background.binning.slice_edges, np.inf))
        bands = {}
        for axis, name in enumerate(channel.variables, -1):
            stack = self.histograms[f"stack/{name}"]
            bands[f"band/{name}"] = band = weighted(*stack.axes[1:])
            band.view(flow=True)["value"] = stack.values(flow=True)[1:-1].sum(axis=0)
            # The spectrum of M is that of the data, so it has no band.
            for index, region in enumerate(self.regions if axis >= 0 else ()):
                slices = np.isin(zones, ZONES_OF_REGIONS[region])
                errors = np.tensordot(self._by_fit_bin[axis][:, slices], self._post_fit[axis].errors[slices])
                band.view(flow=True)["variance"][index] = np.sum(errors**2, axis=1)
        return bands

    def components(self) -> list[Component]:
        stack = self.histograms[f"stack/{self.background.channel.tail_variable}"]
        components = []
        for key, totals in zip(self._modelled, stack.values(flow=True).sum(axis=2)[1:-1].tolist(), strict=True):
            by_region = dict(zip(self.regions, totals, strict=True))
            kind, _, name = key.partition(":")
            components.append(Component(name or kind, kind, by_region["sideband"], by_region.get("tail")))
        return components
