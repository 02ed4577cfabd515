"""Prepare: check that the events can carry a search, and mix in any simulated signal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, mix, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs import requirements
from conrad_coffea.inputs.duplicates import refuse_duplicates, repeats
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.models.randomness import EventHash, Stream, uniform
from conrad_coffea.significance.slicing import Cuts

__all__ = ["Setup", "check_for_scoring", "check_for_search", "sample_signal", "sample_signals", "with_signals"]

SOME_EVENTS = 100_000
MOST_FOR_THE_FLOW = 0.7
MOST_TIES = 1e-3


@dataclass(frozen=True)
class Setup:
    """Events that are fit to be searched."""

    source: str
    config: Config
    variables: Variables
    data: list[Sample]
    control: list[Sample]
    blind: bool = False
    backgrounds: list[Sample] = field(default_factory=list)

    @property
    def samples(self) -> list[Sample]:
        return self.data + self.control + self.backgrounds

    @property
    def seed(self) -> int:
        return self.variables.event_hash.seed

    @property
    def flow_fraction(self) -> float:
        """Of the control. A small one gives more, or the seed's choice of events would move `z_global`."""
        wanted = self.config.flow.min_events / max(sum(sample.rows for sample in self.control), 1)
        return max(self.config.flow.fraction, min(wanted, MOST_FOR_THE_FLOW))

    def reseeded(self, seed: int) -> "Setup":
        return replace(
            self, variables=replace(self.variables, event_hash=replace(self.variables.event_hash, seed=seed))
        )


def check_for_search(events: Events, config: Config, seed: int, blind: bool = False) -> Setup:
    data, control = requirements.as_counts(events.source, events.with_role("data")), events.with_role("control")
    requirements.refuse_too_few(events, data, config, blind)
    requirements.refuse_too_few(events, control, config, blind=False)
    some = lowest(tables(data), lambda table: mix(table["event_id"]).astype(float), SOME_EVENTS)
    cut = requirements.validation_cut(config, some[config.tail_variable].astype(float))
    for samples in (data, control):
        requirements.refuse_narrow_validation(events.source, samples, config, cut)
    refuse_duplicates(events.source, data + control)
    requirements.refuse_extrapolation(events.source, data, control, config.tail_variable)
    requirements.refuse_constant(events.source, control, config.features)
    columns = (config.tail_variable, *config.features)
    both = data + control
    ties = sum(count for *_, count in repeats(both, lambda table: fingerprint(*(table[name] for name in columns))))
    # Events with equal values would share their folds, and then not be independent draws.
    coarse = ties > MOST_TIES * sum(sample.rows for sample in both)
    event_hash = EventHash(seed, (*columns, "event_id") if coarse else columns)
    return Setup(
        events.source,
        config,
        Variables(config.tail_variable, config.features, event_hash),
        data,
        control,
        blind,
        requirements.backgrounds(events, data),
    )


def check_for_scoring(events: Events, config: Config, variables: Variables, cuts: Cuts) -> Setup:
    """Trained models take any number of events, and any role may be absent."""
    data, control = requirements.as_counts(events.source, events.with_role("data")), events.with_role("control")
    requirements.refuse_empty(events, data)
    requirements.refuse_empty(events, control)
    refuse_duplicates(events.source, data + control)
    if data and control:
        requirements.refuse_thin_control(events.source, control, variables.tail, cuts)
    if control:
        requirements.refuse_extrapolation(events.source, data, control, variables.tail)
    return Setup(events.source, config, variables, data, control, cuts.blind, requirements.backgrounds(events, data))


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
