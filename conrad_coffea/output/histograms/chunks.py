"""What the histograms are filled from."""

from dataclasses import dataclass

from conrad_coffea.core.arrays import Table
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.significance.model import Fitted

__all__ = ["Scored", "Weighted"]


@dataclass(frozen=True)
class Scored:
    """One chunk with the models' columns, by variation."""

    sample: Sample
    file: str
    tables: dict[str, Table]


@dataclass(frozen=True)
class Weighted:
    scored: Scored
    counted: dict[str, Table]
    """By variation: the rows that enter the four regions, with the weights by which they do."""
    fitted: Fitted | None = None
    """Of all nominal rows."""

    @property
    def sample(self) -> Sample:
        return self.scored.sample

    @property
    def table(self) -> Table:
        return self.scored.tables["nominal"]
