"""Random parts of the events, small enough to train on."""

from collections.abc import Callable

import numpy as np

from conrad_coffea.core.arrays import Array, Table, concatenate
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.models.points import Points
from conrad_coffea.models.randomness import Stream, is_held_out, uniform
from conrad_coffea.steps.requirements import Setup

__all__ = ["sample_control", "sample_data", "sample_watched"]

WATCHED_EVENTS = 10_000


def _sample(setup: Setup, samples: list[Sample], keep: Callable[[Points], Array], count: int) -> Table:
    def priority(table: Table) -> Array:
        points = setup.variables.points(table)
        return np.where(keep(points), uniform(points.keys, Stream.DRAW), np.inf)

    return lowest(tables(samples), priority, count)


def sample_control(setup: Setup, *, held_out: bool, count: int) -> Points:
    def keep(points: Points) -> Array:
        return np.asarray(is_held_out(points.keys, setup.flow_fraction) == held_out)

    return setup.variables.points(_sample(setup, setup.control, keep, count))


def sample_watched(setup: Setup) -> Points:
    """Held-out events for the training curves. They are the last to be given to a flow, whatever its fraction."""
    keys = setup.variables.event_hash.keys
    last = lowest(tables(setup.control), lambda table: -uniform(keys(table), Stream.STEP), WATCHED_EVENTS)
    points = setup.variables.points(last)
    return points[is_held_out(points.keys, setup.flow_fraction)]


def sample_data(setup: Setup) -> Points:
    """At most `max_events`, of which the tail may take half."""
    config = setup.config
    tail = _sample(setup, setup.data, lambda points: points.m > config.tail_cut, config.max_events // 2)
    room = config.max_events - len(tail["weight"])
    sideband = _sample(setup, setup.data, lambda points: points.m <= config.tail_cut, room)
    return setup.variables.points(concatenate([tail, sideband]))
