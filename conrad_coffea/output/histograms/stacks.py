"""The fitted background by component, against the data, and the data events that stand out most."""

from __future__ import annotations

from typing import Any

import hist
import numpy as np

from conrad_coffea.core.arrays import Array, above
from conrad_coffea.output.histograms.chunks import Weighted
from conrad_coffea.output.histograms.features import FeatureHistograms, categories, weighted
from conrad_coffea.output.histograms.regions import MODELLED, label
from conrad_coffea.significance.excess.findings import Component, Contributor
from conrad_coffea.significance.global_test import Outcome

__all__ = ["Stacks"]

REGIONS = ["sideband", "tail"]
MOST_CONTRIBUTORS = 20
ORIGIN = "origin_"


class Stacks:
    """`stack/NAME` has the axes component, region and value. `excess` is the fitted one, on top of the background."""

    def __init__(self, outcome: Outcome, features: FeatureHistograms, blind: bool) -> None:
        self.outcome, self.config, self.regions = outcome, features.config, REGIONS[: 1 if blind else 2]
        simulated = [f"background:{process.name}" for process in outcome.background.reference.processes]
        self._learned = [f"learned:{index + 1}" for index in range(len(outcome.learned))]
        self._modelled = ["control", *simulated, *self._learned]
        axes = categories("component", ["data", *self._modelled, "excess"]), categories("region", self.regions)
        self.histograms: dict[str, hist.Hist[Any]] = {
            f"stack/{name}": weighted(*axes, axis) for name, axis in features.axes.items()
        }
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
        else:
            # From the data's events, as the background may have none where the excess lies.
            parts["excess"] = -np.expm1(-fitted.excess)
            self._keep_contributors(chunk, tail * parts["excess"])
            self._keep_strays(chunk, parts["excess"])
        for region, rows in zip(self.regions, (~tail, tail), strict=False):
            for name, histogram in self.histograms.items():
                values = table[name.removeprefix("stack/")][rows]
                for component, weights in parts.items():
                    histogram.fill(component, region, values, weight=weights[rows])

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
        """Ranked by how far they lie beyond the background's reach, in units of that whole range."""
        columns, (low, high) = (self.config.tail_variable, *self.config.features), self.outcome.reach.T[:, :, None]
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
        for key, (sideband, *tail) in zip(self._modelled, totals.tolist(), strict=True):
            kind, _, name = key.partition(":")
            name = f"learned component {name}" if kind == "learned" else name or kind
            components.append(Component(name, kind, sideband, tail[0] if tail else None, locations.get(key, {})))
        return components
