"""All that the plots of one command are drawn from."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import hist

from conrad_coffea.formats.result import Record, WorkingPoint
from conrad_coffea.report.survey import Survey

__all__ = ["BOXES", "CORE", "Histogram", "PlotData", "select"]

Histogram: TypeAlias = "hist.Hist[Any]"
BOXES = "Panels"
"""The key of a PNG's metadata under which the page finds its panels."""
CORE = "fitted excess"
"""The selection of the `excess/NAME` histograms that is no working point."""


def select(histogram: Histogram, **choices: Any) -> Histogram:
    """The histogram that is left when some axes are indexed, summed or rebinned, by name."""
    return cast("Histogram", histogram[choices])


@dataclass(frozen=True)
class PlotData:
    result: Record
    histograms: dict[str, Histogram]
    scan: list[WorkingPoint] = field(default_factory=list)
    """The yields at every edge of the FPR axis; of the validation region if the run is blind."""
    flow_losses: list[tuple[tuple[float, ...], tuple[float, ...]]] = field(default_factory=list)
    """Each member's loss by epoch, on training and on held-out events."""
    tree_losses: list[tuple[float, ...]] = field(default_factory=list)
    """Each member's validation loss by round, where early stopping watched it."""

    def family(self, prefix: str) -> dict[str, Histogram]:
        """By variable."""
        return {
            name.removeprefix(prefix): histogram
            for name, histogram in self.histograms.items()
            if name.startswith(prefix)
        }

    def _filled(self, kind: str, axis: str) -> list[str]:
        """The categories of `axis` that have any events."""
        histogram = self.histograms.get(f"{kind}/{self.result.config.tail_variable}")
        if histogram is None:
            return []
        return [name for name in histogram.axes[axis] if select(histogram, **{axis: name}).values(flow=True).any()]

    def _has_latents(self, source: str) -> bool:
        return "latents" in self.histograms and bool(select(self.histograms["latents"], source=source).values().any())

    def excess_figures(self) -> dict[str, str]:
        """By the name of its figure, each selection that leaves data, or a prediction."""
        selections = self._filled("excess", "selection") if self.scan or self.result.channels else []
        figures = {"excess_core": CORE} if CORE in selections else {}
        for selection in selections:
            if selection.startswith("FPR "):
                figures[f"excess_fpr{selection.removeprefix('FPR ')}"] = selection
        return figures

    def figure_names(self) -> list[str]:
        """The figures for which there is something to draw."""
        survey = Survey.of(self.result)
        excess = self.result.leading
        is_drawable = {
            "n_minus_one": excess and excess.region and self.family("n_minus_one/"),
            "excess_by_m": excess and excess.by_m,
            "excess_shape": excess and excess.shape,
            "excess_by_channel": excess and len(excess.channels) > 1,
            "p_values": survey.ranges,
            "limits": survey.ranges,
            "spectrum": self.result.spectrum,
            "p_maps": survey.planes,
            **{f"stack_{region}": True for region in self._filled("stack", "region")},
            "nuisances": self.result.nuisances,
            "score": self.scan,
            "plane": "plane" in self.histograms and self.histograms["plane"].values(flow=True).any(),
            **dict.fromkeys(self.excess_figures(), True),
            "features": self.family("feature/"),
            "latents_data": self._has_latents("data"),
            "latents_control": self._has_latents("control"),
            "training": any(training for training, _ in self.flow_losses) or self.tree_losses,
        }
        return [name for name in is_drawable if is_drawable[name]]
