"""Fill: score every event, weigh it in the fitted background, fill the histograms and write the columns."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Chunk, Sample, tables
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.output.columns import ColumnWriter
from conrad_coffea.output.histograms.bins import ExcessBins
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk
from conrad_coffea.output.histograms.features import FeatureHistograms, ScoreHistograms, value_axes
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.histograms.stacks import Stacks
from conrad_coffea.output.listed_events import ListedEvents
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.test import as_events

__all__ = ["Described", "Filled", "describe_events", "fill", "fill_unscored", "measure"]

PUREST = 1 - 1e-6
"""The largest share of the excess in an event, so that the column `excess` stays finite."""


@dataclass(frozen=True)
class Described:
    """What is gathered of a channel's events after its test, and needs no scores."""

    outcome: Outcome
    index: int
    """Of the channel in the outcome."""
    stacks: Stacks
    listed: ListedEvents

    @classmethod
    def of(cls, outcome: Outcome, channel: str, features: FeatureHistograms) -> "Described | None":
        """None if the channel was not tested."""
        for index, tested in enumerate(outcome.channels):
            if tested.name == channel:
                leading = outcome.candidates[0].candidate if outcome.excesses else None
                return cls(outcome, index, Stacks(tested.fit, features.axes), ListedEvents(tested, leading))
        return None

    @property
    def fit(self) -> BackgroundFit:
        return self.outcome.channels[self.index].fit

    def fill(self, chunk: FittedChunk) -> None:
        """Also adds the column `excess`."""
        shares = self.outcome.signal_shares(self.index, chunk.fitted.m, chunk.fitted.x)
        chunk.table["excess"] = -np.log1p(-shares.clip(max=PUREST)).astype(np.float32)
        self.stacks.fill(chunk)
        self.listed.fill(chunk)


@dataclass(frozen=True)
class Filled:
    counts: EventCounts
    features: FeatureHistograms
    scores: ScoreHistograms
    described: Described | None


def fill(
    session: Session, setups: list[Setup], models: list[TrainedSearch], outcome: Outcome
) -> tuple[list[Filled], ExcessBins | None]:
    """One pass over the events of each channel."""
    all_samples = [sample for setup in setups for sample in setup.samples + setup.signals]
    axes = value_axes(all_samples, session.config)
    columns = ColumnWriter(session.output)
    bins = ExcessBins(outcome.candidates[0], all_samples) if outcome.candidates else None
    filled = []
    for setup, model in zip(setups, models, strict=True):
        samples = setup.samples + setup.signals
        features = FeatureHistograms(samples, setup.config, axes)
        described = Described.of(outcome, setup.channel, features)
        fit = described.fit if described else None
        counts = EventCounts(model, fit, samples, session.config.working_points)
        core = outcome.candidates[0].core(described.index) if described and outcome.excesses else None
        scores = ScoreHistograms(counts, features, core)
        for chunk in _scored_chunks(model, fit, samples, session.work):
            counts.fill(chunk)
            scores.fill(chunk)
            features.fill(chunk.sample, chunk.table)
            if described:
                described.fill(chunk)
                chunk.table["fitted_weight"] = chunk.fitted.weights
            else:
                chunk.table["excess"] = np.full(len(chunk.fitted), np.nan, np.float32)
            if bins:
                bins.fill(setup.channel, chunk)
            columns.write(chunk.sample, chunk.table)
        filled.append(Filled(counts, features, scores, described))
    return filled, bins


def describe_events(setup: Setup, outcome: Outcome) -> Described | None:
    """The pass of `fill` for a channel without models, and without writing anything."""
    features = FeatureHistograms(setup.samples, setup.config, value_axes(setup.samples, setup.config))
    described = Described.of(outcome, setup.channel, features)
    if described:
        for sample in setup.samples:
            for chunk in sample.chunks:
                table = sample.load(chunk)["nominal"]
                fitted = _fitted(setup.variables, described.fit.background, sample, table)
                described.fill(FittedChunk(sample=sample, file=chunk.file, table=table, fitted=fitted))
    return described


