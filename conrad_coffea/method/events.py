"""What the test takes: chunks of events, by channel. There is no place here for a truth label."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal, TypeVar

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array, fingerprint

__all__ = ["LOWER", "TAIL", "VALIDATION", "Channel", "Chunk", "Cuts", "Events", "InMemory", "Role", "join"]

LOWER, VALIDATION, TAIL = range(3)
"""The zones of M. The first two make up the sideband."""

Role = Literal["data", "control", "background", "signal"]
Sum = TypeVar("Sum")


@dataclass(frozen=True)
class Cuts:
    """Models store these fields, so they are a format."""

    validation_cut: float
    tail_cut: float
    blind: bool
    """A blind search takes the validation region for its tail."""

    @property
    def cut(self) -> float:
        """Above this the search looks for an excess."""
        return self.validation_cut if self.blind else self.tail_cut

    def zones(self, m: Array) -> Array:
        """LOWER, VALIDATION or TAIL. An event on a cut belongs below it."""
        return np.searchsorted([self.validation_cut, self.tail_cut], m.astype(float))


@dataclass(frozen=True)
class Events:
    """Events of one source: the data, a control group, a simulated process or a signal."""

    m: Array
    x: Array
    """By (event, feature)."""
    weights: Array
    role: Role
    name: str = ""
    """Of the control group or the simulated process."""
    variations: Mapping[str, "Events"] = field(default_factory=dict)
    """The same events under each side of the user's systematics, by names such as `pileup_up`."""

    def __len__(self) -> int:
        return len(self.m)

    def __getitem__(self, rows: Array | slice) -> "Events":
        """These rows, without the variations."""
        return Events(m=self.m[rows], x=self.x[rows], weights=self.weights[rows], role=self.role, name=self.name)

    def has_values_of(self, other: "Events") -> bool:
        """Whether they are the same events, whatever their weights."""
        return self.x is other.x or (np.array_equal(self.m, other.m) and np.array_equal(self.x, other.x))

    @cached_property
    def chances(self) -> Array:
        """A number between 0 and 1 for each event. It is a hash of its values, so no seed and no order enters."""
        return np.asarray(fingerprint(self.m, *self.x.T) / 2.0**64)


Chunk = Callable[[], Events]
"""Loads some events."""
AddUp = Callable[[Callable[[Chunk], Any], Sequence[Chunk]], Any]
"""Gives the sum of a function over some chunks."""


@dataclass(frozen=True)
class InMemory:
    """A chunk that holds its events."""

    events: Events

    def __call__(self) -> Events:
        return self.events


def join(parts: Sequence[Events]) -> Events:
    """All rows of the parts, under the role and name of the first, and without variations."""
    return Events(
        m=np.concatenate([part.m for part in parts]),
        x=np.concatenate([part.x for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        role=parts[0].role,
        name=parts[0].name,
    )


@dataclass(frozen=True, kw_only=True)
class Channel:
    """A search without channels has one, whose name is empty."""

    name: str = ""
    tail_variable: str
    features: tuple[str, ...]
    cuts: Cuts
    settings: BackgroundSettings
    chunks: tuple[Chunk, ...]
    """Of the data, the control and the simulation."""
    groups: tuple[str, ...] = ("",)
    """The names of the control groups."""
    processes: Mapping[str, float] = field(default_factory=dict)
    """By simulated process, the relative uncertainty of its rate."""
    variations: tuple[str, ...] = ()
    """The user's systematics of the control and the simulation, without `_up` and `_down`."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What the user calls some of the variables."""
    add_up: AddUp | None = None
    """Shares a pass among workers. Without it, this process loads one chunk after the other."""

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent their chunks one by one. So the models that they get leave all chunks behind."""
        return vars(self) | {"chunks": (), "add_up": None} if self.add_up else vars(self)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.tail_variable, *self.features

    @property
    def printed_names(self) -> dict[str, str]:
        """By variable, what messages call it."""
        return {name: self.labels.get(name) or name for name in self.variables}

    def total(self, function: Callable[[Events], Sum]) -> Sum:
        """One pass over the events: the sum of `function` over the chunks. The test sees events in no other way."""
        term = partial(_of_chunk, function)
        total: Sum = self.add_up(term, self.chunks) if self.add_up else reduce(operator.add, map(term, self.chunks))
        return total

    def changed(self, change: Callable[[Events], Events]) -> "Channel":
        """The channel with this done to each chunk as it is loaded."""
        return replace(self, chunks=tuple(partial(_of_chunk, change, load) for load in self.chunks))


def _of_chunk(function: Callable[[Events], Sum], load: Chunk) -> Sum:
    return function(load())
