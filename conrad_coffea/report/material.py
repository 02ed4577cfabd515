"""All that the plots of one command are drawn from."""

from dataclasses import dataclass, field

import hist

from conrad_coffea.result import Result, WorkingPoint

__all__ = ["Material"]


@dataclass(frozen=True)
class Material:
    result: Result
    histograms: dict[str, hist.Hist]
    scan: list[WorkingPoint] = field(default_factory=list)
    """The yields at every edge of the FPR axis; of the validation region if the run is blind."""
    flow_losses: list[tuple[tuple[float, ...], tuple[float, ...]]] = field(default_factory=list)
    """Each member's loss by epoch, on training and on held-out events."""
    tree_losses: list[tuple[float, ...]] = field(default_factory=list)
    """Each member's validation loss by round, where early stopping watched it."""

    def plot_names(self) -> list[str]:
        return []
