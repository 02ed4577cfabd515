"""What the histograms are filled from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.events import Events

__all__ = ["MODELLED", "FittedChunk", "counted_rows"]

MODELLED = ("control", "background")
"""The roles that make up the background."""


def counted_rows(table: Table) -> Array:
    """Those that enter the four regions. The column `step` is negative in events that only served the training."""
    return np.flatnonzero(table["step"] >= 0)


@dataclass(frozen=True, kw_only=True)
class FittedChunk:
    sample: Sample
    file: str
    table: Table
    """The nominal rows as they are stored, with all columns that have been added."""
    fitted: Events
    """The same rows, where the fitted background has them and with their weights in it."""
    scored: dict[str, Table] = field(default_factory=dict)
    """By variation: the rows with the features, weights and scores by which they enter the four regions."""

    def counted(self, variation: str, columns: Sequence[str]) -> Table:
        """Of the `scored` rows, those that enter the four regions. What lacks a variation enters it as it is."""
        table = self.scored.get(variation, self.scored["nominal"])
        rows = counted_rows(table)
        return {name: table[name][rows] for name in columns}