def fill_unscored(session: Session, samples: list[Sample]) -> FeatureHistograms:
    features = FeatureHistograms(samples, session.config, value_axes(samples, session.config))
    columns = ColumnWriter(session.output)
    for sample in samples:
        for table in tables([sample]):
            features.fill(sample, table)
            columns.write(sample, table)
    return features


def measure(
    model: TrainedSearch, fit: BackgroundFit | None, samples: list[Sample], fprs: Iterable[float], work: Work
) -> EventCounts:
    """Score and count, keeping no columns."""
    counts = EventCounts(model, fit, samples, fprs)
    for chunk in _scored_chunks(model, fit, samples, work):
        counts.fill(chunk)
    return counts


def _fitted(variables: Variables, background: Background | None, sample: Sample, table: Table) -> Events:
    """Without a background model, events keep their own places and weights."""
    events = as_events(variables, table, sample.role, sample.name)
    if background is None:
        return events
    return replace(events, x=background.features(events), weights=background.weights(events))


def _held_out_factors(model: TrainedSearch, background: Background, samples: list[Sample]) -> Array:
    """By fine bin of M: what lets the control events that the flow never saw stand for all."""
    whole, held_out = np.zeros((2, len(background.shared_bins)))
    for table in tables(sample for sample in samples if sample.role == "control"):
        points = model.variables.points(table)
        labels = background.shared_bins[np.searchsorted(background.binning.spectrum_edges, points.m)]
        whole += np.bincount(labels, points.weights, len(whole))
        held_out += np.bincount(labels, points.weights * model.held_out(points), len(whole))
    usual = np.full(len(whole), 1 / (1 - model.flow_fraction))
    return np.asarray(np.divide(whole, held_out, usual, where=(whole > 0) & (held_out > 0))[background.shared_bins])


@dataclass(frozen=True)
class ToScore:
    """Some rows as a worker needs them."""

    table: Table
    is_control: bool
    moved_x: Array | None = None


def _score(model: TrainedSearch, item: list[ToScore]) -> list[Table]:
    return [model.score(rows.table, rows.is_control, rows.moved_x) for rows in item]


def _scored_chunks(
    model: TrainedSearch, fit: BackgroundFit | None, samples: list[Sample], work: Work
) -> Iterator[FittedChunk]:
    """The background's events are scored twice: where the fit has moved them, and as they are stored."""
    variables = model.variables
    background = fit.background if fit else None
    held_out_factors = _held_out_factors(model, background, samples) if background else np.empty(0)
    waiting: deque[FittedChunk] = deque()

    def as_fitted(table: Table, events: Events) -> Table:
        weights = events.weights
        if background and events.role == "control":
            weights = weights * held_out_factors[np.searchsorted(background.binning.spectrum_edges, events.m)]
        return table | dict(zip(variables.features, events.x.T, strict=True)) | {"weight": weights}

    def load(sample: Sample, chunk: Chunk) -> list[ToScore]:
        """One entry for each variation, and last the nominal rows as they are stored, if that is different."""
        stored = sample.load(chunk)
        events = {name: _fitted(variables, background, sample, table) for name, table in stored.items()}
        fitted = {name: as_fitted(table, events[name]) for name, table in stored.items()}
        waiting.append(
            FittedChunk(
                sample=sample, file=chunk.file, table=stored["nominal"], fitted=events["nominal"], scored=fitted
            )
        )
        is_control = sample.role == "control"
        inputs = {
            name: {column: table[column] for column in variables.event_hash.inputs} for name, table in stored.items()
        }
        if background is None or sample.role not in MODELLED:
            return [ToScore(table, is_control) for table in inputs.values()]
        moved = [ToScore(table, is_control, events[name].x) for name, table in inputs.items()]
        return [*moved, ToScore(inputs["nominal"], is_control)]

    items = (load(sample, chunk) for sample in samples for chunk in sample.chunks)
    total = sum(len(sample.chunks) for sample in samples)
    for added in work.map(_score, model, items, "Scoring events", total=total):
        loaded = waiting.popleft()
        by_variation = dict(zip(loaded.scored, added, strict=False))
        as_stored = added[-1] if len(added) > len(by_variation) else by_variation["nominal"]
        scored = {name: table | by_variation[name] for name, table in loaded.scored.items()}
        yield replace(loaded, table=loaded.table | as_stored, scored=scored)
