"""Selected events as a stream of chunks, so that no process needs them all at once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array, Table, concatenate, fingerprint, take
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.inputs.fileset.metadata import declared_group

__all__ = ["Chunk", "Events", "Sample", "lowest", "tables"]


@dataclass(frozen=True)
class Chunk:
    file: str
    rows: int
    load: Callable[[], dict[str, Table]]
    """The columns under "nominal", and under the name of each variation."""


def _changed(load: Callable[[], dict[str, Table]], change: Callable[[Table], Table]) -> dict[str, Table]:
    return {name: change(table) for name, table in load().items()}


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
        return cls(name, role, (Chunk(name, len(table["weight"]), lambda: {"nominal": table}),))

    @property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)

    @property
    def group(self) -> str:
        """A control's group, or the name of the signal that this dataset is a part of."""
        own = self.metadata.get("delete") or "none" if self.role == "control" else self.name
        return declared_group(self.metadata) or own

    def changed(self, change: Callable[[Table], Table]) -> "Sample":
        """With this done to each stored table."""
        loads = [partial(_changed, chunk.load, change) for chunk in self.chunks]
        chunks = (
            Chunk(one.file, len(load()["nominal"]["weight"]), load)
            for one, load in zip(self.chunks, loads, strict=True)
        )
        return replace(self, chunks=tuple(chunks))

    def load(self, chunk: Chunk) -> dict[str, Table]:
        return {
            name: table | {"weight": np.ones_like(table["weight"]) if self.counted else table["weight"] * self.scale}
            for name, table in chunk.load().items()
        }


@dataclass(frozen=True)
class Events:
    source: str
    samples: tuple[Sample, ...]
    cutflow: dict[str, dict[str, int | None]]
    inputs: list[Input]
    skipped: list[Skipped]
    datasets: dict[str, Reading] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    undefined: dict[str, float] = field(default_factory=dict)
    """By dataset, the share of its selected events that was dropped for an undefined value."""

    def with_role(self, role: Role) -> list[Sample]:
        return [sample for sample in self.samples if sample.role == role]


def tables(samples: Iterable[Sample]) -> Iterator[Table]:
    for sample in samples:
        for chunk in sample.chunks:
            yield sample.load(chunk)["nominal"]


def lowest(stream: Iterable[Table], priority: Callable[[Table], Array], count: int) -> Table:
    """The `count` rows of lowest finite priority, in that order. Ties go by content, not by the stream's order."""

    def reduce(parts: list[Table]) -> Table:
        # Datasets differ in the origin columns that they have.
        common = [name for name in parts[0] if all(name in part for part in parts)]
        joined = concatenate([{name: part[name] for name in common} for part in parts])
        order = np.argsort(joined[" priority"])
        if not np.diff(joined[" priority"][order]).all():
            content = (joined[name] for name in sorted(joined) if not name.startswith("origin_"))
            order = np.lexsort((fingerprint(*content), joined[" priority"]))
        return take(joined, order[:count])

    parts: list[Table] = []
    bar, held = np.finfo(float).max, 0
    for table in stream:
        values = priority(table)
        parts.append(take(table | {" priority": values}, values <= bar))
        held += len(parts[-1][" priority"])
        if held > 2 * count > 0:
            parts, held = [reduce(parts)], count
            bar = parts[0][" priority"][-1]
    return {name: column for name, column in reduce(parts).items() if name != " priority"} if parts else {}
