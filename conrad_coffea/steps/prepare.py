"""Prepare: split the events by channel, and check that they can carry a search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, fingerprint, mix
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs import requirements
from conrad_coffea.inputs.duplicates import refuse_duplicates
from conrad_coffea.inputs.matching import Matches, identities_of, match
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.inputs.splitting import balanced, by_channel, by_group
from conrad_coffea.method.randomness import EVENT_NUMBER, EventHash, are_numbered

__all__ = ["Setup", "prepare", "prepare_control", "prepare_for"]

SOME_EVENTS = 100_000
"""The size of the samples that the checks look at."""
MOST_FOR_THE_FLOW = 0.7
"""Of the control. The rest is held out."""
MOST_TIES = 1e-3
"""The share of events that may have another's values, before `event_id` must help to tell them apart."""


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
        """The share of the control that trains the flow. A small control gives more, or the flow would be unsteady."""
        control_rows = sum(sample.rows for sample in self.control)
        wanted = self.config.flow.min_events / max(control_rows, 1)
        return max(self.config.flow.fraction, min(wanted, MOST_FOR_THE_FLOW))

    def reseeded(self, seed: int) -> "Setup":
        event_hash = replace(self.variables.event_hash, seed=seed)
        return replace(self, variables=replace(self.variables, event_hash=event_hash))


def _priority_by_id(table: Table) -> Array:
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

    some_data = draw(events.work, data, _priority_by_id, SOME_EVENTS)
    cut = requirements.validation_cut(config, some_data[config.tail_variable].astype(float))
    for samples in (data, control):
        requirements.refuse_narrow_validation(events, samples, config, cut)
    for group in groups:
        requirements.refuse_extrapolation(events, data, group, config.tail_variable)
    requirements.refuse_useless_features(events, config.features)

    some_control = draw(events.work, control, _priority_by_id, SOME_EVENTS, ["event_id", EVENT_NUMBER])
    numbered = are_numbered(some_data[EVENT_NUMBER], some_control[EVENT_NUMBER])
    event_hash = EventHash(seed, _hashed_columns(events.work, data + control, config), numbered)
    variables = Variables(config.tail_variable, config.features, event_hash)
    return _setup(channel, events, config, variables, blind)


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
    rows = sum(sample.rows for sample in control)
    if rows < 2 * requirements.FEWEST:
        raise InputError(
            f"{events.source}: too few control events to train on: {rows}, where at least {2 * requirements.FEWEST} "
            "are needed. Add events."
        )
    requirements.refuse_useless_features(events, config.features)
    event_hash = EventHash(seed, _hashed_columns(events.work, control, config))
    variables = Variables(config.tail_variable, config.features, event_hash)
    return _setup("", events, config, variables, blind=False)


def prepare_for(models: Mapping[str, TrainedSearch], events: Events, config: Config) -> list[Setup]:
    """By channel, for models that are trained already. They take any number of events, and any role may be absent."""
    setups = []
    for channel, channel_events in by_channel(events, config).items():
        if channel not in models:
            raise InputError(f"{channel_events.source}: the run has no model for it. {nearest(channel, models)}")
        setups.append(_for_scoring(channel, channel_events, config.for_channel(channel), models[channel]))
    refuse_duplicates(events.source, events.with_role("data") + events.with_role("control"), events.work)
    return setups
