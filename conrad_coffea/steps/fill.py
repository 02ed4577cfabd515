"""Fill: the workers weigh every event in the fitted background, fill the histograms and write the columns."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.sums import Accumulator, Sums
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.description import SignalShares
from conrad_coffea.method.excess.outcome import ChannelOutcome, Outcome
from conrad_coffea.output.columns import write_columns
from conrad_coffea.output.histograms.bins import ExcessBins
from conrad_coffea.output.histograms.chunks import FittedChunk
from conrad_coffea.output.histograms.features import FeatureHistograms, ScoreHistograms, value_axes
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.histograms.stacks import Stacks
from conrad_coffea.output.listed_events import ListedEvents
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.score import ScoredPiece, Scorer, fitted_events, score
from conrad_coffea.steps.session import Session

__all__ = ["Described", "Filled", "describe_events", "fill", "fill_unscored", "measure"]

PUREST = 1 - 1e-6
"""The largest share of the excess in an event, so that the column `excess` stays finite."""
FILLING = "Filling histograms"


@dataclass
class Described(Accumulator):
    """What is gathered of a channel's events after its test, and needs no scores."""

    summed = ("stacks", "listed")

    tested: ChannelOutcome
    index: int
    """Of the channel in the outcome."""
    signal_shares: SignalShares
    stacks: Stacks
    listed: ListedEvents

    @classmethod
    def of(cls, outcome: Outcome, channel: str, features: FeatureHistograms) -> "Described | None":
        """None if the channel was not tested."""
        for index, tested in enumerate(outcome.channels):
            if tested.name == channel:
                leading = outcome.candidates[0].candidate if outcome.excesses else None
                return cls(
                    tested=tested,
                    index=index,
                    signal_shares=outcome.signal_shares(index),
                    stacks=Stacks(tested.fit, features.axes),
                    listed=ListedEvents(tested, leading),
                )
        return None

    def excess_column(self, events: Events) -> Array:
        shares = self.signal_shares(events.m, events.x)
        return np.asarray(-np.log1p(-shares.clip(max=PUREST)), np.float32)

    def fill(self, chunk: FittedChunk) -> None:
        self.stacks.fill(chunk)
        self.listed.fill(chunk)


@dataclass
class Filled(Accumulator):
    """All histograms of one channel."""

    summed = ("counts", "features", "scores", "described", "bins")

    counts: EventCounts
    features: FeatureHistograms
    scores: ScoreHistograms
    described: Described | None
    bins: ExcessBins | None

    def added_columns(self, events: Events) -> Table:
        """What the test says of each of these events, which have their fitted places and weights."""
        columns = {"excess": np.full(len(events), np.nan, np.float32)}
        if self.described:
            columns = {"excess": self.described.excess_column(events), "fitted_weight": events.weights}
        if self.bins:
            columns["bin"] = self.bins.of_events(events)
        return columns

    def fill(self, chunk: FittedChunk) -> None:
        self.counts.fill(chunk)
        self.scores.fill(chunk)
        self.features.fill(chunk.sample, chunk.table)
        if self.described:
            self.described.fill(chunk)
        if self.bins:
            self.bins.fill(chunk)


def _empty_histograms(setup: Setup, model: TrainedSearch, outcome: Outcome, features: FeatureHistograms) -> Filled:
    samples = setup.samples + setup.signals
    described = Described.of(outcome, setup.channel, features)
    counts = EventCounts(model, described.tested.fit if described else None, samples, setup.config.working_points)
    core = outcome.candidates[0].core(described.index) if described and outcome.excesses else None
    return Filled(
        counts=counts,
        features=features,
        scores=ScoreHistograms(model, features, core),
        described=described,
        bins=ExcessBins(outcome.candidates[0], setup.channel, samples) if outcome.candidates else None,
    )


