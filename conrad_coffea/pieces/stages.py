"""Trained models as stages that add columns to a table, inside anybody's processor."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import awkward as ak
import hist
import numpy as np

from conrad_coffea.columnar.histograms import fill_entries, region_histogram
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.graphs import chunkwise
from conrad_coffea.formats.trained import TrainedSearch, load_trained, save_trained
from conrad_coffea.method.randomness import EVENT_NUMBER, UNNUMBERED
from conrad_coffea.pieces.prediction import Prediction, predict
from conrad_coffea.pieces.tables import Columns, require_table, with_columns

if TYPE_CHECKING:
    from conrad_coffea.steps.session import ConfigSource

__all__ = ["AnomalyStage", "LatentStage"]

log = logging.getLogger(__name__)

AnyTable = TypeVar("AnyTable")
STRAYED = (
    "These events include some that the trees trained on, with changed values, as after a recalibration. They fall "
    "into other folds, so their scores are biased and region A is too large. Fit the stage again on the changed "
    f'events, or give the event numbers as a column "{EVENT_NUMBER}", both to the fit and to the stage.'
)


@lru_cache(maxsize=4)
def _build(saved: bytes) -> TrainedSearch:
    """The Runner unpickles a processor for every chunk, but a worker builds its model once."""
    return archive.loads(TrainedSearch, saved)


class LatentStage:
    """Adds the latents `z_0`, `z_1`, … to a table that holds the tail variable and the features.

    Events with a missing or non-finite input stay, with NaN for what cannot be computed.
    """

    def __init__(self, saved: bytes) -> None:
        self._saved = saved

    @classmethod
    def fit(cls, control: Any, *, config: ConfigSource = None, seed: int = 1) -> Self:
        """Train the flow on a table of control events, as `run` does."""
        from conrad_coffea.pieces.fitting import fit_flow  # A worker that only scores needs none of the steps.

        return cls(archive.dumps(fit_flow(control, config, seed)))

    @classmethod
    def load(cls, run: str | Path, channel: str | int = "") -> Self:
        """From the folder that `save` or `conrad run` wrote. A run with channels has a model for each."""
        return cls(archive.dumps(load_trained(run, str(channel))))

    def save(self, folder: str | Path) -> None:
        save_trained(folder, self._saved)

    @property
    def _model(self) -> TrainedSearch:
        return _build(self._saved)

    def _compute(self, table: Table) -> Table:
        return self._model.latents(table)

    @chunkwise
    def _added(self, columns: Any) -> ak.Array:
        table = _model_inputs(self._model, columns)
        finite: Any = np.logical_and.reduce([np.abs(column) <= np.finfo(np.float32).max for column in table.values()])
        added = {}
        for name, values in self._compute(take(table, finite)).items():
            added[name] = np.full(len(finite), np.nan if values.dtype.kind == "f" else -1, values.dtype)
            added[name][finite] = values
        return ak.Array(added)

    def __call__(self, columns: AnyTable) -> AnyTable:
        require_table(columns, "The stage's input")
        extended: AnyTable = with_columns(columns, self._added(columns))
        return extended


class AnomalyStage(LatentStage):
    """Adds the latents, `score` and `fold`. An event gets its score from the trees that did not train on its fold."""

    @classmethod
    def fit(cls, data: Any, control: Any, *, config: ConfigSource = None, seed: int = 1) -> Self:  # type: ignore[override]
        """Train the flow and the trees on two tables, and measure κ in the fitted background, as `run` does."""
        from conrad_coffea.pieces.fitting import fit_search

        return cls(archive.dumps(fit_search(data, control, config, seed)))

    @classmethod
    def load(cls, run: str | Path, channel: str | int = "") -> Self:
        stage = super().load(run, channel)
        if not stage._model.classifier.forests:
            raise InputError(f"{run} holds a flow without trees. Load it as a LatentStage, or use AnomalyStage.fit.")
        return stage

    def _compute(self, table: Table) -> Table:
        model = self._model
        points = model.variables.points(table)
        added = model.classified(points)
        if model.landmarks and model.landmarks.have_strayed(points, added["fold"]):
            _warn(STRAYED)
        return added

    def regions(
        self, columns: Any, working_points: Iterable[float] = (), *, axes: Sequence[Any] = ()
    ) -> hist.Hist[Any]:
        """The four-region histogram of a scored table, weighted by `weight` if it has that. `predict` reads it.

        The config's working points are edges already, and so are 1, 2, 3 and 5 times each power of ten from 1e-4.
        Each of `axes` is filled from the column of its name. Dask-awkward columns give a `hist.dask.Hist`.
        """
        require_table(columns, "The input of regions")
        further_axes = _checked_axes(axes)
        own_points = self._model.background.fprs if self._model.background else []
        plane = region_histogram([*own_points, *working_points])
        return fill_entries([*plane.axes, *further_axes], self._entries(columns, _AxisColumns(further_axes)))

    @chunkwise
    def _entries(self, columns: Any, further: _AxisColumns) -> ak.Array:
        tail = self._model.variables.tail
        reader = Columns(columns, [tail, "score", "weight", *(axis.name for axis in further.axes)])
        zones = self._model.cuts.zones(reader.floats(tail).astype(np.float32))
        weights = reader.floats("weight") if "weight" in reader else np.ones(len(zones))
        return ak.Array({"score": reader.floats("score"), "zone": zones, "weight": weights} | further.read(reader))

    def predict(self, regions: hist.Hist[Any], fpr: float, *, validation: bool = False) -> Prediction:
        """The background in region A of the data's histogram, with κ and its uncertainties, as `run` gives it.

        With `validation`, the validation region stands in for the tail.
        """
        return predict(self._model, regions, fpr, validation)


def _model_inputs(model: TrainedSearch, columns: Any) -> Table:
    event_hash = model.variables.event_hash
    reads_numbers = EVENT_NUMBER in event_hash.inputs
    reader = Columns(columns, event_hash.columns, reads_numbers)
    table = {name: reader.floats(name) for name in (model.variables.tail, *model.variables.features)}
    if "event_id" in event_hash.columns:
        table["event_id"] = reader.whole_numbers("event_id").astype(np.uint64)
    if reads_numbers:
        table[EVENT_NUMBER] = reader.event_numbers()
    needs_numbers = EVENT_NUMBER in event_hash.columns
    if needs_numbers and len(table[EVENT_NUMBER]) and np.all(table[EVENT_NUMBER] == UNNUMBERED):
        raise InputError(f'The stage needs the column "{EVENT_NUMBER}", as its fit had events with equal values.')
    return table


def _checked_axes(axes: Sequence[Any]) -> list[Any]:
    if isinstance(axes, hist.axis.AxesMixin) or not all(isinstance(axis, hist.axis.AxesMixin) for axis in axes):
        raise InputError('axes must be a list of axes, such as [hist.axis.Regular(20, 0, 400, name="mass")].')
    names = ["", "fpr", "zone", *(axis.name for axis in axes)]
    if len(set(names)) < len(names):
        raise InputError("Each axis needs the name of its column, which must differ from fpr, zone and the others.")
    return list(axes)


class _AxisColumns:
    """The further axes as one object, which a task graph passes on without looking inside."""

    def __init__(self, axes: list[Any]) -> None:
        self.axes = axes

    def read(self, columns: Columns) -> dict[str, Array]:
        return {f"axis_{index}": _axis_values(axis, columns) for index, axis in enumerate(self.axes)}


def _axis_values(axis: Any, columns: Columns) -> Array:
    if isinstance(axis, hist.axis.StrCategory):
        return columns.texts(axis.name)
    return columns.whole_numbers(axis.name) if axis.traits.discrete else columns.floats(axis.name)


def _warn(message: str) -> None:
    """A Dask worker's log is out of the user's sight, so its client is told too."""
    log.warning("%s", message)
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            distributed.warn(message)
