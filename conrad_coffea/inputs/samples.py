"""Selected events as chunks that stay with the workers. The client holds only what is needed to find them."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.inputs.fileset.metadata import declared_group
from conrad_coffea.inputs.summary import Summary

__all__ = ["Chunk", "Events", "Sample", "tables"]


@dataclass(frozen=True)
class Chunk:
    file: str
    rows: int
    load: Callable[[], Columns]
    """It can be sent to a worker."""
    key: str = ""
    """Stands for its events, apart from their weights. It is empty for a chunk in memory."""


def _weighted(load: Callable[[], Columns], factor: Callable[[Table], Array | float]) -> Columns:
    return load().weighted(factor)


@dataclass(frozen=True)
class Sample:
    """One dataset after the selection."""

    name: str
    role: Role
    chunks: tuple[Chunk, ...]
    scale: float = 1.0
    """On the stored weights: cross section times luminosity over the weight of all events, where those are known."""
    variations: tuple[str, ...] = ()
    counted: bool = False
    """Every event weighs one, whatever is stored."""
    injected: str = ""
    """The signal dataset from which these events were mixed into the data."""
    uncertainty: float | None = None
    """Of a simulated background's yield, relative. None takes the config's default."""
    metadata: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def in_memory(cls, name: str, role: Role, table: Table) -> "Sample":
        return cls(name, role, (Chunk(name, len(table["weight"]), partial(Columns, table)),))

    @cached_property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)

    @property
    def group(self) -> str:
        """A control's group, or the name of the signal that this dataset is a part of."""
        if declared := declared_group(self.metadata):
            return declared
        if self.role == "control":
            return self.metadata.get("delete") or "none"
        return self.name

    def weighted(self, factor: Callable[[Table], Array | float]) -> "Sample":
        """With each event's weights multiplied by its `factor`."""
        chunks = (replace(chunk, load=partial(_weighted, chunk.load, factor)) for chunk in self.chunks)
        return replace(self, chunks=tuple(chunks))

    def pieces(self) -> list["Sample"]:
        """A sample for each chunk, which is what a task is sent."""
        return [replace(self, chunks=(chunk,)) for chunk in self.chunks]

    def load(self, chunk: Chunk) -> Columns:
        columns = chunk.load()
        if self.counted:
            return Columns(columns.nominal | {"weight": np.ones(chunk.rows)})
        return columns if self.scale == 1 else columns.weighted(lambda _: self.scale)


@dataclass(frozen=True)
class Events:
    """All datasets of a fileset after the selection, and what was learned in reading them."""

    source: str
    samples: tuple[Sample, ...]
    cutflow: dict[str, dict[str, int | None]]
    inputs: list[Input]
    skipped: list[Skipped]
    datasets: dict[str, Reading] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    undefined: dict[str, float] = field(default_factory=dict)
    """By dataset, the share of its selected events that was dropped for an undefined value."""
    summaries: dict[str, Summary] = field(default_factory=dict)
    """By dataset, with the stored weights."""
    work: Work = field(default_factory=Work)
    """Where passes over the events run."""

    def with_role(self, role: Role) -> list[Sample]:
        return [sample for sample in self.samples if sample.role == role]

    def summary(self, samples: Iterable[Sample]) -> Summary:
        """Of one or more datasets together."""

        def summary_of(sample: Sample) -> Summary:
            stored = self.summaries[sample.name]
            return stored.counted() if sample.counted else stored.scaled(sample.scale)

        return reduce(operator.add, map(summary_of, samples))


def tables(samples: Iterable[Sample]) -> Iterator[Table]:
    """Loads the nominal rows into this process, one chunk after the other. The passes of passes.py do not."""
    for sample in samples:
        for chunk in sample.chunks:
            yield sample.load(chunk).nominal
