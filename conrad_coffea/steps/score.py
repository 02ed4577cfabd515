"""Score: give every event its latents and its score. Like the events, these stay with the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.execution.entries import Entry
from conrad_coffea.execution.work import Bulky, Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.passes import total
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import Events
from conrad_coffea.method.randomness import is_held_out
from conrad_coffea.output.histograms.chunks import MODELLED, FittedChunk
from conrad_coffea.steps.test import as_events

__all__ = ["ScoredPiece", "Scorer", "fitted_events", "score"]

COUNTED_BY = ("score", "step")


@dataclass(frozen=True)
class Scores(Bulky):
    """Of one chunk. A variation that only changes the weights has the nominal scores."""

    as_stored: Table
    """All columns that the model adds to the nominal rows."""
    after_fit: Table | None = None
    """The score and the step where the fit has moved the events. None if it moves none of them."""
    by_variation: dict[str, Table] = field(default_factory=dict)
    """The same for each variation that changes the events' values."""

    def brief(self) -> "Scores":
        return Scores({})


@dataclass(frozen=True)
class ScoredPiece:
    sample: Sample
    """With one chunk."""
    load_scores: Callable[[], Scores]


def fitted_events(variables: Variables, background: Background | None, sample: Sample, table: Table) -> Events:
    """Without a background model, events keep their own places and weights."""
    events = as_events(variables, table, sample.role, sample.name)
    if background is None:
        return events
    return replace(events, x=background.features(events), weights=background.weights(events))


def _weights_by_bin(variables: Variables, flow_fraction: float, edges: Array, table: Table) -> Array:
    """Of all events, and of those that are held out."""
    points = variables.points(table)
    bins = np.searchsorted(edges, points.m)
    held_out = points.weights * is_held_out(points.keys, flow_fraction)
    return np.array([np.bincount(bins, weights, len(edges) + 1) for weights in (points.weights, held_out)])


@dataclass(frozen=True)
class Scorer:
    """What a worker needs to score a channel's events, and to weigh them in the four regions."""

    model: TrainedSearch
    background: Background | None
    held_out_factors: Array | None = None
    """By fine bin of M: what lets the control events that the flow never saw stand for all."""

    @classmethod
    def of(cls, model: TrainedSearch, background: Background | None, samples: Sequence[Sample], work: Work) -> "Scorer":
        control = [sample for sample in samples if sample.role == "control"]
        if background is None or not control:
            return cls(model, background)
        count = partial(_weights_by_bin, model.variables, model.flow_fraction, background.binning.spectrum_edges)
        labels = background.shared_bins
        whole, held_out = (np.bincount(labels, weights)[labels] for weights in total(work, control, count))
        usual = np.full(len(labels), 1 / (1 - model.flow_fraction))
        return cls(model, background, np.divide(whole, held_out, usual, where=(whole > 0) & (held_out > 0)))

    def moves(self, sample: Sample) -> bool:
        """Whether the fit has moved this sample's events. They are then scored twice."""
        return self.background is not None and sample.role in MODELLED

    def keys(self, sample: Sample) -> list[str]:
        """By chunk, a hash of all that its scores depend on."""
        moves = None
        if self.background and self.moves(sample):
            moves = self.background.amplitude_table, self.background.binning.slice_edges, self.background.scales
        stem = archive.digest("scores", self.model, sample.role, moves)
        return [archive.digest(stem, chunk.key or chunk.load()) for chunk in sample.chunks]

    def _counted_weights(self, events: Events) -> Array:
        """Of events that have their stored weights."""
        if self.background is None:
            return events.weights
        weights = self.background.weights(events)
        if events.role != "control" or self.held_out_factors is None:
            return weights
        return np.asarray(weights * self.held_out_factors[self.background.binning.spectrum_bins(events.m)])

    def load(self, piece: ScoredPiece) -> FittedChunk:
        sample = piece.sample
        (chunk,) = sample.chunks
        columns = sample.load(chunk)
        scores = piece.load_scores()
        variables = self.model.variables

        stored = as_events(variables, columns.nominal, sample.role, sample.name)
        fitted = fitted_events(variables, self.background, sample, columns.nominal)
        nominal = {variables.tail: columns.nominal[variables.tail], "weight": self._counted_weights(stored)}
        nominal |= dict(zip(variables.features, fitted.x.T, strict=True))
        nominal |= {name: (scores.after_fit or scores.as_stored)[name] for name in COUNTED_BY}

        scored = {"nominal": nominal}
        for variation, weights in columns.reweighted.items():
            scored[variation] = nominal | {"weight": self._counted_weights(replace(stored, weights=weights))}
        for variation, table in columns.moved.items():
            weights = self._counted_weights(as_events(variables, table, sample.role, sample.name))
            scored[variation] = table | scores.by_variation[variation] | {"weight": weights}
        table = columns.nominal | scores.as_stored
        return FittedChunk(sample=sample, file=chunk.file, table=table, fitted=fitted, scored=scored)


def _score(scorer: Scorer, piece: Sample) -> Scores:
    model = scorer.model
    columns = piece.load(*piece.chunks)
    is_control = piece.role == "control"
    are_moved = scorer.moves(piece)

    def as_counted(table: Table) -> Table:
        moved_x = fitted_events(model.variables, scorer.background, piece, table).x if are_moved else None
        added = model.score(table, is_control, moved_x)
        return {name: added[name] for name in COUNTED_BY}

    return Scores(
        as_stored=model.score(columns.nominal, is_control),
        after_fit=as_counted(columns.nominal) if are_moved else None,
        by_variation={variation: as_counted(table) for variation, table in columns.moved.items()},
    )


def _held(scores: Scores) -> Scores:
    return scores


def score(scorer: Scorer, samples: Sequence[Sample], work: Work) -> list[ScoredPiece]:
    """One for each chunk of the samples."""
    pieces = [piece for sample in samples for piece in sample.pieces()]
    if work.cache is None:
        all_scores = work.map(_score, scorer, pieces, "Scoring events")
        return [ScoredPiece(piece, partial(_held, scores)) for piece, scores in zip(pieces, all_scores, strict=True)]

    keys = [key for sample in samples for key in scorer.keys(sample)]
    for _ in work.map_keyed(_score, scorer, zip(keys, pieces, strict=True), "Scoring events", len(pieces)):
        pass
    entries = map(work.cache.entry, keys)
    return [
        ScoredPiece(piece, partial(Entry.load, entry, Scores)) for piece, entry in zip(pieces, entries, strict=True)
    ]
