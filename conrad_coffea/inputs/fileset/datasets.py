"""What a fileset says, once it has been read and checked."""

from dataclasses import dataclass, field
from typing import Any, Literal

from conrad_coffea.inputs.storage.files import File

__all__ = ["Dataset", "Fileset", "Role"]

Role = Literal["data", "control", "background", "signal"]


@dataclass(frozen=True)
class Dataset:
    name: str
    role: Role
    files: tuple[File, ...]
    delete: Literal["photon", "muons"] | None = None
    cross_section: float | None = None
    """In pb, for the events that the files hold."""
    weighted: bool = True
    """`False` ignores the generator weights."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """What processors see: the user's own keys, and the ones above in their normal spelling."""

    @property
    def normalised(self) -> bool:
        """Whether the weights are expected events already, so that no cross section scales them."""
        return self.metadata.get("normalised") is True

    @property
    def uncertainty(self) -> float | None:
        """The relative uncertainty of a background's yield."""
        return self.metadata.get("uncertainty") if self.role == "background" else None


@dataclass(frozen=True)
class Fileset:
    source: str
    """How messages name the fileset."""
    datasets: tuple[Dataset, ...]
    notes: tuple[str, ...] = ()
    """Remarks on what its folders and globs leave out."""

    def with_role(self, role: Role) -> list[Dataset]:
        return [dataset for dataset in self.datasets if dataset.role == role]
