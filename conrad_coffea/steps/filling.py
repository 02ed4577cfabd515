"""One pass over the events, which fills every histogram and writes the columns."""

from collections.abc import Iterable
from dataclasses import dataclass

from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.output.columns import ColumnWriter
from conrad_coffea.steps.counting import EventCounts
from conrad_coffea.steps.histogramming import FeatureHistograms, ScoreHistograms
from conrad_coffea.steps.scoring import Scored
from conrad_coffea.steps.session import Session

__all__ = ["Filled", "fill", "fill_unscored"]


@dataclass(frozen=True)
class Filled:
    counts: EventCounts
    features: FeatureHistograms
    scores: ScoreHistograms


def fill(session: Session, model: TrainedSearch, samples: list[Sample], scored: Iterable[Scored]) -> Filled:
    counts = EventCounts(model, samples, session.config.working_points)
    features, columns = FeatureHistograms(samples, session.config), ColumnWriter(session.output)
    scores = ScoreHistograms(counts, features)
    for chunk in scored:
        counts.fill(chunk)
        scores.fill(chunk)
        features.fill(chunk.sample, chunk.tables["nominal"])
        columns.write(chunk.sample, chunk.tables["nominal"])
    return Filled(counts, features, scores)


def fill_unscored(session: Session, samples: list[Sample]) -> FeatureHistograms:
    features, columns = FeatureHistograms(samples, session.config), ColumnWriter(session.output)
    for sample in samples:
        for table in tables([sample]):
            features.fill(sample, table)
            columns.write(sample, table)
    return features
