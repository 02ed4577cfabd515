"""Figures of one or more panels. Margins are fixed in inches, as a layout engine would draw everything twice.

Each panel and the legend keep to a box that can be read on a phone, so that the page can show the boxes one by one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from conrad_coffea.config.settings import Config
from conrad_coffea.report.drawing.lettering import Lettering, Word, text_width
from conrad_coffea.report.style import has_stamp, stamp

__all__ = ["Sheet"]

DPI = 120
LEGEND_FONT_SIZE = 10.5
ROUND_STEPS = [1, 2, 5, 10]

# All lengths are in inches. A cell is one panel with its margins and its ratio panel.
CELL_WIDTH = 4.0
SINGLE_CELL_WIDTH = 5.0
LEFT_MARGIN = 0.78
LEFT_MARGIN_OF_ROWS = 1.85
RIGHT_MARGIN = 0.2
TOP_MARGIN = 0.12
BOTTOM_MARGIN = 0.5
COLOUR_BAR_WIDTH = 0.8
STAMP_HEIGHT = 0.22
PANEL_HEIGHT = 2.2
SINGLE_PANEL_HEIGHT = PANEL_HEIGHT + 0.6
RATIO_HEIGHT = 0.85
RATIO_GAP = 0.12
ROW_HEIGHT = 0.31
LEGEND_ROW_HEIGHT = 0.2
HANDLE_WIDTH = 0.26


@dataclass(frozen=True, kw_only=True)
class Frame:
    """The place of one axes, from the figure's top left corner, as in a picture."""

    left: float
    bottom: float
    width: float
    height: float


def _panel_height(count: int, has_ratio: bool, rows: int) -> float:
    if rows:
        return max(rows * ROW_HEIGHT, RATIO_HEIGHT)
    return SINGLE_PANEL_HEIGHT if count == 1 and not has_ratio else PANEL_HEIGHT


