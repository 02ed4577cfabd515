"""All that the test takes from one channel. A search without channels has one, whose name is empty."""

from dataclasses import dataclass, replace

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.events import DATA, Pooled, Variation
from conrad_coffea.significance.slicing import Cuts

__all__ = ["Channel"]


@dataclass(frozen=True)
class Channel:
    settings: BackgroundSettings
    reference: Reference
    cuts: Cuts
    tail_variable: str
    events: Pooled
    variations: tuple[Variation, ...] = ()
    extrapolation: Extrapolation | None = None
    name: str = ""
    groups: tuple[str, ...] = ("",)
    """The names of the control groups."""
    kept_share: float = 1.0
    """Of the data's sideband, that is among the events."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of M and the features."""
        return self.tail_variable, *self.reference.features

    @property
    def data_in_tail(self) -> int:
        return int(((self.events.source == DATA) & (self.events.m > self.cuts.tail_cut)).sum())

    def with_events(self, added: Pooled) -> "Channel":
        return replace(self, events=Pooled.join([self.events, added]))
