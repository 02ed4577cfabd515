"""Train: the flow on its share of the control, then the trees on the data in z."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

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

__all__ = ["CALIBRATION_EVENTS", "cuts_of", "sample_data", "train", "train_flows"]

log = logging.getLogger(__name__)

CALIBRATION_EVENTS = 200_000
"""Held-out control events that give the scores their scale."""
WATCHED_EVENTS = 10_000
"""Held-out control events on which the flow's loss is plotted."""
MEMBERS_A_TASK = 5
EVENTS_A_TASK = 200_000
LONG_TRAINING = 50_000
"""Batches times layers, beyond which the training time is announced."""


@dataclass(frozen=True)
class _FlowEvents:
    """What one channel's flow is trained with."""

    preprocessing: Preprocessing
    training: FlowSample
    watched: FlowSample

    @classmethod
    def of(cls, setup: Setup) -> "_FlowEvents":
        training = _sample_control(setup, held_out=False, count=setup.config.flow.max_events)
        if len(training) < FEWEST / 2:
            raise InputError(
                f"{setup.source}: too few control events train the flow: {len(training)}. Raise flow.fraction."
            )
        return cls(*prepare_flow(training, _sample_watched(setup)))


def _train_member(shared: tuple[list[_FlowEvents], FlowSettings, int], task: tuple[int, int]) -> Member:
    from conrad_coffea.method.flow.training import train_member  # Only a process that trains pays for torch.

    events_by_channel, settings, seed = shared
    channel, member = task
    events = events_by_channel[channel]
    return train_member(events.training, events.watched, settings, seed, member)


def _time_member(sample: FlowSample, settings: FlowSettings) -> float:
    from conrad_coffea.method.flow.training import seconds_to_train

    return seconds_to_train(sample, settings)


def _announce_long_training(events_by_channel: list[_FlowEvents], settings: FlowSettings, work: Work) -> None:
    largest = max((events.training for events in events_by_channel), key=lambda sample: len(sample.weights))
    batches = len(largest.weights) / settings.batch_size * settings.epochs
    if batches * settings.layers <= LONG_TRAINING:
        return
    (seconds,) = work.map(_time_member, largest, [settings], "Timing the flow")
    rounds = math.ceil(len(events_by_channel) * settings.members / work.pool.slots)
    minutes = max(seconds * rounds / 60, 1)
    log.warning("Training the flows is expected to take about %.0f minutes. flow.epochs shortens it.", minutes)


def train_flows(setups: list[Setup], work: Work) -> list[Flow]:
    """A flow for each channel. Each member of each flow is a task."""
    settings = setups[0].config.flow
    events_by_channel = [_FlowEvents.of(setup) for setup in setups]
    work = work.needing("torch", "nflows")
    _announce_long_training(events_by_channel, settings, work)

    # A task is not told how many members there are, so that a larger ensemble reuses those of a smaller one.
    shared = (events_by_channel, settings.model_copy(update={"members": 1}), setups[0].seed)
    tasks = list(product(range(len(setups)), range(settings.members)))
    with work.meanwhile(compile_kernels):
        trained = dict(zip(tasks, work.map(_train_member, shared, tasks, "Training flows"), strict=True))
    return [
        Flow(events.preprocessing, tuple(trained[channel, member] for member in range(settings.members)))
        for channel, events in enumerate(events_by_channel)
    ]


def _map(flow: Flow, points: Points) -> Points:
    return flow(points)


def _in_z(flow: Flow, points: Points, work: Work) -> Points:
    """The events with their latents in place of their features."""
    task_count = math.ceil(len(points) / EVENTS_A_TASK)
    size = math.ceil(len(points) / task_count)
    batches = [points[start : start + size] for start in range(0, len(points), size)]
    mapped = work.map(_map, flow, batches, "Mapping to latents", keep=False)
    return replace(points, x=np.concatenate([batch.x for batch in mapped]))


