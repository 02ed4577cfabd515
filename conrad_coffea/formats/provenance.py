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
