"""Each figure that `PlotData.figure_names` offers, as files."""

import json

from conrad_coffea.report.drawing.catalogue import Plan, plan
from conrad_coffea.report.drawing.layout import Sheet
from conrad_coffea.report.plot_data import BOXES, PlotData
from conrad_coffea.report.style import render, styled

__all__ = ["compose", "draw"]


def compose(plot_data: PlotData, planned: Plan) -> Sheet:
    """The figure and its axes. Call it inside `styled`."""
    sheet = Sheet(
        len(planned.panels),
        plot_data.result.config,
        ratio=any(panel.ratio for panel in planned.panels),
        rows=planned.rows,
        colour_bar=planned.colour_bar,
    )
    lowest_axes = sheet.ratios or sheet.axes
    for index, panel in enumerate(planned.panels):
        panel.draw(ax=sheet.axes[index])
        if panel.ratio:
            panel.ratio(ax=sheet.ratios[index])
        if panel.xlabel:
            lowest_axes[index].set_xlabel(panel.xlabel)
    sheet.finish(planned.legend)
    return sheet


def draw(plot_data: PlotData, name: str) -> dict[str, bytes]:
    """The content of the figure's files, by suffix. The PNG says where in it each panel lies."""
    with styled(plot_data.result.config.plots):
        planned = plan(plot_data, name)
        sheet = compose(plot_data, planned)
        boxes = sheet.boxes([panel.name or name for panel in planned.panels])
        return render(sheet.figure, {BOXES: json.dumps(boxes)})
