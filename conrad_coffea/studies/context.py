"""What all studies share: the events in a form that travels to workers, and flows that are trained once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.execution.cache import versions
from conrad_coffea.execution.pools import Execution
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.fileset.loading import find_signal
from conrad_coffea.inputs.passes import draw, total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.randomness import EVENT_NUMBER
from conrad_coffea.steps.prepare import Setup, prepare
from conrad_coffea.steps.session import Analysis, Session, check_seed, open_session
from conrad_coffea.steps.test import channel_of, run_test
from conrad_coffea.steps.train import train_flows
from conrad_coffea.studies.origin import origin_record

__all__ = [
    "FORMAT",
    "Simulated",
    "Snapshot",
    "StudyContext",
    "choose_signal",
    "drawn_weights",
    "open_study",
    "safe_file_name",
    "unweighted",
]

FORMAT = 2
NET_SHARE = "origin_ net share"
"""A column that no user can have, and that breaks no ties."""
LONGEST_FILE_NAME = 255
"""In bytes, on the usual file systems."""


def safe_file_name(name: str) -> str:
    """A study's files carry a signal's name, which is cleaned if no file can have it."""
    if "/" not in name and name.isprintable() and len(name.encode()) <= LONGEST_FILE_NAME:
        return name
    stem, _, suffix = name.rpartition(".")
    return f"{folder_name(stem)}.{suffix}"


@dataclass(frozen=True)
class Simulated:
    name: str
    uncertainty: float | None
    table: Table
    """Its weights are shares of the data, so they hold for any part of those."""

    def scaled(self, factor: float) -> "Simulated":
        return replace(self, table=self.table | {"weight": factor * self.table["weight"]})

    def sample(self, data_events: int) -> Sample:
        sample = Sample.in_memory(self.name, "background", self.table)
        return replace(sample, scale=float(data_events), uncertainty=self.uncertainty)


@dataclass(frozen=True)
class Snapshot:
    """The events of a study in memory. Each task rebuilds a whole search from it."""

    source: str
    config: Config
    variables: Variables
    data: Table
    control: Table
    backgrounds: list[Simulated] = field(default_factory=list)

    def setup(self, seed: int) -> Setup:
        data, control = (
            Sample.in_memory("data", "data", self.data),
            Sample.in_memory("control", "control", self.control),
        )
        backgrounds = [process.sample(data.rows) for process in self.backgrounds]
        return Setup(self.source, self.config, self.variables, [data], [control], backgrounds=backgrounds).reseeded(
            seed
        )


def _by_values(columns: Sequence[str], table: Table) -> Array:
    return np.asarray(fingerprint(*(table[name] for name in columns)) / 2.0**64)


def _weights_by_region(variable: str, tail_cut: float, table: Table) -> Array:
    return np.bincount(above(table[variable], tail_cut), table["weight"], 2)


@dataclass(frozen=True)
class StudyContext:
    session: Session
    events: Events
    setups: list[Setup]

    @property
    def setup(self) -> Setup:
        """For a study of the method, which takes one channel."""
        if len(self.setups) > 1:
            raise InputError(
                f"{self.events.source}: a study takes one channel, and these datasets have {len(self.setups)}. "
                "Give it the datasets of one, or a config without channel_by."
            )
        return self.setups[0]

    @property
    def has_built_in_columns(self) -> bool:
        """Whether this package computed the columns, and so knows their labels and units."""
        return any(reading.collections for reading in self.events.datasets.values())

    def channels(self) -> list[Channel]:
        """What the test of `conrad run` takes."""
        return [channel_of(setup, in_memory=True) for setup in self.setups]

    def test(self) -> Outcome:
        """The global test of `conrad run`."""
        return run_test(self.setups)

    @cached_property
    def origin(self) -> dict[str, Any]:
        """What the study stores of its events."""
        return origin_record(self.session.analysis, self.events)

    def table(self, samples: list[Sample]) -> Table:
        """At most `max_events` of the samples' events, the same ones in the same order whatever the chunks."""
        columns = self.setup.variables.event_hash.columns
        kept = list(dict.fromkeys([*columns, "event_id", EVENT_NUMBER, "weight"]))
        table = draw(self.session.work, samples, partial(_by_values, columns), self.setup.config.max_events, kept)
        if table and table["weight"].min(initial=0) < 0:
            points = self.setup.variables.points(table)
            table[NET_SHARE] = LocalWeights.of(points.m, points.x, points.weights).net_share(points.m, points.x)
        return table

    def signal(self, name: str) -> Sample:
        (sample,) = (sample for sample in self.events.samples if sample.name == name)
        return sample

    def _simulated(self, sample: Sample) -> Simulated:
        """A blind study takes the number of data events in the tail from the control's spectrum."""
        setup = self.setup

        def yields(samples: list[Sample]) -> Array:
            """In the sideband, and in the tail."""
            return total(setup.work, samples, partial(_weights_by_region, setup.variables.tail, setup.config.tail_cut))

        control = yields(setup.control)
        data = yields(setup.data)
        data_events = data[0] * control.sum() / control[0] if setup.blind else data.sum()
        table = self.table([sample])
        factor = yields([sample]).sum() / table["weight"].sum() / data_events
        return Simulated(sample.name, sample.uncertainty, table).scaled(factor)

    def snapshot(self) -> Snapshot:
        setup = self.setup
        # How plots look must not make a study start again.
        config = setup.config.model_copy(update={"plots": Config().plots})
        return Snapshot(
            "The study's events",
            config,
            setup.variables,
            self.table(setup.data),
            self.table(setup.control),
            [self._simulated(sample) for sample in setup.backgrounds],
        )

    def flow(self, seed: int, config: Config | None = None) -> Flow:
        """The flow that `conrad run` trains with this seed. It is reused if the output folder has it."""
        setup = replace(self.setup.reseeded(seed), config=config or self.setup.config)
        return train_flows([setup], self.session.work)[0]

    def save(self, numbers: Any, plots: Mapping[str, Mapping[str, bytes]], file: str | None = None) -> None:
        """Write a dataclass as the study's JSON file, or as another, and each plot's files by suffix."""
        output = self.session.output
        for name, files in plots.items():
            for suffix, content in files.items():
                output.write("plots/" + safe_file_name(f"{name}.{suffix}"), content)
        settings = {"config": self.session.config, "versions": versions()}
        document = {"format": FORMAT, **archive.to_plain(numbers), **settings, **self.origin}
        output.write(safe_file_name(file or output.summary), archive.to_json(document))


