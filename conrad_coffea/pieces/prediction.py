"""ABCD with a stage's κ, on a four-region histogram that the user has filled."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np

from conrad_coffea.columnar.histograms import ZONES, abcd, edge_index, split_regions
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import StoredBackground, TrainedSearch
from conrad_coffea.method.abcd.agreement import agreement
from conrad_coffea.method.abcd.correction import Correction
from conrad_coffea.method.abcd.counting import evaluate
from conrad_coffea.method.abcd.regions import Estimate
from conrad_coffea.method.abcd.shapes import per_bin_prediction
from conrad_coffea.method.events import TAIL, VALIDATION

__all__ = ["Prediction", "predict"]

log = logging.getLogger(__name__)

COMPARED_FPRS = (0.0, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1.0)
"""The bins in which a histogram is compared with the data of the fit."""
LEAST_AGREEMENT = 1e-3
OTHER_EVENTS = (
    "The stage's κ does not apply to these events, so there is no z_local: their scores and zones are not distributed "
    "like those of the data that it was fitted to, as after another selection or calibration. Treat the data and the "
    "control alike, and fit the stage again."
)
SHAPE_BY_BIN = (
    "The shape is B·C/D in each bin, as the stage has not seen the background's {names}. It holds only if the score is "
    "independent of {tail} within each bin. Check that with validation=True."
)


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """Region A at one working point. What is undefined is None, and `note` says why."""

    fpr: float
    observed: int
    expected: float | None
    """κ·B·C/D."""
    error: float | None
    """Of `expected`: the statistics of the data and of κ, the non-closure and the systematics."""
    z_local: float | None
    kappa: float | None
    kappa_error: float | None
    non_closure: float | None
    systematics: dict[str, float]
    """By nuisance, the shift of log κ."""
    note: str | None
    shape: hist.Hist[Any] | None
    """The expected events in A, over the histogram's further axes."""
    observed_shape: hist.Hist[Any] | None


def predict(model: TrainedSearch, regions: hist.Hist[Any], fpr: float, validation: bool) -> Prediction:
    background = _background(model, validation)
    correction = _correction(background, fpr)
    counts = _as_counts(regions)
    plane: Any = counts.project("fpr", "zone")
    validation_data = abcd(plane, fpr, validation=True)
    if validation:
        counting = correction.validation_counting(validation_data)
    else:
        counting = correction.counting(abcd(plane, fpr), validation_data)
    figures = evaluate(counting)
    non_closure = None if validation else correction.non_closure(validation_data)
    notes = [figures.note]

    applies = _agreement(model, background, plane) >= LEAST_AGREEMENT
    if not applies:
        log.warning("%s", OTHER_EVENTS)
        notes.append(OTHER_EVENTS)

    shape = observed_shape = None
    if counts.ndim > 2:
        zone = VALIDATION if validation else TAIL
        observed, *_ = _by_region(counts, fpr, zone)
        observed_shape = _filled(counts.axes[2:], values=observed, variances=observed)
        if figures.corrected is not None and figures.corrected_error is not None:
            total = Estimate(value=figures.corrected, error=figures.corrected_error)
            shape, remark = _shape(model, background, counts, fpr, zone, total)
            notes.append(remark)

    return Prediction(
        fpr=fpr,
        observed=round(counting.data.A),
        expected=figures.corrected,
        error=figures.corrected_error,
        z_local=figures.z_local if applies else None,
        kappa=figures.kappa,
        kappa_error=figures.kappa_error,
        non_closure=non_closure.value if non_closure else None,
        systematics=dict(counting.systematics),
        note=" ".join(filter(None, notes)) or None,
        shape=shape,
        observed_shape=observed_shape,
    )


def _background(model: TrainedSearch, validation: bool) -> StoredBackground:
    if model.background is None:
        raise InputError("This model is from a release that stored no κ. Repeat its run, or use AnomalyStage.fit.")
    if model.cuts.blind and not validation:
        raise InputError("This model is from a blind run, and has no κ for the tail. Pass validation=True.")
    return model.background


