"""Put into a model what a stage needs of the fitted background, to predict region A without the control."""

from dataclasses import replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array, Table, concatenate, fingerprint, take
from conrad_coffea.formats.trained import StoredBackground, TrainedSearch
from conrad_coffea.method.abcd.shapes import thinned_by_score
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.events import LOWER, TAIL, VALIDATION, Events, join
from conrad_coffea.method.excess.outcome import ChannelOutcome
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import Stream, uniform
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.working_points import correction

__all__ = ["with_background"]

MOST_SCORED = 100_000
MOST_STORED = 10_000
"""Background events in the validation region, and in the tail."""


def with_background(model: TrainedSearch, counts: EventCounts, tested: ChannelOutcome) -> TrainedSearch:
    fprs = counts.regions.axes["fpr"].edges[1:-1].tolist()
    background = StoredBackground(
        corrections=tuple(correction(counts, fpr) for fpr in fprs),
        data_counts=np.array(counts.regions["data", "nominal", :, :].values()),  # type: ignore[union-attr]
        events=_scored_background(model, tested),
    )
    return replace(model, background=background)


def _largest_chances(tested: ChannelOutcome) -> Array:
    """By zone, the limit on the events' random numbers that keeps at most MOST_SCORED."""
    sample = tested.sample.background
    zones = tested.fit.background.channel.cuts.zones(sample.m)
    limits = np.empty(3)
    limits[LOWER] = -1
    for zone in (VALIDATION, TAIL):
        limits[zone] = np.sort(sample.chances[zones == zone])[:MOST_SCORED].max(initial=-1)
    return limits


def _fitted_sample(background: Background, largest_chances: Array, events: Events) -> list[Events]:
    if events.role == "data":
        return []
    kept = events[events.chances <= largest_chances[background.channel.cuts.zones(events.m)]]
    return [replace(kept, x=background.features(kept), weights=background.weights(kept))]


def _scored_background(model: TrainedSearch, tested: ChannelOutcome) -> Table:
    """A sample of the events above the validation cut, where the fit has moved them and with their fitted weights."""
    background = tested.fit.background
    events = join(background.channel.total(partial(_fitted_sample, background, _largest_chances(tested))))
    keys = fingerprint(events.m, *events.x.T)
    points = Points(events.m, np.ascontiguousarray(events.x, np.float32), keys, events.weights)[np.argsort(keys)]
    columns = dict(zip(background.channel.variables, (points.m, *points.x.T), strict=True))
    columns |= model.classified(points) | {"weight": points.weights}
    del columns["fold"]

    zones = np.where(np.isfinite(columns["score"]), model.cuts.zones(points.m), LOWER)
    chances = uniform(points.keys, Stream.DRAW)
    return concatenate(
        [
            thinned_by_score(take(columns, zones == zone), chances[zones == zone], MOST_STORED)
            for zone in (VALIDATION, TAIL)
        ]
    )