def drawn_weights(table: Table) -> Array:
    """None is negative, and they have the density of the signed weights."""
    return np.asarray(table["weight"].clip(0) * table.get(NET_SHARE, 1))


def unweighted(table: Table, most: int, rng: np.random.Generator) -> Table:
    """Events of weight one, drawn by rejection."""
    weights = drawn_weights(table)
    accepted = rng.permutation(np.flatnonzero(rng.random(len(weights)) * weights.max() < weights))[:most]
    return take(table, accepted) | {"weight": np.ones(len(accepted))}


def choose_signal(analysis: Analysis, name: str | None) -> str:
    """The named signal dataset, or else the first."""
    if name is not None:
        return find_signal(analysis.fileset, name).name
    if signals := analysis.fileset.with_role("signal"):
        return signals[0].name
    raise InputError(f'{analysis.fileset.source} has no signal dataset. Add one with "metadata": {{"role": "signal"}}.')


@contextmanager
def open_study(
    analysis: Analysis,
    output: str | Path,
    summary: str,
    execution: Execution | None,
    blind: bool = False,
    seed: int = 1,
) -> Iterator[StudyContext]:
    check_seed(seed)
    with open_session(analysis, output, safe_file_name(summary), execution) as session:
        events = session.read(blind=blind)
        yield StudyContext(session, events, prepare(events, session.config, seed, blind))
