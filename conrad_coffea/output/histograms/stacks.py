"""The fitted background by component, against the data."""

from __future__ import annotations

from itertools import product
from typing import Any

import hist
import numpy as np

from conrad_coffea.core.arrays import Array, add_events
from conrad_coffea.core.sums import Accumulator, Sums
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import LOWER, TAIL, VALIDATION, Events
from conrad_coffea.method.excess.findings import Component
from conrad_coffea.method.kernels import count_below
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk
from conrad_coffea.output.histograms.features import categories, weighted
from conrad_coffea.output.histograms.regions import label

__all__ = ["Stacks"]

ZONES_OF_REGIONS = {"sideband": (LOWER, VALIDATION), "tail": (TAIL,), "validation": (VALIDATION,)}
BACKGROUND_COMPONENTS = slice(1, -1)
"""Of a stack. The data come before them, and the excess after."""


def _shown_values(background: Background, fitted: Events, axis: int) -> Array:
    """One feature of the fitted events, with the cell at each threshold stretched to end at that threshold again.

    The fit only counts that cell's events. Finer bins would show a gap or a pile-up where it has put the threshold.
    """
    scale = background.scales[axis]
    values = fitted.x[:, axis].copy()
    for threshold in scale.thresholds.tolist():
        inner_edge = scale.inner_edge(threshold)
        in_cell = scale.is_in_cell_at(threshold, values)
        fitted_thresholds = background.at_threshold(fitted[in_cell], axis, threshold)[:, axis]
        widths = np.maximum(np.abs(fitted_thresholds - inner_edge), np.abs(values[in_cell] - inner_edge)) + 1e-30
        values[in_cell] = inner_edge + (values[in_cell] - inner_edge) * abs(threshold - inner_edge) / widths
    return values


class Stacks(Accumulator):
    """`stack/NAME` has the axes component, region and value. `excess` is the fitted one, on top of the background.

    A feature's stack includes what the fit does to that feature's counts without moving events: its smearing and
    tilt, the user's variations, and the ratio of data to background that is the same at every M.
    """

    summed = ("_stacks", "_by_fit_bin")

    def __init__(self, fit: BackgroundFit, axes: dict[str, hist.axis.Regular]) -> None:
        self.background = fit.background
        channel = fit.background.channel
        self.regions = [region for region in ZONES_OF_REGIONS if region != "tail" or not channel.cuts.blind]
        self._modelled = ["control", *(f"background:{process}" for process in channel.processes)]
        components = categories("component", ["data", *self._modelled, "excess"])
        regions = categories("region", self.regions)
        self._stacks = Sums({f"stack/{name}": weighted(components, regions, axis) for name, axis in axes.items()})
        self._post_fit = [histogram.post_fit() for histogram in fit.histograms]
        fit_shape = fit.histograms[0].data.shape
        self._by_fit_bin = Sums(enumerate(np.zeros((axes[name].extent, *fit_shape)) for name in channel.features))
        """For each feature, the background by (bin of the stack, slice, bin of the fit)."""

    def fill(self, chunk: FittedChunk) -> None:
        if chunk.sample.role == "signal":
            return
        events = chunk.fitted
        channel = self.background.channel
        weights = {label(chunk.sample): events.weights}
        columns = {channel.tail_variable: events.m}
        if chunk.sample.role in MODELLED:
            for axis, feature in enumerate(channel.features):
                columns[feature] = _shown_values(self.background, events, axis)
                self._fill_fit_bins(events, axis, columns[feature])
        else:
            columns |= dict(zip(channel.features, events.x.T, strict=True))
            # From the data's events, as the background may have none where the excess lies.
            weights["excess"] = -np.expm1(-chunk.table["excess"].astype(float))

        zones = channel.cuts.zones(events.m)
        for region in self.regions:
            rows = np.flatnonzero(np.isin(zones, ZONES_OF_REGIONS[region]))
            for name, component in product(columns, weights):
                stack = self._stacks[f"stack/{name}"]
                stack.fill(component, region, columns[name][rows], weight=weights[component][rows])

    def _fill_fit_bins(self, events: Events, axis: int, values: Array) -> None:
        """With events of the background, and the `values` at which this feature's stack shows them."""
        binning = self.background.binning
        stack = self._stacks[f"stack/{self.background.channel.features[axis]}"]
        stack_bins = stack.axes["value"].index(values) + 1
        fit_bins = count_below(binning.fit_edges[axis], values)
        add_events(self._by_fit_bin[axis], (stack_bins, binning.slices(events.m), fit_bins), events.weights)

    def _post_fit_effects(self, axis: int, region: str) -> tuple[Array, Array]:
        """By bin of a feature's stack: the factor on its background, and the variance that the fit leaves it."""
        zones = self.background.channel.cuts.zones(np.append(self.background.binning.slice_edges, np.inf))
        slices = np.isin(zones, ZONES_OF_REGIONS[region])
        counted = self._by_fit_bin[axis][:, slices]
        in_fit_bins = counted.sum(axis=0)
        shares = counted / np.where(in_fit_bins > 0, in_fit_bins, np.inf)
        before = counted.sum(axis=(1, 2))
        after = before + np.tensordot(shares, self._post_fit[axis].added[slices])
        factors = np.divide(after.clip(min=0), before, np.ones(len(before)), where=before > 0)
        # The spectrum of M alone decides how many events the background has.
        factors *= before.sum() / (factors @ before) if factors @ before else 1.0
        return factors, np.sum(np.tensordot(shares, self._post_fit[axis].errors[slices]) ** 2, axis=1)

    def finished(self) -> dict[str, hist.Hist[Any]]:
        """The stacks, and as `band/NAME` the background by region and value, with the variance of its fit."""
        histograms: dict[str, hist.Hist[Any]] = {}
        channel = self.background.channel
        for name in channel.variables:
            stack = self._stacks[f"stack/{name}"].copy()
            band = weighted(*stack.axes[1:])
            modelled = stack.view(flow=True)[BACKGROUND_COMPONENTS]
            # The spectrum of M is that of the data, so the fit does nothing more to it, and it has no band.
            if name in channel.features:
                for index, region in enumerate(self.regions):
                    factors, variances = self._post_fit_effects(channel.features.index(name), region)
                    band.view(flow=True)["variance"][index] = variances
                    modelled["value"][:, index] *= factors
                    modelled["variance"][:, index] *= factors**2
            band.view(flow=True)["value"] = modelled["value"].sum(axis=0)
            histograms |= {f"stack/{name}": stack, f"band/{name}": band}
        return histograms

    def components(self) -> list[Component]:
        stack = self._stacks[f"stack/{self.background.channel.tail_variable}"]
        components = []
        yields = stack.values(flow=True)[BACKGROUND_COMPONENTS].sum(axis=2)
        for key, totals in zip(self._modelled, yields.tolist(), strict=True):
            by_region = dict(zip(self.regions, totals, strict=True))
            kind, _, name = key.partition(":")
            components.append(Component(name or kind, kind, by_region["sideband"], by_region.get("tail")))
        return components
