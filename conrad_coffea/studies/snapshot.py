"""A study's events in memory, in a form that travels to the workers."""

from dataclasses import dataclass, field, replace

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, take
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.steps.prepare import Setup

__all__ = ["Simulated", "Snapshot", "drawn_weights", "unweighted", "with_net_share"]

NET_SHARE = "origin_ net share"
"""The share of the positive weight near an event that negative weights leave. No user's column has such a name."""


@dataclass(frozen=True)
class Simulated:
    """A simulated background process."""

    name: str
    uncertainty: float | None
    table: Table
    """Its weights are shares of the data, so they hold for any part of the data."""

    def scaled(self, factor: float) -> "Simulated":
        return replace(self, table=self.table | {"weight": factor * self.table["weight"]})

    def sample(self, data_events: int) -> Sample:
        sample = Sample.in_memory(self.name, "background", self.table)
        return replace(sample, scale=float(data_events), uncertainty=self.uncertainty)


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """All that a task needs to repeat a whole search."""

    config: Config
    variables: Variables
    data: Table
    control: Table
    backgrounds: list[Simulated] = field(default_factory=list)

    def setup(self, seed: int) -> Setup:
        data = Sample.in_memory("data", "data", self.data)
        setup = Setup(
            source="The study's events",
            config=self.config,
            variables=self.variables,
            data=[data],
            control=[Sample.in_memory("control", "control", self.control)],
            backgrounds=[process.sample(data.rows) for process in self.backgrounds],
        )
        return setup.reseeded(seed)

    def with_settings(self, **settings: object) -> "Snapshot":
        return replace(self, config=self.config.model_copy(update=settings))

    def in_tail(self, table: Table) -> Array:
        return above(table[self.variables.tail], self.config.tail_cut)

    def tail_of(self, table: Table) -> Table:
        return take(table, self.in_tail(table))


def with_net_share(table: Table, variables: Variables) -> Table:
    """A table that has negative weights gets the column that `drawn_weights` needs."""
    if not table or table["weight"].min(initial=0) >= 0:
        return table
    points = variables.points(table)
    local_weights = LocalWeights.of(points.m, points.x, points.weights)
    return table | {NET_SHARE: local_weights.net_share(points.m, points.x)}


def drawn_weights(table: Table) -> Array:
    """Weights to draw events by. None is negative, and they have the density of the signed weights."""
    return np.asarray(table["weight"].clip(0) * table.get(NET_SHARE, 1))


def unweighted(table: Table, most: int, rng: np.random.Generator) -> Table:
    """Up to `most` events of weight one, drawn by rejection."""
    weights = drawn_weights(table)
    is_accepted = rng.random(len(weights)) * weights.max() < weights
    rows = rng.permutation(np.flatnonzero(is_accepted))[:most]
    return take(table, rows) | {"weight": np.ones(len(rows))}
