"""One chunk of selected events, with its variations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from conrad_coffea.core.arrays import Array, Table, take

__all__ = ["Columns", "weights_alone"]


@dataclass(frozen=True)
class Columns:
    nominal: Table
    reweighted: dict[str, Array] = field(default_factory=dict)
    """By variation that leaves the events as they are: their weights."""
    moved: dict[str, Table] = field(default_factory=dict)
    """By any other variation: its own rows."""

    @classmethod
    def of(cls, nominal: Table, variations: Mapping[str, Table]) -> "Columns":
        """From variations that have passed through `weights_alone`."""
        reweighted = {name: table["weight"] for name, table in variations.items() if len(table) == 1}
        moved = {name: table for name, table in variations.items() if name not in reweighted}
        return cls(nominal=nominal, reweighted=reweighted, moved=moved)

    def __getitem__(self, variation: str) -> Table:
        """The rows of a variation. One that the chunk lacks leaves them as they are."""
        if variation in self.reweighted:
            return self.nominal | {"weight": self.reweighted[variation]}
        return self.moved.get(variation, self.nominal)

    def selected(self, keep: Callable[[Table], Array]) -> "Columns":
        """`keep` marks the rows that stay."""
        rows = np.flatnonzero(keep(self.nominal))
        return Columns(
            nominal=take(self.nominal, rows),
            reweighted=take(self.reweighted, rows),
            moved={name: take(table, keep(table)) for name, table in self.moved.items()},
        )

    def weighted(self, factor: Callable[[Table], Array | float]) -> "Columns":
        """With each event's weights multiplied by its `factor`."""
        factors = factor(self.nominal)
        return Columns(
            nominal=self.nominal | {"weight": self.nominal["weight"] * factors},
            reweighted={name: weights * factors for name, weights in self.reweighted.items()},
            moved={name: table | {"weight": table["weight"] * factor(table)} for name, table in self.moved.items()},
        )


def weights_alone(varied: Table, nominal: Table) -> Table:
    """Only the weights of a variation that has the nominal rows, and else all of it."""
    others = (name for name in varied if name != "weight")
    if all(name in nominal and np.array_equal(varied[name], nominal[name]) for name in others):
        return {"weight": varied["weight"]}
    return varied
