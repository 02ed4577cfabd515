"""What the test reports. These are part of result.json, and docs/reference.md defines each figure."""

from dataclasses import dataclass, field

__all__ = ["Check", "Component", "Contributor", "Excess", "Interval", "Pull"]


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    z: float
    message: str


@dataclass(frozen=True)
class Interval:
    """Where events are densest, and the shortest range that holds 68% of them."""

    peak: float
    low: float
    high: float

    def describe(self, name: str) -> str:
        peak, low, high = (f"{float(f'{value:.3g}'):g}" for value in (self.peak, self.low, self.high))
        return f"{name} {peak} ({low} to {high})"


@dataclass(frozen=True)
class Excess:
    events: float
    error: float
    z_local: float
    location: dict[str, Interval]
    features: list[str] = field(default_factory=list)
    """Those along which its shape was fitted: all of them, up to three."""


@dataclass(frozen=True)
class Contributor:
    """A data event of the excess. `share` is the fitted chance that an event at its place is not background."""

    dataset: str
    file: str
    origin: dict[str, int]
    values: dict[str, float]
    share: float


@dataclass(frozen=True)
class Component:
    """A part of the fitted background, with its events. A learned one is negative where the data have fewer."""

    name: str
    kind: str
    sideband: float
    tail: float | None
    location: dict[str, Interval] = field(default_factory=dict)


@dataclass(frozen=True)
class Pull:
    name: str
    group: str
    pull: float
    error: float
    size: float | None
    impact: float | None