@dataclass(frozen=True)
class _Plan:
    """What a worker needs for a chunk of one channel."""

    scorer: Scorer
    empty: Filled

    def load(self, piece: ScoredPiece) -> FittedChunk:
        chunk = self.scorer.load(piece)
        return replace(chunk, table=chunk.table | self.empty.added_columns(chunk.fitted))

    def sums(self, piece: ScoredPiece) -> Sums:
        filled = self.empty.fresh()
        filled.fill(self.load(piece))
        return filled.sums()

    def columns(self, piece: ScoredPiece) -> Table:
        return self.load(piece).table


def fill(session: Session, setups: list[Setup], models: list[TrainedSearch], outcome: Outcome) -> list[Filled]:
    """By channel. It takes three passes over the events: for the scores, the histograms and the columns."""
    work = session.work
    axes = value_axes([sample for setup in setups for sample in setup.samples + setup.signals], session.config, work)
    files_by_dataset: Counter[str] = Counter()
    by_channel = []
    for setup, model in zip(setups, models, strict=True):
        samples = setup.samples + setup.signals
        histograms = _empty_histograms(setup, model, outcome, FeatureHistograms(samples, setup.config, axes))
        background = histograms.described.tested.fit.background if histograms.described else None
        scorer = Scorer.of(model, background, samples, work)
        pieces = score(scorer, samples, work)
        if pieces:
            plan = _Plan(scorer, histograms)
            sums = work.total(plan.sums, pieces, FILLING)
            chunks = [(piece.sample, piece) for piece in pieces]
            write_columns(session.output, work, plan.columns, chunks, files_by_dataset)
            histograms.add(sums)
        by_channel.append(histograms)
    return by_channel


def _described_sums(variables: Variables, empty: Described, piece: Sample) -> Sums:
    (table,) = tables([piece])
    fitted = fitted_events(variables, empty.tested.fit.background, piece, table)
    table = table | {"excess": empty.excess_column(fitted)}
    described = empty.fresh()
    described.fill(FittedChunk(sample=piece, file=piece.chunks[0].file, table=table, fitted=fitted))
    return described.sums()


def describe_events(setup: Setup, outcome: Outcome) -> Described | None:
    """The histograms of a channel that need no models. Nothing is written."""
    features = FeatureHistograms(setup.samples, setup.config, value_axes(setup.samples, setup.config, setup.work))
    described = Described.of(outcome, setup.channel, features)
    if described:
        pieces = [piece for sample in setup.samples for piece in sample.pieces()]
        described.add(setup.work.total(partial(_described_sums, setup.variables, described), pieces, FILLING))
    return described


def _nominal_rows(piece: Sample) -> Table:
    (table,) = tables([piece])
    return table


def _feature_sums(empty: FeatureHistograms, piece: Sample) -> Sums:
    features = empty.fresh()
    features.fill(piece, _nominal_rows(piece))
    return features.sums()


def fill_unscored(session: Session, samples: list[Sample]) -> FeatureHistograms:
    """The histograms and the columns of a skim."""
    work = session.work
    features = FeatureHistograms(samples, session.config, value_axes(samples, session.config, work))
    pieces = [piece for sample in samples for piece in sample.pieces()]
    if pieces:
        features.add(work.total(partial(_feature_sums, features), pieces, FILLING))
    write_columns(session.output, work, _nominal_rows, [(piece, piece) for piece in pieces], Counter())
    return features


def _region_sums(scorer: Scorer, empty: EventCounts, piece: ScoredPiece) -> Sums:
    counts = empty.fresh()
    counts.fill(scorer.load(piece))
    return counts.sums()


def measure(
    model: TrainedSearch, fit: BackgroundFit | None, samples: list[Sample], fprs: Iterable[float], work: Work
) -> EventCounts:
    """Score and count, keeping no columns."""
    scorer = Scorer.of(model, fit.background if fit else None, samples, work)
    counts = EventCounts(model, fit, samples, fprs)
    counts.add(work.total(partial(_region_sums, scorer, counts), score(scorer, samples, work)))
    return counts
