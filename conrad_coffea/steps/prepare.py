"""Prepare: check that the events can carry a search, and mix in any simulated signal."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, mix, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs import requirements
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.duplicates import refuse_duplicates
from conrad_coffea.inputs.matching import Matches, identities_of, match
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.inputs.splitting import balanced, by_channel, by_group
from conrad_coffea.method.randomness import EVENT_NUMBER, EventHash, Stream, are_numbered, uniform

__all__ = ["Setup", "inject_signals", "prepare", "prepare_control", "prepare_for", "sample_signal", "with_signals"]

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
    work: Work = field(default_factory=Work)
    """Where passes over the events run."""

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


def _by_identity(table: Table) -> Array:
    return mix(table["event_id"]).astype(float)


def _value_hashes(columns: Sequence[str], table: Table) -> Array:
    return fingerprint(*(table[name] for name in columns))


def _count_matches(matches: Matches) -> int:
    return len(matches.identities)


def _hashed_columns(work: Work, samples: list[Sample], config: Config) -> tuple[str, ...]:
    """Events with equal values would share their folds, and then not be independent draws."""
    columns = (config.tail_variable, *config.features)
    ties = match(work, identities_of(samples, partial(_value_hashes, columns)), _count_matches)
    are_coarse = ties > MOST_TIES * sum(sample.rows for sample in samples)
    return (*columns, "event_id") if are_coarse else columns


def _for_search(channel: str, events: Events, config: Config, seed: int, blind: bool) -> Setup:
    data = requirements.as_counts(events)
    control = events.with_role("control")
    groups = by_group(control).values()
    requirements.refuse_too_few(events, data, blind)
    for group in groups:
        requirements.refuse_too_few(events, group, blind=False)

    some = draw(events.work, data, _by_identity, SOME_EVENTS)
    cut = requirements.validation_cut(config, some[config.tail_variable].astype(float))
    for samples in (data, control):
        requirements.refuse_narrow_validation(events, samples, config, cut)
    for group in groups:
        requirements.refuse_extrapolation(events, data, group, config.tail_variable)
    requirements.refuse_useless_features(events, config.features)

    some_control = draw(events.work, control, _by_identity, SOME_EVENTS, ["event_id", EVENT_NUMBER])
    numbered = are_numbered(some[EVENT_NUMBER], some_control[EVENT_NUMBER])
    event_hash = EventHash(seed, _hashed_columns(events.work, data + control, config), numbered)
    return _setup(channel, events, config, Variables(config.tail_variable, config.features, event_hash), blind)


def _for_scoring(channel: str, events: Events, config: Config, model: TrainedSearch) -> Setup:
    data = requirements.as_counts(events)
    requirements.refuse_empty(events, data)
    for group in by_group(events.with_role("control")).values():
        requirements.refuse_empty(events, group)
        if data:
            requirements.refuse_thin_control(events, group, config.tail_variable, model.cuts)
        requirements.refuse_extrapolation(events, data, group, config.tail_variable)
    return _setup(channel, events, config, model.variables, model.cuts.blind)


def _setup(channel: str, events: Events, config: Config, variables: Variables, blind: bool) -> Setup:
    data = requirements.as_counts(events)
    return Setup(
        source=events.source,
        config=config,
        variables=variables,
        data=data,
        control=balanced(events, config.tail_variable),
        blind=blind,
        backgrounds=requirements.backgrounds(events, data),
        signals=events.with_role("signal"),
        channel=channel,
        work=events.work,
    )


def prepare(events: Events, config: Config, seed: int, blind: bool = False) -> list[Setup]:
    """By channel, for a search that trains."""
    setups = [
        _for_search(channel, channel_events, config.for_channel(channel), seed, blind)
        for channel, channel_events in by_channel(events, config).items()
    ]
    refuse_duplicates(events.source, events.with_role("data") + events.with_role("control"), events.work)
    return setups


def prepare_control(events: Events, config: Config, seed: int) -> Setup:
    """For a flow alone, which needs no data."""
    control = events.with_role("control")
    requirements.refuse_empty(events, control)
    if (rows := sum(sample.rows for sample in control)) < 2 * requirements.FEWEST:
        raise InputError(
            f"{events.source}: too few control events to train on: {rows}, where at least {2 * requirements.FEWEST} "
            "are needed. Add events."
        )
    requirements.refuse_useless_features(events, config.features)
    event_hash = EventHash(seed, _hashed_columns(events.work, control, config))
    return _setup("", events, config, Variables(config.tail_variable, config.features, event_hash), blind=False)


def prepare_for(models: Mapping[str, TrainedSearch], events: Events, config: Config) -> list[Setup]:
    """Trained models take any number of events, and any role or channel may be absent."""
    setups = []
    for channel, channel_events in by_channel(events, config).items():
        if channel not in models:
            raise InputError(f"{channel_events.source}: the run has no model for it. {nearest(channel, models)}")
        setups.append(_for_scoring(channel, channel_events, config.for_channel(channel), models[channel]))
    refuse_duplicates(events.source, events.with_role("data") + events.with_role("control"), events.work)
    return setups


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
    if not tail or len(tail["weight"]) < count:
        raise InputError(
            f"{setup.source}: {signal.name} has only {len(tail.get('weight', ()))} events in the tail, so {count} "
            "cannot be injected. Inject fewer, or add files."
        )
    last = arrivals.times(tail).max(initial=0)
    drawn = draw(setup.work, [signal], partial(arrivals.times_until, last), signal.rows)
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
    """With so many tail events of each signal, a dataset or a group, in the data of all channels together."""
    if not counts:
        return setups
    searched = [sample for setup in setups for sample in setup.data + setup.control]
    signals = [signal for setup in setups for signal in _signals_named(setup, counts)]
    refuse_duplicates(setups[0].source, searched + signals, setups[0].work)

    with_finest_hash = max(setups, key=lambda setup: len(setup.variables.event_hash.columns))
    drawn: list[dict[str, Table]] = [{} for _ in setups]
    for name, count in counts.items():
        table = sample_signal(with_finest_hash, _in_all_channels(setups, name), int(count))
        channels = table.pop(CHANNEL)
        for channel, setup in enumerate(setups):
            if _signals_named(setup, [name]):
                drawn[channel][name] = take(table, channels == channel)
    return [with_signals(setup, tables, datasets) for setup, tables in zip(setups, drawn, strict=True)]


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
