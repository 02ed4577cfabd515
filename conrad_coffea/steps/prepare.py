"""Prepare: check that the events can carry a search, and mix in any simulated signal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, mix, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs import requirements
from conrad_coffea.inputs.duplicates import refuse_duplicates, repeats
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.inputs.splitting import balanced, by_channel, by_group
from conrad_coffea.method.randomness import EVENT_NUMBER, EventHash, Stream, are_numbered, uniform

__all__ = ["Setup", "inject_signals", "prepare", "prepare_for", "sample_signal", "with_signals"]

SOME_EVENTS = 100_000
MOST_FOR_THE_FLOW = 0.7
MOST_TIES = 1e-3
CHANNEL = "origin_ channel"
"""A column that no user can have, and that breaks no ties."""


@dataclass(frozen=True)
class Setup:
    """The events of one channel, fit to be searched."""

    source: str
    config: Config
    variables: Variables
    data: list[Sample]
    control: list[Sample]
    blind: bool = False
    backgrounds: list[Sample] = field(default_factory=list)
    signals: list[Sample] = field(default_factory=list)
    channel: str = ""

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


def _for_search(channel: str, events: Events, config: Config, seed: int, blind: bool) -> Setup:
    data, control = requirements.as_counts(events.source, events.with_role("data")), events.with_role("control")
    requirements.refuse_too_few(events, data, config, blind)
    for group in by_group(control).values():
        requirements.refuse_too_few(events, group, config, blind=False)
    some = lowest(tables(data), lambda table: mix(table["event_id"]).astype(float), SOME_EVENTS)
    cut = requirements.validation_cut(config, some[config.tail_variable].astype(float))
    for samples in (data, control):
        requirements.refuse_narrow_validation(events.source, samples, config, cut)
    for group in by_group(control).values():
        requirements.refuse_extrapolation(events.source, data, group, config.tail_variable)
    requirements.refuse_constant(events.source, control, config.features)
    requirements.refuse_identical(events.source, control, config.features)
    columns = (config.tail_variable, *config.features)
    both = data + control
    ties = sum(count for *_, count in repeats(both, lambda table: fingerprint(*(table[name] for name in columns))))
    # Events with equal values would share their folds, and then not be independent draws.
    coarse = ties > MOST_TIES * sum(sample.rows for sample in both)
    some_control = lowest(tables(control), lambda table: mix(table["event_id"]).astype(float), SOME_EVENTS)
    numbered = are_numbered(some[EVENT_NUMBER], some_control[EVENT_NUMBER])
    event_hash = EventHash(seed, (*columns, "event_id") if coarse else columns, numbered)
    return Setup(
        events.source,
        config,
        Variables(config.tail_variable, config.features, event_hash),
        data,
        balanced(control, config.tail_variable),
        blind,
        requirements.backgrounds(events, data),
        events.with_role("signal"),
        channel,
    )


def _for_scoring(channel: str, events: Events, config: Config, model: TrainedSearch) -> Setup:
    data, control = requirements.as_counts(events.source, events.with_role("data")), events.with_role("control")
    requirements.refuse_empty(events, data)
    for group in by_group(control).values():
        requirements.refuse_empty(events, group)
        if data:
            requirements.refuse_thin_control(events.source, group, config.tail_variable, model.cuts)
        requirements.refuse_extrapolation(events.source, data, group, config.tail_variable)
    control, others = (
        balanced(control, config.tail_variable),
        (requirements.backgrounds(events, data), events.with_role("signal")),
    )
    return Setup(events.source, config, model.variables, data, control, model.cuts.blind, *others, channel)


def prepare(events: Events, config: Config, seed: int, blind: bool = False) -> list[Setup]:
    """By channel, for a search that trains."""
    setups = [
        _for_search(name, own, config.for_channel(name), seed, blind)
        for name, own in by_channel(events, config).items()
    ]
    refuse_duplicates(events.source, events.with_role("data") + events.with_role("control"))
    return setups


def prepare_for(models: Mapping[str, TrainedSearch], events: Events, config: Config) -> list[Setup]:
    """Trained models take any number of events, and any role or channel may be absent."""
    setups = []
    for name, own in by_channel(events, config).items():
        if name not in models:
            raise InputError(f"{own.source}: the run has no model for it. {nearest(name, models)}")
        setups.append(_for_scoring(name, own, config.for_channel(name), models[name]))
    refuse_duplicates(events.source, events.with_role("data") + events.with_role("control"))
    return setups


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


def inject_signals(setups: list[Setup], counts: Mapping[str, int], datasets: Iterable[str] = ()) -> list[Setup]:
    """With so many tail events of each signal, a dataset or a group, in the data of all channels together."""
    drawn: list[dict[str, Table]] = [{} for _ in setups]
    parts = {
        name: [(at, one) for at, setup in enumerate(setups) for one in setup.signals if name in (one.name, one.group)]
        for name in counts
    }
    if signals := {id(one): one for own in parts.values() for _, one in own}:
        refuse_duplicates(
            setups[0].source, [*(one for setup in setups for one in setup.data + setup.control), *signals.values()]
        )
    for name, own in parts.items():
        marked = [one.changed(partial(_marked, at, one.scale)) for at, one in own]
        whole = Sample(name, "signal", tuple(chunk for one in marked for chunk in one.chunks))
        table = sample_signal(
            max(setups, key=lambda one: len(one.variables.event_hash.columns)), whole, int(counts[name])
        )
        channels = table.pop(CHANNEL)
        for at in {at for at, _ in own}:
            drawn[at][name] = take(table, channels == at)
    return [with_signals(setup, own, datasets) for setup, own in zip(setups, drawn, strict=True)]


def _marked(channel: int, scale: float, table: Table) -> Table:
    return table | {"weight": table["weight"] * scale, CHANNEL: np.full(len(table["weight"]), channel)}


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