@dataclass(frozen=True, kw_only=True)
class _Members:
    """Some consecutive members of one fold's forest."""

    fold: int
    start: int
    stop: int


def _fit_fold(shared: tuple[Points, Points, float, ClassifierSettings, int], members: _Members) -> Forest:
    data, control, cut, settings, seed = shared
    return fit_fold(data, control, cut, settings, seed, members.fold, range(members.start, members.stop))


def _fit_forests(setup: Setup, data: Points, control: Points, cut: float, work: Work) -> list[Forest]:
    """A forest for each fold that is scored."""
    settings = setup.config.classifier
    folds = range(1 if settings.split == "halves" else settings.folds)
    tasks = [
        _Members(fold=fold, start=start, stop=min(start + MEMBERS_A_TASK, settings.members))
        for fold in folds
        for start in range(0, settings.members, MEMBERS_A_TASK)
    ]
    shared = (data, control, cut, settings, setup.seed)
    forests: dict[int, Forest] = {}
    for task, forest in zip(tasks, work.map(_fit_fold, shared, tasks, "Training trees"), strict=True):
        earlier = forests.get(task.fold)
        forests[task.fold] = forest if earlier is None else Forest(earlier.edges, (*earlier.members, *forest.members))
    return list(forests.values())


def _calibrate(background: Points, forest: Forest) -> Calibrated:
    return calibrate(forest, background)


def _train_classifier(setup: Setup, flow: Flow, data: Points, cut: float, work: Work) -> Classifier:
    """`data` is in z."""
    settings = setup.config.classifier
    held_out = _in_z(flow, _sample_control(setup, held_out=True, count=CALIBRATION_EVENTS), work)
    if settings.template in ("control", "corrected"):
        # The held-out control measures κ, so no learner may see it.
        control = _in_z(flow, _sample_control(setup, held_out=False, count=setup.config.max_events), work)
    else:
        control = held_out[:0]
    forests = _fit_forests(setup, data, control, cut, work)
    calibrated = tuple(work.map(_calibrate, held_out, forests, "Calibrating scores"))
    folds = fold_count(settings)
    return Classifier(folds, calibrated, TrainingFolds.of(data, folds))


def train(setup: Setup, flow: Flow, work: Work) -> TrainedSearch:
    """All that follows the flow: the validation cut, and the trees."""
    data = sample_data(setup)
    cuts = cuts_of(setup, data.m)
    data_in_z = _in_z(flow, data, work)
    classifier = _train_classifier(setup, flow, data_in_z, cuts.cut, work)
    return TrainedSearch(
        variables=setup.variables,
        flow=flow,
        classifier=classifier,
        cuts=cuts,
        flow_fraction=setup.flow_fraction,
        landmarks=Landmarks.of(data, classifier.folds),
    )


def cuts_of(setup: Setup, m: Array) -> Cuts:
    """For data with these values of the tail variable."""
    return Cuts(validation_cut(setup.config, m), setup.config.tail_cut, setup.blind)


def _draw_points(setup: Setup, samples: list[Sample], priority: Callable[[Table], Array], count: int) -> Table:
    """The events of lowest priority. A priority is a hash of the event, and infinite for one that is not wanted."""
    return draw(setup.work, samples, priority, count, [*setup.variables.event_hash.inputs, "weight"])


def _control_priority(event_hash: EventHash, flow_fraction: float, held_out: bool, table: Table) -> Array:
    keys = event_hash.keys(table)
    return np.where(is_held_out(keys, flow_fraction) == held_out, uniform(keys, Stream.DRAW), np.inf)


def _sample_control(setup: Setup, *, held_out: bool, count: int) -> Points:
    priority = partial(_control_priority, setup.variables.event_hash, setup.flow_fraction, held_out)
    return setup.variables.points(_draw_points(setup, setup.control, priority, count))


def _watched_priority(event_hash: EventHash, table: Table) -> Array:
    return -uniform(event_hash.keys(table), Stream.STEP)


def _sample_watched(setup: Setup) -> Points:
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