class Sheet:
    """A figure of `count` panels, each above a ratio panel or with named rows if asked for. Use it inside `styled`."""

    def __init__(
        self, count: int, config: Config, *, ratio: bool = False, rows: int = 0, colour_bar: bool = False
    ) -> None:
        self.config = config
        self.columns = 2 if count == 4 else min(count, 3)
        panel_height = _panel_height(count, ratio, rows)
        room_for_stamp = STAMP_HEIGHT if has_stamp(config) else 0
        room_for_ratio = RATIO_HEIGHT + RATIO_GAP if ratio else 0
        self.cell_width = SINGLE_CELL_WIDTH if count == 1 else CELL_WIDTH
        self.cell_height = TOP_MARGIN + room_for_stamp + panel_height + room_for_ratio + BOTTOM_MARGIN
        self.legend_height = 0.0

        size = self.columns * self.cell_width, math.ceil(count / self.columns) * self.cell_height
        self.figure = Figure(size, DPI)
        self.lettering = Lettering()
        self.figure.add_artist(self.lettering)

        self.corners = [
            (index % self.columns * self.cell_width, index // self.columns * self.cell_height) for index in range(count)
        ]
        """The top left one of each cell."""
        left = LEFT_MARGIN_OF_ROWS if rows else LEFT_MARGIN
        bottom = self.cell_height - BOTTOM_MARGIN
        width = self.cell_width - left - RIGHT_MARGIN - (COLOUR_BAR_WIDTH if colour_bar else 0)
        self._frames: dict[Axes, Frame] = {}
        self.axes = [
            self._add_axes(Frame(left=x + left, bottom=y + bottom - room_for_ratio, width=width, height=panel_height))
            for x, y in self.corners
        ]
        self.ratios = [
            self._add_axes(Frame(left=x + left, bottom=y + bottom, width=width, height=RATIO_HEIGHT))
            for x, y in self.corners
            if ratio
        ]

    def _add_axes(self, frame: Frame) -> Axes:
        """They are moved to their frame by `finish`, once the legend has set the figure's height."""
        ax = self.figure.add_axes((0, 0, 1, 1))
        ax.set_axis_off()
        ax.xaxis.set_major_locator(ticker.MaxNLocator(round(1.7 * frame.width + 0.6), steps=ROUND_STEPS))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6 if frame.height > RATIO_HEIGHT else 4, steps=ROUND_STEPS))
        self._frames[ax] = frame
        return ax

    def finish(self, legend: str | None) -> None:
        """Once the panels are drawn. A shared `legend` with this title goes below them, where it hides nothing."""
        if legend is not None:
            self._add_legend(legend)
        width = self.figure.get_figwidth()
        height = self.figure.get_figheight() + self.legend_height
        self.figure.set_size_inches(width, height)
        for ax, frame in self._frames.items():
            ax.set_position((frame.left / width, 1 - frame.bottom / height, frame.width / width, frame.height / height))
            cell_left = frame.left - frame.left % self.cell_width
            self.lettering.add_frame(ax, cell_left, numbered=not self.ratios or ax in self.ratios)
        stamp(self.axes[0], self.config, right=self.axes[self.columns - 1])

    def _legend_entries(self) -> dict[str, Artist]:
        """Each label once, with the first artist that has it."""
        entries: dict[str, Artist] = {}
        for ax in self._frames:
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        return entries

    def _add_legend(self, title: str) -> None:
        """It is as wide as one cell at most, and is filled column by column."""
        entries = self._legend_entries()
        if not entries:
            return
        room = self.cell_width - 0.2
        entry_widths = [min(room, HANDLE_WIDTH + 0.16 + text_width(label, LEGEND_FONT_SIZE)) for label in entries]
        row_count = 1
        while sum(_column_widths(entry_widths, row_count)) > room:
            row_count += 1
        column_widths = _column_widths(entry_widths, row_count)
        self.legend_height = LEGEND_ROW_HEIGHT * (row_count + bool(title)) + 0.1

        words = self.lettering.words
        middle = self.columns * self.cell_width / 2
        title_y = LEGEND_ROW_HEIGHT * row_count + 0.15
        words.append(Word(title, x=middle, y=title_y, size=LEGEND_FONT_SIZE, align=0.5, room=room))
        for index, (label, handle) in enumerate(entries.items()):
            column, row = divmod(index, row_count)
            x = middle - sum(column_widths) / 2 + sum(column_widths[:column])
            y = LEGEND_ROW_HEIGHT * (row_count - row) - 0.05
            label_room = room - HANDLE_WIDTH - 0.1
            words.append(Word(label, x=x + HANDLE_WIDTH + 0.06, y=y, size=LEGEND_FONT_SIZE, room=label_room))
            symbol = _symbol(handle, x, y)
            symbol.set(transform=self.figure.dpi_scale_trans, clip_on=False)
            self.figure.add_artist(symbol)

    def boxes(self, names: Sequence[str]) -> dict[str, list[int]]:
        """In pixels, the left, top, width and height of each panel, and under "" of the legend."""
        boxes = {
            name: (left, top, self.cell_width, self.cell_height)
            for name, (left, top) in zip(names, self.corners, strict=True)
        }
        if self.legend_height:
            left = (self.figure.get_figwidth() - self.cell_width) / 2
            top = self.figure.get_figheight() - self.legend_height
            boxes[""] = left, top, self.cell_width, self.legend_height
        return {name: [int(DPI * inches + 1e-6) for inches in box] for name, box in boxes.items()}


def _column_widths(entry_widths: Sequence[float], row_count: int) -> list[float]:
    return [max(entry_widths[start : start + row_count]) for start in range(0, len(entry_widths), row_count)]


def _symbol(handle: Artist, x: float, y: float) -> Artist:
    """What stands for a line, a marker or an area in the legend."""
    if isinstance(handle, Patch) and handle.get_fill():
        area = Rectangle((x, y - 0.06), HANDLE_WIDTH, 0.12)
        area.update_from(handle)
        return area
    line = Line2D([x, x + HANDLE_WIDTH / 2, x + HANDLE_WIDTH], [y] * 3, markevery=[1])
    if isinstance(handle, Patch):
        line.set(color=handle.get_edgecolor(), linestyle=handle.get_linestyle(), linewidth=handle.get_linewidth())
    else:
        line.update_from(handle)
    return line
