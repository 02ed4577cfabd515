"""The fitted background by component, against the data, and the data events that stand out most."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.core.arrays import Array, Table, above
from conrad_coffea.method.kernels import add_rows
from conrad_coffea.output.histograms.chunks import Weighted
from conrad_coffea.output.histograms.features import FeatureHistograms, categories, weighted
from conrad_coffea.output.histograms.regions import MODELLED, label
from conrad_coffea.significance.excess.findings import Component, Contributor
from conrad_coffea.significance.model import Fitted
from conrad_coffea.significance.outcome import ChannelOutcome
from conrad_coffea.significance.slicing import TAIL, VALIDATION

__all__ = ["MOST_CONTRIBUTORS", "Stacks"]

REGIONS = ["sideband", "tail", "validation"]
MOST_CONTRIBUTORS = 20
ORIGIN = "origin_"


class Stacks:
    """`stack/NAME` has the axes component, region and value. `excess` is the fitted one, on top of the background.

    The validation region is a part of the sideband.
    """

    def __init__(self, outcome: ChannelOutcome, features: FeatureHistograms, blind: bool) -> None:
        self.outcome, self.config, self.regions = outcome, features.config, REGIONS[:: 1 + blind]
        simulated = [f"background:{process.name}" for process in outcome.background.reference.processes]
        self._learned = [f"learned:{index + 1}" for index in range(len(outcome.learned))]
        self._modelled = ["control", *simulated, *self._learned]
        axes = categories("component", ["data", *self._modelled, "excess"]), categories("region", self.regions)
        self.histograms: dict[str, hist.Hist[Any]] = {
            f"stack/{name}": weighted(*axes, axis) for name, axis in features.axes.items()
        }
        self._gradients = {
            name: np.zeros((axis.extent, *outcome.background.beta.shape)) for name, axis in features.axes.items()
        }
        """Of the background's yield with the model's coefficients, by (bin, slice, function)."""
        self.contributors: list[Contributor] = []
        self.strays: list[tuple[float, Contributor]] = []
        self.stray_events = 0

    def fill(self, chunk: Weighted) -> None:
        fitted, sample, table = chunk.fitted, chunk.sample, chunk.table
        if fitted is None or not len(fitted.weights) or sample.role == "signal":
            return
        tail, parts = above(table[self.config.tail_variable], self.config.tail_cut), {"data": fitted.weights}
        if sample.role in MODELLED:
            parts = {label(sample): fitted.weights * (1 - fitted.learned.sum(axis=1))}
            parts |= {name: fitted.weights * share for name, share in zip(self._learned, fitted.learned.T, strict=True)}
            self._fill_gradients(table, fitted)
        else:
            # From the data's events, as the background may have none where the excess lies.
            parts["excess"] = -np.expm1(-fitted.excess)
            self._keep_contributors(chunk, tail * parts["excess"])
            self._keep_strays(chunk, parts["excess"])
        validation = self.outcome.background.basis.mixture.slicing.zones[fitted.slices] == VALIDATION
        for region in self.regions:
            rows = np.flatnonzero({"sideband": ~tail, "tail": tail, "validation": validation}[region])
            for name, histogram in self.histograms.items():
                values = table[name.removeprefix("stack/")][rows]
                for component, weights in parts.items():
                    histogram.fill(component, region, values, weight=weights[rows])

    def _fill_gradients(self, table: Table, fitted: Fitted) -> None:
        rows, weights = np.arange(len(fitted.weights)), fitted.weights.astype(np.float32)
        for name, sums in self._gradients.items():
            bins = self.histograms[f"stack/{name}"].axes["value"].index(table[name]) + 1
            total = np.zeros((sums[..., 0].size, sums.shape[2]), np.float32)
            add_rows(total, 0, bins.astype(np.intp) * sums.shape[1] + fitted.slices, weights, fitted.functions, rows)
            sums += total.reshape(sums.shape)

    def bands(self) -> dict[str, hist.Hist[Any]]:
        """`band/NAME` is the background by region and value, with the variance of its systematics."""
        model, found = self.outcome.background, {}
        zones = model.basis.mixture.slicing.zones
        inside = {"sideband": zones != TAIL, "tail": zones == TAIL, "validation": zones == VALIDATION}
        for name, sums in self._gradients.items():
            gradients = np.array([sums * inside[region][:, None] for region in self.regions])
            found[f"band/{name}"] = band = weighted(*self.histograms[f"stack/{name}"].axes[1:])
            band.view(flow=True)[...] = np.stack([gradients[..., 0].sum(axis=2), model.variances(gradients)], axis=-1)
        return found

    def _event(self, chunk: Weighted, row: int, share: float) -> Contributor:
        table, names = chunk.table, (self.config.tail_variable, *self.config.features)
        origin = {name.removeprefix(ORIGIN): int(table[name][row]) for name in table if name.startswith(ORIGIN)}
        return Contributor(
            chunk.sample.name,
            chunk.scored.file,
            origin,
            {name: float(table[name][row]) for name in names},
            float(share),
        )

    def _keep_strays(self, chunk: Weighted, shares: Array) -> None:
        """Ranked by how far they lie beyond the background's extent, in units of that whole range."""
        columns, (low, high) = (self.config.tail_variable, *self.config.features), self.outcome.extent.T[:, :, None]
        values = np.array([chunk.table[name] for name in columns])
        beyond = np.max(np.maximum(low - values, values - high) / (high - low + 1e-30), axis=0)
        rows = np.flatnonzero(beyond > 0)
        self.stray_events += len(rows)
        self.strays += [
            (-beyond[row], self._event(chunk, row, shares[row]))
            for row in rows[np.lexsort((*values[::-1, rows], -beyond[rows]))[:MOST_CONTRIBUTORS]]
        ]
        self.strays.sort(key=lambda pair: (pair[0], *pair[1].values.values()))
        del self.strays[MOST_CONTRIBUTORS:]

    def _keep_contributors(self, chunk: Weighted, shares: Array) -> None:
        order = np.lexsort((chunk.table[self.config.tail_variable], -shares))[:MOST_CONTRIBUTORS]
        self.contributors += [self._event(chunk, row, shares[row]) for row in order[shares[order] > 0]]
        self.contributors.sort(key=lambda one: (-one.share, *one.values.values()))
        del self.contributors[MOST_CONTRIBUTORS:]

    def components(self) -> list[Component]:
        totals = self.histograms[f"stack/{self.config.tail_variable}"].values(flow=True).sum(axis=2)[1:-1]
        locations = dict(zip(self._learned, self.outcome.learned, strict=True))
        components = []
        for key, (sideband, *tail, _) in zip(self._modelled, totals.tolist(), strict=True):
            kind, _, name = key.partition(":")
            name = f"learned component {name}" if kind == "learned" else name or kind
            components.append(Component(name, kind, sideband, tail[0] if tail else None, locations.get(key, {})))
        return components