def _correction(background: StoredBackground, fpr: float) -> Correction:
    for correction in background.corrections:
        if np.isclose(correction.fpr, fpr, rtol=1e-12, atol=0):
            return correction
    known = ", ".join(f"{known_fpr:g}" for known_fpr in background.fprs)
    raise InputError(
        f"The stage has no κ at an FPR of {fpr:g}. Choose from {known}, or add it to the config's working_points and "
        "fit again."
    )


def _as_counts(regions: hist.Hist[Any]) -> hist.Hist[Any]:
    """A weight that all events share means nothing, as in a run."""
    if not isinstance(regions, hist.Hist):
        raise InputError(f"predict needs the histogram that stage.regions fills, not a {type(regions).__name__}.")
    names = list(regions.axes.name)
    if names[:2] != ["fpr", "zone"] or tuple(regions.axes["zone"]) != ZONES:
        raise InputError(
            f"The histogram has the axes {', '.join(names)}, but its first two must be fpr and zone, as stage.regions "
            'fills them. Choose from any before those, as in regions["data", "nominal", :, :].'
        )
    values, variances = regions.values(flow=True), regions.variances(flow=True)
    weight = variances.sum() / values.sum() if variances is not None and values.sum() > 0 else 1.0
    if variances is None or not np.allclose(variances, values * weight, rtol=1e-5, atol=0):
        raise InputError(
            'The histogram is weighted, but a significance needs event counts. Fill it without the column "weight".'
        )
    counts = np.round(values / weight)
    return _filled(regions.axes, values=counts, variances=counts)


def _agreement(model: TrainedSearch, background: StoredBackground, plane: hist.Hist[Any]) -> float:
    edges = np.intersect1d(plane.axes["fpr"].edges, COMPARED_FPRS)
    if not len(edges) or (edges[0], edges[-1]) != (0, 1):
        raise InputError("The histogram's axis fpr must reach from 0 to 1. Do not slice it.")
    counts = np.add.reduceat(plane.values(), np.searchsorted(plane.axes["fpr"].edges, edges[:-1]))
    fitted = np.add.reduceat(background.data_counts, np.searchsorted([0, *background.fprs], edges[:-1]))
    if model.cuts.blind:
        counts[:, TAIL] = 0
    return agreement(counts, fitted, edges)


def _filled(axes: Any, values: Array, variances: Array) -> hist.Hist[Any]:
    histogram: hist.Hist[Any] = hist.Hist(*axes, storage=hist.storage.Weight())
    histogram.view(flow=True)["value"] = values
    histogram.view(flow=True)["variance"] = variances
    return histogram


def _by_region(counts: hist.Hist[Any], fpr: float, zone: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D over the further axes, with their flow bins. A and C are in `zone`."""
    return split_regions(counts.values(flow=True), edge_index(counts, fpr), zone)


def _shape(
    model: TrainedSearch, background: StoredBackground, counts: hist.Hist[Any], fpr: float, zone: int, total: Estimate
) -> tuple[hist.Hist[Any] | None, str | None]:
    """The `total` spread over the further axes, and what there is to say of that."""
    events = background.events
    axes = counts.axes[2:]
    unseen = [axis.name for axis in axes if axis.name not in events]
    remark = None
    if unseen:
        values, variances = per_bin_prediction(*_by_region(counts, fpr, zone)[1:])
        remark = SHAPE_BY_BIN.format(names=", ".join(unseen), tail=model.variables.tail)
    else:
        in_a = (1 - events["score"] < fpr) & (model.cuts.zones(events[model.variables.tail]) == zone)
        columns = [events[axis.name][in_a] for axis in axes]
        # The fit moves whole numbers too.
        columns = [
            np.round(column).astype(int) if axis.traits.discrete else column
            for axis, column in zip(axes, columns, strict=True)
        ]
        filled = hist.Hist(*axes, storage=hist.storage.Weight()).fill(*columns, weight=events["weight"][in_a])
        axes = filled.axes  # One that grows may have done so.
        values, variances = filled.view(flow=True)["value"], filled.view(flow=True)["variance"]
    if values.sum() <= 0:
        return None, "There is no shape, as no background is known in A."
    shares = values / values.sum()
    shape_variances = variances * (total.value / values.sum()) ** 2
    return _filled(axes, total.value * shares, shape_variances + (total.error * shares) ** 2), remark
