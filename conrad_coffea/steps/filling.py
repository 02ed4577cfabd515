"""One pass over the events, which fills every histogram and writes the columns."""

from collections.abc import Iterable
from dataclasses import dataclass

from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.output.columns import ColumnWriter
from conrad_coffea.significance.global_test import Outcome
from conrad_coffea.steps.counting import EventCounts
from conrad_coffea.steps.histogramming import FeatureHistograms, ScoreHistograms
from conrad_coffea.steps.scoring import Scored
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.stacking import Stacks
from conrad_coffea.steps.weighting import weigh

__all__ = ["Filled", "fill", "fill_unscored"]


@dataclass(frozen=True)
class Filled:
    counts: EventCounts
    features: FeatureHistograms
    scores: ScoreHistograms
    stacks: Stacks | None


def fill(
    session: Session, model: TrainedSearch, outcome: Outcome | None, samples: list[Sample], scored: Iterable[Scored]
) -> Filled:
    background = outcome.background if outcome else None
    counts = EventCounts(model, background, samples, session.config.working_points)
    features, columns = FeatureHistograms(samples, session.config), ColumnWriter(session.output)
    scores = ScoreHistograms(counts, features, outcome.excess_from if outcome else None)
    stacks = Stacks(outcome, features, model.cuts.blind) if outcome else None
    for chunk in weigh(model, background, samples, scored):
        counts.fill(chunk)
        scores.fill(chunk)
        features.fill(chunk.sample, chunk.table)
        columns.write(chunk.sample, chunk.table)
        if stacks:
            stacks.fill(chunk)
    return Filled(counts, features, scores, stacks)


def fill_unscored(session: Session, samples: list[Sample]) -> FeatureHistograms:
    features, columns = FeatureHistograms(samples, session.config), ColumnWriter(session.output)
    for sample in samples:
        for table in tables([sample]):
            features.fill(sample, table)
            columns.write(sample, table)
    return features
