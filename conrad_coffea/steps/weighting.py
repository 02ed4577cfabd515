"""Scored events with their weights in the fitted background model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED
from conrad_coffea.significance.model import BackgroundModel, Fitted
from conrad_coffea.steps.scoring import Scored

__all__ = ["Weighted", "weigh"]


@dataclass(frozen=True)
class Weighted:
    scored: Scored
    counted: dict[str, Table]
    """By variation: the rows that enter the four regions, with the weights by which they do."""
    fitted: Fitted | None = None
    """Of all nominal rows."""

    @property
    def sample(self) -> Sample:
        return self.scored.sample

    @property
    def table(self) -> Table:
        return self.scored.tables["nominal"]


def _held_out_factors(model: TrainedSearch, background: BackgroundModel, samples: list[Sample]) -> Array:
    """By bin of M: what lets the control events that the flow never saw stand for all."""
    slicing = background.basis.mixture.slicing
    whole, held_out = np.zeros((2, len(slicing.bin_edges) + 1))
    for table in tables(sample for sample in samples if sample.role == "control"):
        points = model.variables.points(table)
        bins = slicing.bins(points.m)
        whole += np.bincount(bins, points.weights, len(whole))
        held_out += np.bincount(bins, points.weights * model.held_out(points), len(whole))
    usual = np.full(len(whole), 1 / (1 - model.flow_fraction))
    return np.asarray(np.divide(whole, held_out, usual, where=(whole > 0) & (held_out > 0)))


def _source(sample: Sample, background: BackgroundModel) -> int:
    if sample.role == "background" and sample.rows:
        return SIMULATED + [process.name for process in background.reference.processes].index(sample.name)
    return CONTROL if sample.role == "control" else DATA


def weigh(
    model: TrainedSearch, background: BackgroundModel | None, samples: list[Sample], chunks: Iterable[Scored]
) -> Iterator[Weighted]:
    """Adds the column `excess`. Without a background model, events keep their own weights."""
    factors = _held_out_factors(model, background, samples) if background else np.empty(0)
    for chunk in chunks:
        sample, counted, nominal = chunk.sample, {}, None
        for variation, table in chunk.tables.items():
            weights, excess = table["weight"], np.full(len(table["weight"]), np.nan)
            if background:
                points = model.variables.points(table)
                z = np.stack([table[f"z_{axis}"] for axis in range(points.x.shape[1])], axis=1)
                fitted = background(background.reference.place(points, z, _source(sample, background)))
                weights, excess, nominal = fitted.weights, fitted.excess, fitted if variation == "nominal" else nominal
                if sample.role == "control":
                    weights = weights * factors[background.basis.mixture.slicing.bins(points.m)]
            table["excess"] = excess.astype(np.float32)
            counted[variation] = take(table | {"weight": weights}, table["step"] >= 0)
        yield Weighted(chunk, counted, nominal)
