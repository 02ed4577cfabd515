"""Trained models as stages that add columns to an awkward array, inside anybody's processor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import awkward as ak
import hist
import numpy as np

from conrad_coffea.columnar.histograms import fill_lazily, fill_regions, region_histogram
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.graphs import chunkwise, concrete, is_lazy
from conrad_coffea.formats.trained import TrainedSearch, load_trained

__all__ = ["AnomalyStage", "LatentStage"]


@lru_cache(maxsize=4)
def _build(saved: bytes) -> TrainedSearch:
    """The Runner unpickles a processor for every chunk, but a worker builds its model once."""
    return archive.loads(TrainedSearch, saved)


def _column(columns: ak.Array, name: str) -> Array:
    if name not in columns.fields:
        raise InputError(f'The stage needs the column "{name}". {nearest(name, columns.fields)}')
    if columns[name].ndim > 1:
        raise InputError(f'The column "{name}" is jagged. Give one number an event, for example with ak.firsts.')
    values = ak.to_numpy(concrete(columns[name]))
    if name == "event_id":
        return np.asarray(np.ma.filled(values, 0), dtype=np.uint64)
    return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))


class LatentStage:
    """Adds the latents `z_0`, `z_1`, … to a record array that holds the tail variable and the features.

    Events with a missing or non-finite input stay, with NaN for what cannot be computed.
    """

    def __init__(self, saved: bytes) -> None:
        self._saved = saved

    @classmethod
    def load(cls, run: str | Path, channel: str | int = "") -> Self:
        """From the folder that `conrad run` wrote. A run with channels has a model for each."""
        return cls(archive.dumps(load_trained(run, str(channel))))

    @property
    def _model(self) -> TrainedSearch:
        return _build(self._saved)

    def _compute(self, table: Table) -> Table:
        return self._model.latents(table)

    @chunkwise
    def _added(self, columns: ak.Array) -> ak.Array:
        table = {name: _column(columns, name) for name in self._model.variables.event_hash.columns}
        return ak.Array(_on_finite_rows(self._compute, table))

    def __call__(self, columns: ak.Array) -> ak.Array:
        added = self._added(columns)
        for name in added.fields:
            columns = ak.with_field(columns, added[name], name)
        return columns


class AnomalyStage(LatentStage):
    """Adds the latents, `score` and `fold`. An event gets its score from the trees that did not train on its fold."""

    def _compute(self, table: Table) -> Table:
        return self._model.classify(table)

    def regions(self, columns: ak.Array, working_points: Iterable[float] = ()) -> hist.Hist[Any]:
        """The four-region histogram of scored columns, weighted by `weight` if they have it. `abcd` reads it.

        1, 2, 3 and 5 times each power of ten from 1e-4 are working points already. Dask-awkward columns give a
        `hist.dask.Hist`, which computes to the same histogram.
        """
        histogram, entries = region_histogram(working_points), self._entries(columns)
        if is_lazy(entries):
            return fill_lazily(histogram, *ak.unzip(entries))
        fill_regions(histogram, *map(ak.to_numpy, ak.unzip(entries)))
        return histogram

    @chunkwise
    def _entries(self, columns: ak.Array) -> ak.Array:
        m = _column(columns, self._model.variables.tail).astype(np.float32)
        weights = _column(columns, "weight") if "weight" in columns.fields else np.ones(len(m))
        return ak.Array({"score": _column(columns, "score"), "zone": self._model.cuts.zones(m), "weight": weights})


def _on_finite_rows(compute: Callable[[Table], Table], table: Table) -> Table:
    finite: Any = np.logical_and.reduce([np.abs(column) <= np.finfo(np.float32).max for column in table.values()])
    added = {}
    for name, values in compute(take(table, finite)).items():
        added[name] = np.full(len(finite), np.nan if values.dtype.kind == "f" else -1, values.dtype)
        added[name][finite] = values
    return added
