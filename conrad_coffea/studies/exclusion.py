"""Limits on a signal whose efficiency depends on how much of it there is, from events in memory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Table, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Chunk, Sample
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.models.randomness import Stream, generator, is_held_out
from conrad_coffea.stats.abcd import Regions
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.limits import Limit, limit_over_injections, upper_limit
from conrad_coffea.stats.signals import Signal
from conrad_coffea.steps.counting import measure
from conrad_coffea.steps.inference import counting
from conrad_coffea.steps.injection import sample_signal, with_signals
from conrad_coffea.steps.requirements import FEWEST
from conrad_coffea.steps.training import train
from conrad_coffea.studies.comparison import tail_rows
from conrad_coffea.studies.context import Snapshot, unweighted

__all__ = ["Exclusion", "Experiment", "Point", "exclude"]

SIGNIFICANCES = (1.1, 1.7, 2.6)
"""The first injections, as S/√B in the tail."""
GROWTH = 1.5
PRECISION = 1.12
"""Injections are added until those on either side of each limit differ by at most this factor."""
REPEATS = 4
"""Trainings at each injection, each with its own draw of the signal."""
MOST_INJECTED = 0.75
"""Of the signal's events in the tail. The rest measure the efficiency."""


@dataclass(frozen=True)
class Experiment:
    snapshot: Snapshot
    flow: Flow
    seed: int
    fpr: float
    name: str
    signal: dict[str, Table]
    """By variation, with the column `event_id`."""

    @property
    def most_injected(self) -> int:
        return int(MOST_INJECTED * np.sum(tail_rows(self.snapshot, self.signal["nominal"])["weight"] > 0))


@dataclass(frozen=True)
class Point:
    injected: int
    signal: Signal
    """For one signal event in the tail, so that A is the efficiency."""
    excluded: Limit

    @property
    def values(self) -> tuple[float, ...]:
        return self.excluded.observed, *self.excluded.expected


@dataclass(frozen=True)
class Exclusion:
    counting: Counting
    points: list[Point]
    tail_yield: Limit


def _count(experiment: Experiment, fpr: float) -> Counting:
    setup = experiment.snapshot.setup(experiment.seed)
    model = train(setup, experiment.flow, Work(), sequence=False)
    return counting(measure(model, setup.data + setup.control, [fpr], Work()), fpr)


def _rehearsal(experiment: Experiment, repeat: int) -> tuple[Snapshot, float]:
    """Background on which to retrain, and the size of its tail over the data's, which is at most one.

    Signal that is truly in the data would add to the injected, flatter the efficiency and so exclude itself. Held-out
    control events have none, and distract the trees as the data do, by the dependence on M that the flow has left.
    """
    snapshot, rng = experiment.snapshot, generator(experiment.seed, Stream.INJECT, repeat)
    keys = snapshot.setup(experiment.seed).variables.event_hash.keys(snapshot.control)
    control = take(snapshot.control, is_held_out(keys, snapshot.config.flow.fraction))
    background = unweighted(control, len(snapshot.data["weight"]), rng)
    tail, data_tail = (len(tail_rows(snapshot, table)["weight"]) for table in (background, snapshot.data))
    if tail < FEWEST / 2:
        raise InputError(f"Only {tail} unweighted control events are in the tail, too few to retrain on. Add files.")
    return replace(snapshot, data=background), min(tail / data_tail, 1.0)


