"""Fill: score every event, weigh it in the fitted background, fill the histograms and write the columns."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.output.columns import ColumnWriter
from conrad_coffea.output.histograms.bins import ExcessBins
from conrad_coffea.output.histograms.chunks import Scored, Weighted
from conrad_coffea.output.histograms.features import FeatureHistograms, ScoreHistograms, value_axes
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.histograms.stacks import Stacks
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.outcome import Outcome
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Session

__all__ = ["Filled", "fill", "fill_unscored", "measure"]


@dataclass(frozen=True)
class Filled:
    counts: EventCounts
    features: FeatureHistograms
    scores: ScoreHistograms
    stacks: Stacks | None


def fill(
    session: Session, setups: list[Setup], models: list[TrainedSearch], outcome: Outcome
) -> tuple[list[Filled], ExcessBins | None]:
    """One pass over the events of each channel."""
    everything, found = [one for setup in setups for one in setup.samples + setup.signals], []
    axes, columns = value_axes(everything, session.config), ColumnWriter(session.output)
    bins, tested = (
        ExcessBins(outcome, everything) if outcome.leading else None,
        {one.name: one for one in outcome.channels},
    )
    for setup, model in zip(setups, models, strict=True):
        samples, own = setup.samples + setup.signals, tested.get(setup.channel)
        counts = EventCounts(model, own.background if own else None, samples, session.config.working_points)
        features = FeatureHistograms(samples, setup.config, axes)
        scores = ScoreHistograms(counts, features, own.excess_from if own else None)
        stacks = Stacks(own, features, model.cuts.blind) if own else None
        for chunk in weigh(model, counts.background, samples, score(model, samples, session.work)):
            counts.fill(chunk)
            scores.fill(chunk)
            features.fill(chunk.sample, chunk.table)
            if stacks:
                stacks.fill(chunk)
            if bins:
                bins.fill(setup.channel, chunk, model.variables.points(chunk.table))
            fitted = {"fitted_weight": chunk.fitted.weights} if chunk.fitted else {}
            columns.write(chunk.sample, chunk.table | fitted | chunk.table)
        found.append(Filled(counts, features, scores, stacks))
    return found, bins


def fill_unscored(session: Session, samples: list[Sample]) -> FeatureHistograms:
    features = FeatureHistograms(samples, session.config, value_axes(samples, session.config))
    columns = ColumnWriter(session.output)
    for sample in samples:
        for table in tables([sample]):
            features.fill(sample, table)
            columns.write(sample, table)
    return features


def measure(
    model: TrainedSearch, background: BackgroundModel | None, samples: list[Sample], fprs: Iterable[float], work: Work
) -> EventCounts:
    """Score and count, keeping no columns."""
    counts = EventCounts(model, background, samples, fprs)
    for chunk in weigh(model, background, samples, score(model, samples, work)):
        counts.fill(chunk)
    return counts


def _score(model: TrainedSearch, item: tuple[dict[str, Table], bool]) -> dict[str, Table]:
    return {name: model.score(table, control=item[1]) for name, table in item[0].items()}


def score(model: TrainedSearch, samples: list[Sample], work: Work) -> Iterator[Scored]:
    loaded: deque[Scored] = deque()

    def items() -> Iterator[tuple[dict[str, Table], bool]]:
        for sample in samples:
            for chunk in sample.chunks:
                loaded.append(Scored(sample, chunk.file, sample.load(chunk)))
                tables = loaded[-1].tables.items()
                inputs = {
                    name: {column: table[column] for column in model.variables.event_hash.columns}
                    for name, table in tables
                }
                yield inputs, sample.role == "control"

    total = sum(len(sample.chunks) for sample in samples)
    for added in work.map(_score, model, items(), "Scoring events", total=total):
        chunk = loaded.popleft()
        yield Scored(chunk.sample, chunk.file, {name: table | added[name] for name, table in chunk.tables.items()})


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
