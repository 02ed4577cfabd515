"""Mixing simulated signal into the data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.models.randomness import Stream, uniform
from conrad_coffea.steps.duplicates import refuse_duplicates
from conrad_coffea.steps.requirements import Setup

__all__ = ["sample_signal", "sample_signals", "with_signals"]


def sample_signal(setup: Setup, signal: Sample, count: int) -> Table:
    """Events in random order, until `count` of them are in the tail. Each then weighs one.

    An event's chance follows its weight, and one of negative weight is never drawn. A larger draw contains a smaller.
    """

    def arrival(table: Table) -> Array:
        waiting = -np.log(uniform(setup.variables.event_hash.keys(table), Stream.INJECT))
        return np.asarray(np.divide(waiting, table["weight"], np.full(len(waiting), np.inf), where=table["weight"] > 0))

    def in_tail(table: Table) -> Array:
        return above(table[setup.variables.tail], setup.config.tail_cut)

    tail = lowest((take(table, in_tail(table)) for table in tables([signal])), arrival, count) if signal.rows else {}
    if not tail or len(tail["weight"]) < count:
        raise InputError(
            f"{setup.source}: {signal.name} has only {len(tail.get('weight', ()))} events in the tail, so {count} "
            "cannot be injected. Inject fewer, or add files."
        )
    last = arrival(tail).max(initial=0)
    drawn = lowest((take(table, arrival(table) <= last) for table in tables([signal])), arrival, signal.rows)
    if setup.blind:
        drawn = take(drawn, ~in_tail(drawn))
    return drawn | {"weight": np.ones(len(drawn["weight"]))}


def sample_signals(setup: Setup, events: Events, counts: Mapping[str, int]) -> dict[str, Table]:
    signals = [sample for sample in events.with_role("signal") if sample.name in counts]
    if signals:
        refuse_duplicates(setup.source, setup.data + setup.control + signals)
    return {sample.name: sample_signal(setup, sample, int(counts[sample.name])) for sample in signals}


def with_signals(setup: Setup, drawn: Mapping[str, Table], datasets: Iterable[str] = ()) -> Setup:
    """The set-up with these events in its data. Their label serves the evaluation, and no learner sees it.

    They go by NAME.injected, with the ending repeated until the name differs from those of the `datasets`.
    """
    taken, data = {name.casefold() for name in datasets}, list(setup.data)
    for signal, table in drawn.items():
        name = f"{signal}.injected"
        while name.casefold() in taken:
            name += ".injected"
        taken.add(name.casefold())
        data.append(replace(Sample.in_memory(name, "data", table), injected=signal))
    return replace(setup, data=data)
