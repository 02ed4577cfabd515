"""The data less the background, in every cell that holds an event. Candidates are proposed from these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array, fingerprint
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.events import Events
from conrad_coffea.method.kernels import count_below

__all__ = ["Residuals", "count_residuals"]

MOST_PARTS = 16


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """A sparse histogram, with a row for each cell of M and x that holds an event.

    Three features have at most about two million such cells. With five or more, nearly every event has its own, so the
    memory grows with the events.
    """

    slices: Array
    """0 for the whole sideband, and from 1 on for the searched slices."""
    cells: Array
    """By (feature, row)."""
    values: Array
    variances: Array
    """With a the typical weight, data less background has the variance (1 + a) · y. So each event counts 1 / (1 + a).

    The variance of that sum is estimated from data and background together, as in eq. 2.
    """

    def __getitem__(self, rows: Array) -> "Residuals":
        return Residuals(
            slices=self.slices[rows],
            cells=self.cells[:, rows],
            values=self.values[rows],
            variances=self.variances[rows],
        )

    def __neg__(self) -> "Residuals":
        return replace(self, values=-self.values)

    def scaled(self, factor: float) -> "Residuals":
        """As if there were so many times the events."""
        return replace(self, values=factor * self.values, variances=factor * self.variances)

    @classmethod
    def total(cls, parts: Sequence["Residuals"]) -> "Residuals":
        """The sum of the parts, with one row for each cell."""
        slices = np.concatenate([part.slices for part in parts])
        cells = np.hstack([part.cells for part in parts])
        _, first, row = np.unique(fingerprint(slices, *cells), return_index=True, return_inverse=True)
        return cls(
            slices=slices[first],
            cells=cells.take(first, axis=1),
            values=np.bincount(row, np.concatenate([part.values for part in parts])),
            variances=np.bincount(row, np.concatenate([part.variances for part in parts])),
        )


@dataclass(frozen=True)
class _Parts:
    """A sum that is under way. Merging takes a sort, so it waits until several parts have come together."""

    parts: list[Residuals]

    def __add__(self, other: "_Parts") -> "_Parts":
        parts = self.parts + other.parts
        return _Parts([Residuals.total(parts)] if len(parts) >= MOST_PARTS else parts)


def _of_chunk(background: Background, searched: range, derived: Sequence[DerivedAxis], events: Events) -> _Parts:
    slices = background.binning.slices(events.m)
    x = background.features(events)
    weights = background.weights(events)
    typical = background.typical_weights(events)
    is_data = events.role == "data"
    if derived:
        cells = [axis.cells(events.m, x) for axis in derived]
    else:
        cells = list(map(count_below, background.binning.cell_edges, x.T))
    by_event = Residuals(
        slices=(slices - searched.start + 1).clip(min=0).astype(np.uint8),
        cells=np.array(cells, np.uint8),
        values=exactly_summable((weights if is_data else -weights) / (1 + typical)),
        variances=exactly_summable(np.abs(weights) * (typical if is_data else 1) / (1 + typical) ** 2),
    )
    is_counted = (slices < searched.stop) & background.is_kept(events.m, x)
    return _Parts([Residuals.total([by_event[is_counted]])])


def count_residuals(background: Background, searched: range, derived: Sequence[DerivedAxis] = ()) -> Residuals:
    """In the cells of the features, or of `derived` axes in their place."""
    return Residuals.total(background.channel.total(partial(_of_chunk, background, searched, derived)).parts)
