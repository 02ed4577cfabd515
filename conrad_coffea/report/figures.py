"""Each figure that `PlotData.figure_names` offers, as files."""

from conrad_coffea.report.catalogue import plan
from conrad_coffea.report.layout import Panels, named_rows, panels
from conrad_coffea.report.nuisances import leading, row_label
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.report.style import render, styled

__all__ = ["compose", "draw"]

COLOUR_BAR = 1.1
"""Inches beside the frame."""
LONG_LABEL = 32
"""More letters would run into the next panel."""


def _frames(plot_data: PlotData, name: str, count: int, ratio: bool) -> Panels:
    config = plot_data.result.config
    if name == "nuisances":
        labels = list(map(row_label, leading(plot_data.result.nuisances)))
        return named_rows(count, labels, config)
    return panels(count, config, right=COLOUR_BAR) if name == "plane" else panels(count, config, ratio=ratio)


def compose(plot_data: PlotData, name: str) -> Panels:
    """The figure and its axes. Call it inside `styled`."""
    planned = plan(plot_data, name)
    made = _frames(plot_data, name, len(planned.panels), any(panel.ratio for panel in planned.panels))
    for index, panel in enumerate(planned.panels):
        panel.draw(ax=made.axes[index])
        if panel.ratio:
            panel.ratio(ax=made.ratios[index])
        if panel.xlabel:
            label = (made.ratios or made.axes)[index].set_xlabel(panel.xlabel)
            if len(panel.xlabel) > LONG_LABEL:
                label.set_fontsize("x-small")
    if planned.legend is not None:
        made.share_legend(planned.legend or None)
    return made


def draw(plot_data: PlotData, name: str) -> dict[str, bytes]:
    """The content of the figure's files, by suffix."""
    with styled(plot_data.result.config.plots):
        return render(compose(plot_data, name).figure)
