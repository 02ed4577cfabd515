"""Inject: mix simulated signal into the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.duplicates import refuse_duplicates
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.randomness import Stream, uniform
from conrad_coffea.steps.prepare import Setup

__all__ = ["inject_signals", "sample_signal", "with_signals"]

CHANNEL = "origin_ channel"
"""A column that no user can have, and that breaks no ties."""


@dataclass(frozen=True)
class _Arrivals:
    """A signal's events in random order. Each arrives the sooner the more it weighs, and never if it weighs nothing."""

    variables: Variables
    tail_cut: float

    def times(self, table: Table) -> Array:
        waiting = -np.log(uniform(self.variables.event_hash.keys(table), Stream.INJECT))
        weights = table["weight"]
        return np.asarray(np.divide(waiting, weights, np.full(len(waiting), np.inf), where=weights > 0))

    def in_tail(self, table: Table) -> Array:
        return above(table[self.variables.tail], self.tail_cut)

    def tail_times(self, table: Table) -> Array:
        return np.where(self.in_tail(table), self.times(table), np.inf)

    def times_until(self, last: float, table: Table) -> Array:
        times = self.times(table)
        return np.where(times <= last, times, np.inf)


def sample_signal(setup: Setup, signal: Sample, count: int) -> Table:
    """Events in random order, until `count` of them are in the tail. Each then weighs one.

    An event's chance follows its weight, and one of negative weight is never drawn. A larger draw contains a smaller.
    """
    arrivals = _Arrivals(setup.variables, setup.config.tail_cut)
    tail = draw(setup.work, [signal], arrivals.tail_times, count) if signal.rows else {}
    available = len(tail.get("weight", ()))
    if not tail or available < count:
        raise InputError(
            f"{setup.source}: {signal.name} has only {available} events in the tail, so {count} "
            "cannot be injected. Inject fewer, or add files."
        )
    last_time = arrivals.times(tail).max(initial=0)
    drawn = draw(setup.work, [signal], partial(arrivals.times_until, last_time), signal.rows)
    if setup.blind:
        drawn = take(drawn, ~arrivals.in_tail(drawn))
    return drawn | {"weight": np.ones(len(drawn["weight"]))}


def _load_marked(channel: int, piece: Sample) -> Columns:
    (chunk,) = piece.chunks
    return Columns(piece.load(chunk).nominal | {CHANNEL: np.full(chunk.rows, channel)})


def _signals_named(setup: Setup, names: Iterable[str]) -> list[Sample]:
    return [signal for signal in setup.signals if {signal.name, signal.group} & set(names)]


def _in_all_channels(setups: list[Setup], name: str) -> Sample:
    """A signal's datasets as one sample, in which each event has the number of its channel."""
    chunks = [
        replace(piece.chunks[0], load=partial(_load_marked, channel, piece))
        for channel, setup in enumerate(setups)
        for signal in _signals_named(setup, [name])
        for piece in signal.pieces()
    ]
    return Sample(name, "signal", tuple(chunks))


def inject_signals(setups: list[Setup], counts: Mapping[str, int], datasets: Iterable[str] = ()) -> list[Setup]:
    """`counts` gives the tail events of each signal, which is a dataset or a group, for all channels together.

    `datasets` are the names that are in use.
    """
    if not counts:
        return setups
    searched = [sample for setup in setups for sample in setup.data + setup.control]
    signals = [signal for setup in setups for signal in _signals_named(setup, counts)]
    refuse_duplicates(setups[0].source, searched + signals, setups[0].work)

    # One draw serves all channels. It takes the hash that tells events apart best.
    drawing_setup = max(setups, key=lambda setup: len(setup.variables.event_hash.columns))
    drawn: list[dict[str, Table]] = [{} for _ in setups]
    for name, count in counts.items():
        table = sample_signal(drawing_setup, _in_all_channels(setups, name), int(count))
        channels = table.pop(CHANNEL)
        for channel, setup in enumerate(setups):
            if _signals_named(setup, [name]):
                drawn[channel][name] = take(table, channels == channel)
    return [with_signals(setup, tables, datasets) for setup, tables in zip(setups, drawn, strict=True)]


def with_signals(setup: Setup, drawn: Mapping[str, Table], datasets: Iterable[str] = ()) -> Setup:
    """The set-up with these events in its data. Their label serves the evaluation, and no learner sees it.

    They go by NAME.injected, with the ending repeated until the name differs from those of the `datasets`.
    """
    taken = {name.casefold() for name in datasets}
    data = list(setup.data)
    for signal, table in drawn.items():
        name = f"{signal}.injected"
        while name.casefold() in taken:
            name += ".injected"
        taken.add(name.casefold())
        data.append(replace(Sample.in_memory(name, "data", table), injected=signal))
    return replace(setup, data=data)