def _efficiencies(experiment: Experiment, item: tuple[int, int]) -> Signal:
    count, repeat = item
    name, (snapshot, size) = experiment.name, _rehearsal(experiment, repeat)
    setup = snapshot.setup(experiment.seed + repeat)
    whole = Sample.in_memory(name, "signal", experiment.signal["nominal"])
    # The same S/B in a smaller sample is harder to learn, which errs towards a weaker limit.
    injected = sample_signal(setup, whole, round(count * size))
    model = train(with_signals(setup, {name: injected}), experiment.flow, Work(), sequence=False)

    def in_tail(table: Table) -> float:
        return float(tail_rows(snapshot, table)["weight"].sum())

    spare = {}
    for variation, table in experiment.signal.items():
        left = take(table, ~np.isin(table["event_id"], injected["event_id"]))
        # What is left stands for the whole, which keeps a variation's effect on the yield in the tail.
        share = in_tail(left) / in_tail(table) if in_tail(left) > 0 else 1.0
        spare[variation] = left | {"weight": left["weight"] / share / in_tail(experiment.signal["nominal"])}
    chunk = Chunk(name, len(spare["nominal"]["weight"]), lambda: spare)
    sample = Sample(name, "signal", (chunk,), variations=tuple(key for key in spare if key != "nominal"))
    (signal,) = measure(model, [sample], [experiment.fpr], Work()).signals(experiment.fpr)
    return signal


def _cautious(trainings: Sequence[Signal]) -> Signal:
    """The least efficient training, with its distance from the mean as one more uncertainty.

    Near the threshold of learning, luck moves the efficiency by more than the counting error. The one training on the
    data may have been unlucky, and a typical efficiency would then exclude a signal that is there.
    """
    worst = min(trainings, key=lambda signal: signal.yields.A)
    mean = Regions(*np.mean([signal.rates for signal in trainings], axis=0).tolist())
    return replace(worst, variations=worst.variations | {"retraining_up": mean})


def _next_injections(points: Sequence[Point], most: int) -> set[int]:
    """For each limit, the middle of the step in which the injected amount overtakes the excluded one."""
    counts, wanted = [point.injected for point in points], set()
    for excluded in zip(*(point.values for point in points), strict=True):
        first = next((index for index, count in enumerate(counts) if count >= excluded[index]), None)
        if first is None:
            wanted.add(min(math.ceil(GROWTH * counts[-1]), most))
        elif first == 0:
            wanted.add(math.ceil(counts[0] / GROWTH))
        elif counts[first] > PRECISION * counts[first - 1]:
            wanted.add(round(math.sqrt(counts[first] * counts[first - 1])))
    return wanted - set(counts)


def exclude(experiment: Experiment, work: Work, injections: Iterable[int] | None = None) -> Exclusion:
    """95% CLs limits on the signal's yield in the tail. Without `injections`, the grid refines itself around them."""
    most = experiment.most_injected
    if injections is None:
        background = len(tail_rows(experiment.snapshot, experiment.snapshot.data)["weight"])
        wanted = {min(math.ceil(significance * math.sqrt(background)), most) for significance in SIGNIFICANCES}
    else:
        wanted = {int(count) for count in injections}
    if not wanted:
        raise InputError("The list of injections is empty. Give at least one number of events.")
    if not most or max(wanted) > most:
        raise InputError(
            f"{experiment.name} has too few events in the tail: at most {most} can be injected, as the rest measure "
            "the efficiency. Inject fewer, or add files."
        )
    (observed,) = work.map(_count, experiment, [experiment.fpr], "Counting the data")
    points: list[Point] = []
    while wanted:
        counts = sorted(wanted)
        items = [(count, repeat) for count in counts for repeat in range(REPEATS)]
        trainings = list(work.map(_efficiencies, experiment, items, "Retraining with signal"))
        signals = [_cautious(trainings[start : start + REPEATS]) for start in range(0, len(items), REPEATS)]
        points += [
            Point(count, signal, upper_limit(observed, signal)) for count, signal in zip(counts, signals, strict=True)
        ]
        points.sort(key=lambda point: point.injected)
        wanted = _next_injections(points, most) if injections is None else set()
    counts = [point.injected for point in points]
    found = [limit_over_injections(counts, values) for values in zip(*(point.values for point in points), strict=True)]
    return Exclusion(observed, points, Limit(found[0], (found[1], found[2], found[3], found[4], found[5])))
