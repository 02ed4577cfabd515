"""What checking a file settles, whether it is a table or a tree of events."""

from dataclasses import dataclass, field

from conrad_coffea.inputs.readers.runs import Generated
from conrad_coffea.inputs.readers.source import Hints, Span
from conrad_coffea.inputs.storage.files import File

__all__ = ["CheckedFile", "FilePlan"]


@dataclass(frozen=True, kw_only=True)
class FilePlan:
    """How a file's entries become columns. Tables and trees of events each add what they need."""

    weight: str | None = None
    """The column of weights, or the branch of the generator weights."""
    generated: Generated = field(default_factory=Generated)
    offers: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each purpose that has a fallback, such as the MET, the choices that this file has, best first."""
    doubt: str | None = None
    """Why the file does not look like what its metadata implies. That stops a search, but not a skim."""
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class CheckedFile:
    file: File
    hints: Hints
    plan: FilePlan
    spans: list[Span] | None
    """Its chunks. None until a pass through the file has found them."""
    lack: str | None = None
    """Why there is nothing to read, in a whole file that has no tree or none of the columns."""

    @property
    def entries(self) -> int:
        return self.spans[-1].stop if self.spans else 0
