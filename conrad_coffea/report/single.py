"""One panel of a figure on the user's axes, in the user's style."""

import difflib

from matplotlib.axes import Axes
from matplotlib.text import Text

from conrad_coffea.core.errors import InputError
from conrad_coffea.report.drawing.catalogue import Panel, Plan, plan
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.report.style import FALLBACK_FONT, stamp

__all__ = ["Axes", "draw_panel", "panel_names"]

HEADROOM = 1.4
"""The factor by which the y axis grows, to hold a legend."""


def _panels(plot_data: PlotData, figure: str) -> dict[str, tuple[Panel, Plan]]:
    """By name, each with the plan that has its legend. A ratio is a panel of its own, and needs none."""
    planned = plan(plot_data, figure)
    panels = {}
    for panel in planned.panels:
        ending = f"/{panel.name}" if panel.name else ""
        panels[figure + ending] = panel, planned
        if panel.ratio:
            panels[f"{figure}_ratio{ending}"] = Panel(panel.name, panel.ratio, xlabel=panel.xlabel), Plan([])
    return panels


def panel_names(plot_data: PlotData) -> list[str]:
    return [name for figure in plot_data.figure_names() for name in _panels(plot_data, figure)]


def _find(plot_data: PlotData, name: str) -> tuple[Panel, Plan]:
    figure = name.partition("/")[0].removesuffix("_ratio")
    panels = _panels(plot_data, figure) if figure in plot_data.figure_names() else {}
    if name in panels:
        return panels[name]
    known_names = panel_names(plot_data)
    # The name may be that of a whole figure, or of a variable.
    containing = [known for known in known_names if name in known.split("/", 1)]
    nearest = containing or difflib.get_close_matches(name, known_names)
    hint = f" The nearest: {', '.join(nearest[:6])}." if nearest else ""
    raise InputError(f'This result has no plot "{name}".{hint} plot_names() lists all.')


def _make_headroom(ax: Axes) -> None:
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log":
        ax.set_ylim(low, low * (high / low) ** HEADROOM)
    else:
        ax.set_ylim(low, low + HEADROOM * (high - low))


def draw_panel(plot_data: PlotData, name: str, ax: Axes | None) -> Axes:
    panel, planned = _find(plot_data, name)
    if ax is None:
        from matplotlib import pyplot  # Only its figures appear in a notebook by themselves.

        ax = pyplot.figure(layout="constrained").add_subplot()
        stamp(ax, plot_data.result.config)
    panel.draw(ax=ax)
    if panel.xlabel:
        ax.set_xlabel(panel.xlabel)
    if planned.legend is not None and ax.get_legend_handles_labels()[0]:
        legend = ax.legend(title=planned.legend or None, loc="best", fontsize="small", title_fontsize="small")
        if planned.headroom:
            _make_headroom(ax)
        else:
            legend.set(loc="upper left", bbox_to_anchor=(1, 1))
    # The fonts of the experiments' styles lack the subscripts of τ₂₁.
    for words in ax.findobj(Text):
        if not words.get_text().isascii():
            words.set_fontfamily([*words.get_fontfamily(), FALLBACK_FONT])
    return ax
