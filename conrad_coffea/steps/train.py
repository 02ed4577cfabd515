"""Train: the flow on its share of the control, then the trees on the data in z."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby, product

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings, FlowSettings
from conrad_coffea.core.arrays import Array, Table, concatenate
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.requirements import FEWEST, validation_cut
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.events import Cuts
from conrad_coffea.method.flow.ensemble import Flow, Member, Preprocessing
from conrad_coffea.method.flow.sample import FlowSample, prepare_flow
from conrad_coffea.method.kernels import compile_kernels
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import EventHash, Stream, is_held_out, uniform
from conrad_coffea.method.trees.classifier import Calibrated, Classifier, TrainingFolds, calibrate, fit_fold, fold_count
from conrad_coffea.method.trees.forest import Forest
from conrad_coffea.method.trees.landmarks import Landmarks
from conrad_coffea.steps.prepare import Setup

__all__ = [
    "CALIBRATION_EVENTS",
    "cuts_of",
    "sample_data",
    "train",
    "train_flows",
]

log = logging.getLogger(__name__)

CALIBRATION_EVENTS = 200_000
MEMBERS_A_TASK = 5
EVENTS_A_TASK = 200_000
LONG_TRAINING = 50_000
"""Batches times layers, beyond which the training time is announced."""
WATCHED_EVENTS = 10_000


def _train_member(shared: tuple[list[list[FlowSample]], FlowSettings, int], item: tuple[int, int]) -> Member:
    from conrad_coffea.method.flow.training import train_member  # Only a process that trains pays for torch.

    (samples, settings, seed), (channel, member) = shared, item
    return train_member(samples[channel][0], samples[channel][1], settings, seed, member)


def _time_member(sample: FlowSample, settings: FlowSettings) -> float:
    from conrad_coffea.method.flow.training import seconds_to_train

    return seconds_to_train(sample, settings)


def _flow_samples(setup: Setup) -> tuple[Preprocessing, FlowSample, FlowSample]:
    training = sample_control(setup, held_out=False, count=setup.config.flow.max_events)
    if len(training) < FEWEST / 2:
        raise InputError(
            f"{setup.source}: too few control events train the flow: {len(training)}. Raise flow.fraction."
        )
    return prepare_flow(training, sample_watched(setup))


def train_flows(setups: list[Setup], work: Work) -> list[Flow]:
    """One for each channel, side by side."""
    settings, prepared, work = setups[0].config.flow, list(map(_flow_samples, setups)), work.needing("torch", "nflows")
    samples, items = [list(one[1:]) for one in prepared], list(product(range(len(setups)), range(settings.members)))
    largest = max((one for one, _ in samples), key=lambda one: len(one.weights))
    if len(largest.weights) / settings.batch_size * settings.epochs * settings.layers > LONG_TRAINING:
        (seconds,) = work.map(_time_member, largest, [settings], "Timing the flow")
        minutes = seconds * math.ceil(len(items) / work.pool.slots) / 60
        log.warning(
            "Training the flows is expected to take about %.0f minutes. flow.epochs shortens it.", max(minutes, 1)
        )
    shared = samples, settings.model_copy(update={"members": 1}), setups[0].seed
    with work.meanwhile(compile_kernels):
        members = list(work.map(_train_member, shared, items, "Training flows"))
    return [
        Flow(one[0], tuple(members[at * settings.members :][: settings.members])) for at, one in enumerate(prepared)
    ]


def _map(flow: Flow, points: Points) -> Points:
    return flow(points)


def _in_z(flow: Flow, points: Points, work: Work) -> Points:
    count = -(-len(points) // EVENTS_A_TASK)
    size = -(-len(points) // count)
    parts = [points[start : start + size] for start in range(0, len(points), size)]
    mapped = work.map(_map, flow, parts, "Mapping to latents", keep=False)
    return replace(points, x=np.concatenate([part.x for part in mapped]))


def _fit_fold(shared: tuple[Points, Points, float, ClassifierSettings, int], item: tuple[int, int, int]) -> Forest:
    return fit_fold(*shared, item[0], range(*item[1:]))


def _calibrate(background: Points, forest: Forest) -> Calibrated:
    return calibrate(forest, background)


def train_classifier(setup: Setup, flow: Flow, data: Points, cut: float, work: Work) -> Classifier:
    settings = setup.config.classifier
    background = _in_z(flow, sample_control(setup, held_out=True, count=CALIBRATION_EVENTS), work)
    control = background[:0]
    if settings.template in ("control", "corrected"):
        # The held-out control measures κ, so no learner may see it.
        control = _in_z(flow, sample_control(setup, held_out=False, count=setup.config.max_events), work)
    items = [
        (fold, first, min(first + MEMBERS_A_TASK, settings.members))
        for fold in range(1 if settings.split == "halves" else settings.folds)
        for first in range(0, settings.members, MEMBERS_A_TASK)
    ]
    shared = (data, control, cut, settings, setup.seed)
    parts = zip(work.map(_fit_fold, shared, items, "Training trees"), items, strict=True)
    forests = []
    for _, group in groupby(parts, key=lambda pair: pair[1][0]):
        found = [forest for forest, _ in group]
        forests.append(Forest(found[0].edges, tuple(member for forest in found for member in forest.members)))
    calibrated = tuple(work.map(_calibrate, background, forests, "Calibrating scores"))
    return Classifier(fold_count(settings), calibrated, TrainingFolds.of(data, fold_count(settings)))


def train(setup: Setup, flow: Flow, work: Work) -> TrainedSearch:
    """All that follows the flow: the validation cut, and the trees."""
    data = sample_data(setup)
    cuts = cuts_of(setup, data.m)
    classifier = train_classifier(setup, flow, _in_z(flow, data, work), cuts.cut, work)
    landmarks = Landmarks.of(data, classifier.folds)
    return TrainedSearch(setup.variables, flow, classifier, cuts, setup.flow_fraction, landmarks=landmarks)


def cuts_of(setup: Setup, m: Array) -> Cuts:
    """For data with these values of the tail variable."""
    return Cuts(validation_cut(setup.config, m), setup.config.tail_cut, setup.blind)


def _draw_points(setup: Setup, samples: list[Sample], priority: Callable[[Table], Array], count: int) -> Table:
    return draw(setup.work, samples, priority, count, [*setup.variables.event_hash.inputs, "weight"])


def _control_priority(event_hash: EventHash, flow_fraction: float, held_out: bool, table: Table) -> Array:
    keys = event_hash.keys(table)
    return np.where(is_held_out(keys, flow_fraction) == held_out, uniform(keys, Stream.DRAW), np.inf)


def sample_control(setup: Setup, *, held_out: bool, count: int) -> Points:
    priority = partial(_control_priority, setup.variables.event_hash, setup.flow_fraction, held_out)
    return setup.variables.points(_draw_points(setup, setup.control, priority, count))


def _watched_priority(event_hash: EventHash, table: Table) -> Array:
    return -uniform(event_hash.keys(table), Stream.STEP)


def sample_watched(setup: Setup) -> Points:
    """Held-out events for the training curves. They are the last to be given to a flow, whatever its fraction."""
    priority = partial(_watched_priority, setup.variables.event_hash)
    points = setup.variables.points(_draw_points(setup, setup.control, priority, WATCHED_EVENTS))
    return points[is_held_out(points.keys, setup.flow_fraction)]


def _data_priority(variables: Variables, tail_cut: float, in_tail: bool, table: Table) -> Array:
    points = variables.points(table)
    return np.where((points.m > tail_cut) == in_tail, uniform(points.keys, Stream.DRAW), np.inf)


def sample_data(setup: Setup) -> Points:
    """At most `max_events`, of which the tail may take half."""
    config = setup.config
    priority = partial(_data_priority, setup.variables, config.tail_cut)
    tail = _draw_points(setup, setup.data, partial(priority, True), config.max_events // 2)
    room = config.max_events - len(tail["weight"])
    sideband = _draw_points(setup, setup.data, partial(priority, False), room)
    return setup.variables.points(concatenate([tail, sideband]))
