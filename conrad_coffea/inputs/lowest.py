"""A bounded sample of rows, in a form that adds: those of lowest priority."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array, Table, concatenate, fingerprint, take

__all__ = ["Lowest"]

PRIORITY = " priority"
"""A column that no user can have."""


@dataclass(frozen=True)
class Lowest:
    """Rows among which are the `count` of lowest finite priority. No row above the `bar` can be one of those."""

    count: int
    parts: list[Table]
    bar: float

    @classmethod
    def of(cls, priority: Callable[[Table], Array], count: int, table: Table) -> "Lowest":
        priorities = priority(table)
        return cls(count, [take(table | {PRIORITY: priorities}, np.isfinite(priorities))], np.inf)._bounded()

    def __add__(self, other: "Lowest") -> "Lowest":
        bar = min(self.bar, other.bar)
        added = [take(part, np.flatnonzero(part[PRIORITY] <= bar)) for part in other.parts]
        return Lowest(self.count, self.parts + added, bar)._bounded()

    def _bounded(self) -> "Lowest":
        """With no more than twice the rows that are wanted."""
        if sum(len(part[PRIORITY]) for part in self.parts) <= 2 * self.count:
            return self
        rows = self._in_order()
        return Lowest(self.count, [rows], float(rows[PRIORITY].max(initial=-np.inf)))

    def _in_order(self) -> Table:
        joined = concatenate(self.parts)
        order = np.argsort(joined[PRIORITY])
        if not np.diff(joined[PRIORITY][order]).all():
            content = (joined[name] for name in sorted(joined) if not name.startswith("origin_"))
            order = np.lexsort((fingerprint(*content), joined[PRIORITY]))
        return take(joined, order[: self.count])

    def table(self) -> Table:
        """The rows by rising priority. Ties go by content, and not by the order of the chunks."""
        return {name: column for name, column in self._in_order().items() if name != PRIORITY}
