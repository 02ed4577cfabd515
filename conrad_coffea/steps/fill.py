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


def _score(model: TrainedSearch, item: tuple[list[Table], bool]) -> list[Table]:
    inputs, is_control = item
    return [model.score(table, control=is_control) for table in inputs]


def _scored_chunks(
    model: TrainedSearch, fit: BackgroundFit | None, samples: list[Sample], work: Work
) -> Iterator[FittedChunk]:
    """The background's events are scored twice: as they are stored, and where the fit has moved them."""
    variables = model.variables
    background = fit.background if fit else None
    held_out_factors = _held_out_factors(model, background, samples) if background else np.empty(0)

    def as_fitted(sample: Sample, table: Table, events: Events) -> Table:
        if background is None or sample.role not in MODELLED:
            return table
        fitted = table | dict(zip(variables.features, events.x.T, strict=True)) | {"weight": events.weights}
        if sample.role == "control":
            fitted["weight"] = (
                events.weights * held_out_factors[np.searchsorted(background.binning.spectrum_edges, events.m)]
            )
            fitted["step"] = model.held_out(variables.points(table)).astype(np.int8) - 1
        return fitted

    def load(sample: Sample, chunk: Chunk) -> FittedChunk:
        stored = sample.load(chunk)
        events = {name: _fitted(variables, background, sample, table) for name, table in stored.items()}
        unscored = {name: as_fitted(sample, table, events[name]) for name, table in stored.items()}
        return FittedChunk(
            sample=sample, file=chunk.file, table=stored["nominal"], fitted=events["nominal"], scored=unscored
        )

    waiting: deque[FittedChunk] = deque()

    def items() -> Iterator[tuple[list[Table], bool]]:
        for sample in samples:
            for chunk in sample.chunks:
                loaded = load(sample, chunk)
                waiting.append(loaded)
                is_moved = loaded.scored["nominal"] is not loaded.table
                inputs = [*loaded.scored.values(), *[loaded.table] * is_moved]
                needed = variables.event_hash.columns
                yield [{name: table[name] for name in needed} for table in inputs], sample.role == "control"

    total = sum(len(sample.chunks) for sample in samples)
    for added in work.map(_score, model, items(), "Scoring events", total=total):
        loaded = waiting.popleft()
        # A moved event keeps the `step` of its stored values, which decided whether the flow saw it.
        scored = {name: columns | table for (name, table), columns in zip(loaded.scored.items(), added, strict=False)}
        table = loaded.table | added[-1] if len(added) > len(scored) else loaded.table | scored["nominal"]
        yield replace(loaded, table=table, scored=scored)
