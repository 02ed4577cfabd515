"""All that the plots of one command are drawn from."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import hist

from conrad_coffea.formats.result import Result, WorkingPoint

__all__ = ["Histogram", "PlotData", "select"]

Histogram: TypeAlias = "hist.Hist[Any]"


def select(histogram: Histogram, **choices: Any) -> Histogram:
    """The histogram that is left when some axes are indexed, summed or rebinned, by name."""
    return cast("Histogram", histogram[choices])


@dataclass(frozen=True)
class PlotData:
    result: Result
    histograms: dict[str, Histogram]
    scan: list[WorkingPoint] = field(default_factory=list)
    """The yields at every edge of the FPR axis; of the validation region if the run is blind."""
    flow_losses: list[tuple[tuple[float, ...], tuple[float, ...]]] = field(default_factory=list)
    """Each member's loss by epoch, on training and on held-out events."""
    tree_losses: list[tuple[float, ...]] = field(default_factory=list)
    """Each member's validation loss by round, where early stopping watched it."""

    def excess_plots(self) -> dict[str, str]:
        """The name of a plot for each selection that leaves data, or a prediction, in A."""
        histogram = self.histograms.get(f"excess/{self.result.config.tail_variable}")
        if histogram is None or not self.scan:
            return {}
        return {
            "excess_" + selection.lower().replace("fpr ", "fpr").replace(" ", "_"): selection
            for selection in histogram.axes["selection"]
            if select(histogram, selection=selection).values(flow=True).any()
        }

    def plot_names(self) -> list[str]:
        """The plots for which there is something to draw, in the report's order."""
        latents = self.histograms.get("latents")
        drawable = {
            "score": bool(self.scan),
            "sequence": bool(self.result.steps),
            **dict.fromkeys(self.excess_plots(), True),
            "features": any(name.startswith("feature/") for name in self.histograms),
            **{
                f"latents_{source}": latents is not None and select(latents, source=source).values().any()
                for source in ("data", "control")
            },
            "plane": "plane" in self.histograms and self.histograms["plane"].values(flow=True).any(),
            "training": any(training for training, _ in self.flow_losses) or bool(self.tree_losses),
        }
        return [name for name, possible in drawable.items() if possible]
