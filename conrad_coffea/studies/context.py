"""What all studies share: the prepared events of a fileset, and the writing of their results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table, above, fingerprint
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.execution.cache import versions
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.passes import draw, total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.randomness import EVENT_NUMBER
from conrad_coffea.steps.prepare import Setup, prepare
from conrad_coffea.steps.session import Analysis, Session, check_seed, open_session
from conrad_coffea.steps.test import channel_of, fit_in_memory, run_test
from conrad_coffea.studies.origin import origin_record
from conrad_coffea.studies.snapshot import Simulated, Snapshot, with_net_share

__all__ = ["FORMAT", "Plots", "StudyContext", "open_study", "safe_file_name"]

FORMAT = 2
LONGEST_FILE_NAME = 255
"""In bytes, on the usual file systems."""

Plots = Mapping[str, Mapping[str, bytes]]
"""The content of each plot's files, by the plot's name and the file's suffix."""


def safe_file_name(name: str) -> str:
    """A study's files carry a signal's name, which is cleaned if no file can have it."""
    if "/" not in name and name.isprintable() and len(name.encode()) <= LONGEST_FILE_NAME:
        return name
    stem, _, suffix = name.rpartition(".")
    return f"{folder_name(stem)}.{suffix}"


def _priority_by_values(columns: Sequence[str], table: Table) -> Array:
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
        return [channel_of(setup, in_memory=fit_in_memory(self.setups)) for setup in self.setups]

    @property
    def channel_work(self) -> Work:
        """For tasks that take the `channels`. Small ones travel to the workers, each of which does whole tasks.

        Large ones stay where they are. This process then does the tasks, and the workers make their passes. Those
        tasks are not stored, so a resumed command repeats them.
        """
        return self.session.work if fit_in_memory(self.setups) else Work(progress=self.session.work.progress)

    def test(self) -> Outcome:
        """The global test of `conrad run`."""
        return run_test(self.setups)

    @cached_property
    def origin(self) -> dict[str, Any]:
        """What the study stores of its events."""
        return origin_record(self.session.analysis, self.events)

    def table(self, samples: list[Sample]) -> Table:
        """At most `max_events` of the samples' events, the same ones in the same order whatever the chunks."""
        setup = self.setup
        hashed_columns = setup.variables.event_hash.columns
        kept_columns = list(dict.fromkeys([*hashed_columns, "event_id", EVENT_NUMBER, "weight"]))
        priority = partial(_priority_by_values, hashed_columns)
        table = draw(self.session.work, samples, priority, setup.config.max_events, kept_columns)
        return with_net_share(table, setup.variables)

    def signal(self, name: str) -> Sample:
        (sample,) = (sample for sample in self.events.samples if sample.name == name)
        return sample

    def _yields(self, samples: list[Sample]) -> Array:
        """In the sideband, and in the tail."""
        setup = self.setup
        return total(setup.work, samples, partial(_weights_by_region, setup.variables.tail, setup.config.tail_cut))

    def _data_events(self) -> float:
        """A blind study lacks the data's tail, and takes its size from the control's spectrum."""
        data = self._yields(self.setup.data)
        if not self.setup.blind:
            return float(data.sum())
        control = self._yields(self.setup.control)
        return float(data[0] * control.sum() / control[0])

    def _simulated(self, sample: Sample) -> Simulated:
        table = self.table([sample])
        # The table may hold only a part of the sample, and then stands for the whole.
        factor = self._yields([sample]).sum() / table["weight"].sum() / self._data_events()
        return Simulated(sample.name, sample.uncertainty, table).scaled(factor)

    def snapshot(self) -> Snapshot:
        setup = self.setup
        snapshot = Snapshot(
            config=setup.config,
            variables=setup.variables,
            data=self.table(setup.data),
            control=self.table(setup.control),
            backgrounds=[self._simulated(sample) for sample in setup.backgrounds],
        )
        # How plots look must not make a study start again.
        return snapshot.with_settings(plots=Config().plots)

    def save(self, numbers: Any, plots: Plots, file: str | None = None) -> None:
        """Write the plots, and the dataclass `numbers` as JSON. By default that goes to the study's main file."""
        output = self.session.output
        for name, files in plots.items():
            for suffix, content in files.items():
                output.write("plots/" + safe_file_name(f"{name}.{suffix}"), content)
        settings = {"config": self.session.config, "versions": versions()}
        document = {"format": FORMAT, **archive.to_plain(numbers), **settings, **self.origin}
        output.write(safe_file_name(file or output.summary), archive.to_json(document))


@contextmanager
def open_study(
    analysis: Analysis,
    output: str | Path,
    summary: str,
    execution: Execution | None,
    blind: bool = False,
    seed: int = 1,
) -> Iterator[StudyContext]:
    """`summary` is the study's main JSON file."""
    check_seed(seed)
    with open_session(analysis, output, safe_file_name(summary), execution) as session:
        events = session.read(blind=blind)
        setups = prepare(events, session.config, seed, blind)
        yield StudyContext(session, events, setups)
