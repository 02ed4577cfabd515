"""Where a result's events came from, and how they were read."""

from dataclasses import dataclass, field

__all__ = ["Input", "Reading", "Skipped"]


@dataclass(frozen=True)
class Input:
    dataset: str
    role: str
    file: str
    tree: str
    entries: int
    stamp: str


@dataclass(frozen=True)
class Skipped:
    """A bad file, or with `entries` a bad range of one."""

    dataset: str
    file: str
    reason: str
    entries: tuple[int, int] | None = None


@dataclass(frozen=True)
class Reading:
    """The choices that were made in reading one dataset."""

    collections: dict[str, str] = field(default_factory=dict)
    """By purpose, such as `met` or `photon_id`. Of a user's processor, only what it read through this package."""
    weights: str = ""
    """The branches whose product is an event's weight."""
    normalised_by: str = ""
    """Which sum the cross section was divided by."""
    sum_weights: float | None = None
    """That sum."""
    scale: float = 1.0
    """The factor on every weight."""
