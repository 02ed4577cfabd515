"""Figures of one or more panels. Margins are fixed in inches, as a layout engine would draw everything twice.

Each panel and the legend keep to a box that can be read on a phone, so that the page can show the boxes one by one.
"""

import math
from collections.abc import Sequence

from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from conrad_coffea.config.settings import Config
from conrad_coffea.report.drawing.lettering import Lettering, Word, width
from conrad_coffea.report.style import stamp

__all__ = ["Sheet"]

DPI = 120
WIDTH, SINGLE_WIDTH = 4.0, 5.0
LEFT, LEFT_OF_ROWS, RIGHT, COLOUR_BAR = 0.78, 1.85, 0.2, 0.8
ABOVE, STAMP, BELOW = 0.12, 0.22, 0.5
HEIGHT, RATIO_HEIGHT, RATIO_GAP, ROW_HEIGHT = 2.2, 0.85, 0.12, 0.31
LEGEND_SIZE, LEGEND_ROW, HANDLE = 10.5, 0.2, 0.26


class Sheet:
    """A figure of `count` panels, each above a ratio panel or with named rows if asked for. Use it inside `styled`."""

    def __init__(self, count: int, config: Config, *, ratio: bool = False, rows: int = 0, bar: bool = False) -> None:
        self.config, self.columns = config, 2 if count == 4 else min(count, 3)
        plots, lower = config.plots, (RATIO_HEIGHT + RATIO_GAP) * ratio
        stamped = plots.style != "plain" or bool(plots.label or plots.energy or config.for_channel("").luminosity)
        high = max(rows * ROW_HEIGHT, RATIO_HEIGHT) if rows else HEIGHT + 0.6 * (count == 1 and not ratio)
        self.cell = SINGLE_WIDTH if count == 1 else WIDTH, ABOVE + STAMP * stamped + high + lower + BELOW
        self.figure = Figure((self.columns * self.cell[0], math.ceil(count / self.columns) * self.cell[1]), DPI)
        self.lettering = Lettering()
        self.figure.add_artist(self.lettering)
        left = LEFT_OF_ROWS if rows else LEFT
        wide = self.cell[0] - left - RIGHT - COLOUR_BAR * bar
        self.corners = [(i % self.columns * self.cell[0], i // self.columns * self.cell[1]) for i in range(count)]
        """From the top left, as in a picture."""
        self._frames: dict[Axes, tuple[float, float, float, float]] = {}
        foot = self.cell[1] - BELOW
        self.axes = [self._frame(x + left, y + foot - lower, wide, high) for x, y in self.corners]
        self.ratios = [self._frame(x + left, y + foot, wide, RATIO_HEIGHT) for x, y in self.corners if ratio]
        self.legend_height = 0.0

    def _frame(self, left: float, foot: float, wide: float, high: float) -> Axes:
        ax = self.figure.add_axes((0, 0, 1, 1))
        ax.set_axis_off()
        ax.xaxis.set_major_locator(ticker.MaxNLocator(round(1.7 * wide + 0.6), steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6 if high > RATIO_HEIGHT else 4, steps=[1, 2, 5, 10]))
        self._frames[ax] = left, foot, wide, high
        return ax

    def finish(self, legend: str | None) -> None:
        """Once the panels are drawn. A shared `legend` with this title goes below them, where it hides nothing."""
        if legend is not None:
            self._add_legend(legend)
        across, height = self.figure.get_figwidth(), self.figure.get_figheight() + self.legend_height
        self.figure.set_size_inches(across, height)
        for ax, (left, foot, wide, high) in self._frames.items():
            ax.set_position((left / across, 1 - foot / height, wide / across, high / height))
            self.lettering.add_frame(ax, left - left % self.cell[0], numbered=not self.ratios or ax in self.ratios)
        stamp(self.axes[0], self.config, right=self.axes[self.columns - 1])

    def _add_legend(self, title: str) -> None:
        entries: dict[str, Artist] = {}
        for ax in self._frames:
            handles, labels = ax.get_legend_handles_labels()
            entries |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries}
        if not entries:
            return
        room = self.cell[0] - 0.2
        widths = [min(room, HANDLE + 0.16 + width(label, LEGEND_SIZE)) for label in entries]
        for rows in range(1, len(widths) + 1):
            columns = [max(widths[start : start + rows]) for start in range(0, len(widths), rows)]
            if sum(columns) <= room:
                break
        self.legend_height = LEGEND_ROW * (rows + bool(title)) + 0.1
        middle = self.columns * self.cell[0] / 2
        self.lettering.words.append(Word(title, middle, LEGEND_ROW * rows + 0.15, LEGEND_SIZE, 0.5, room))
        for index, (label, handle) in enumerate(entries.items()):
            x, y = middle - sum(columns) / 2 + sum(columns[: index // rows]), LEGEND_ROW * (rows - index % rows) - 0.05
            self.lettering.words.append(Word(label, x + HANDLE + 0.06, y, LEGEND_SIZE, room=room - HANDLE - 0.1))
            sample = _sample(handle, x, y)
            sample.set(transform=self.figure.dpi_scale_trans, clip_on=False)
            self.figure.add_artist(sample)

    def boxes(self, names: Sequence[str]) -> dict[str, list[int]]:
        """In pixels, the left, top, width and height of each panel, and under "" of the legend."""
        across, height = self.figure.get_size_inches()
        boxes = {name: (*corner, *self.cell) for name, corner in zip(names, self.corners, strict=True)}
        if self.legend_height:
            boxes[""] = (across - self.cell[0]) / 2, height - self.legend_height, self.cell[0], self.legend_height
        return {name: [int(DPI * value + 1e-6) for value in box] for name, box in boxes.items()}


def _sample(handle: Artist, x: float, y: float) -> Artist:
    """What stands for a line, a marker or an area in the legend."""
    sample: Artist = Line2D([x, x + HANDLE / 2, x + HANDLE], [y] * 3, markevery=[1])
    if isinstance(handle, Patch):
        if not handle.get_fill():
            sample.set(color=handle.get_edgecolor(), linestyle=handle.get_linestyle(), linewidth=handle.get_linewidth())
            return sample
        sample = Rectangle((x, y - 0.06), HANDLE, 0.12)
    sample.update_from(handle)
    return sample
