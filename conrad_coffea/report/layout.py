"""Figures of one or more panels. Margins are fixed in inches, as a layout engine would draw everything twice."""

import math
from dataclasses import dataclass

from matplotlib import rcParams, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from conrad_coffea.config.settings import Config
from conrad_coffea.report.style import stamp

__all__ = ["Panels", "named_rows", "panels"]

LEFT, RIGHT, ABOVE, BELOW = 0.85, 0.25, 0.2, 0.55
HEADER = 0.22
LEGEND_ROW = 0.24
LETTER_WIDTH, HANDLE_WIDTH = 0.08, 0.7
RATIO_HEIGHT, RATIO_GAP = 1.1, 0.08
ROW_HEIGHT, ROWS_WIDTH, ROWS_GAP = 0.26, 3.4, 0.2
FRAMES = {1: (6.1, 4.0), 2: (3.9, 2.6), 3: (3.0, 2.3)}
"""A panel's width and height, by the number of columns."""


@dataclass(frozen=True)
class Panels:
    figure: Figure
    axes: list[Axes]
    ratios: list[Axes]

    def share_legend(self, title: str | None = None) -> None:
        """One legend for all panels, in a strip that is added below them, so that it hides nothing."""
        entries: dict[str, Artist] = {}
        for ax in (*self.axes, *self.ratios):
            handles, labels = ax.get_legend_handles_labels()
            entries |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries}
        if not entries:
            return
        width, height = self.figure.get_size_inches()
        room = max(1, int(width / (HANDLE_WIDTH + LETTER_WIDTH * max(map(len, entries)))))
        rows = math.ceil(len(entries) / room)
        columns, strip = math.ceil(len(entries) / rows), LEGEND_ROW * (rows + bool(title)) + 0.1
        taller = height + strip
        self.figure.set_size_inches(width, taller)
        for ax in self.figure.axes:
            box = ax.get_position()
            ax.set_position((box.x0, (box.y0 * height + strip) / taller, box.width, box.height * height / taller))
        self.figure.legend(entries.values(), entries, loc="lower center", ncols=columns, title=title, borderaxespad=0.3)


def panels(count: int, config: Config, *, ratio: bool = False, right: float = RIGHT) -> Panels:
    """`count` stamped panels, each above a ratio panel if asked for. Call it inside `styled`."""
    columns = 2 if count == 4 else min(count, 3)
    wide, high = FRAMES[columns]
    lower = RATIO_HEIGHT + RATIO_GAP if ratio else 0.0
    if ratio and count == 1:
        high -= lower / 2
    cell_width, cell_height = LEFT + wide + right, ABOVE + high + lower + BELOW
    width, height = columns * cell_width, math.ceil(count / columns) * cell_height + HEADER
    made = Panels(Figure((width, height)), [], [])

    def frame(x: float, y: float, tall: float) -> Axes:
        ax = made.figure.add_axes((x / width, y / height, wide / width, tall / height))
        # Labels in fixed places line up between panels, and matplotlib need not measure the ticks to place them.
        ax.xaxis.set_label_coords(1, -0.27 / tall)
        ax.yaxis.set_label_coords(-0.58 / wide, 1)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7 if columns < 3 else 5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6 if tall > RATIO_HEIGHT else 4, steps=[1, 2, 5, 10]))
        if count > 1:
            ax.minorticks_off()  # Ticks take most of the time to draw.
        return ax

    for index in range(count):
        row, column = divmod(index, columns)
        x, y = column * cell_width + LEFT, height - HEADER - (row + 1) * cell_height + BELOW
        made.axes.append(frame(x, y + lower, high))
        if ratio:
            made.axes[-1].tick_params(labelbottom=False)
            made.ratios.append(frame(x, y, RATIO_HEIGHT))
    stamp(made.axes[0], config, right=made.axes[columns - 1])
    return made


def named_rows(count: int, rows: list[str], config: Config) -> Panels:
    """`count` stamped panels that share their rows, with room for the rows' names. Call it inside `styled`."""
    font = FontProperties(size=rcParams["ytick.labelsize"])
    widest = max(text_to_path.get_text_width_height_descent(row, font, False)[0] for row in rows) / 72
    left, high = 1.05 * widest + RIGHT, max(len(rows) * ROW_HEIGHT, RATIO_HEIGHT)
    width, height = left + count * (ROWS_WIDTH + ROWS_GAP), BELOW + high + ABOVE + HEADER
    made = Panels(Figure((width, height)), [], [])
    for index in range(count):
        x = left + index * (ROWS_WIDTH + ROWS_GAP)
        ax = made.figure.add_axes((x / width, BELOW / height, ROWS_WIDTH / width, high / height))
        ax.xaxis.set_label_coords(1, -0.27 / high)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.tick_params(labelleft=not index)
        ax.minorticks_off()
        made.axes.append(ax)
    stamp(made.axes[0], config, right=made.axes[-1])
    return made
