"""The frames, ticks and words of a whole figure as one artist. matplotlib's own took two thirds of the time to draw."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

__all__ = ["Lettering", "Word", "width"]

POINT = 1 / 72
TICK, PAD = 5 * POINT, 4 * POINT
TICK_SIZE, ROW_SIZE, LABEL_SIZE = 11.0, 10.0, 12.0
LINE = 24
"""The letters after which the name of a row takes a second line."""
MIDDLE = 0.36
"""Of a digit, above the baseline and in units of the font's size."""


@lru_cache(4096)
def _width(line: str, families: tuple[str, ...]) -> float:
    font = FontProperties(family=list(families), size=100)
    return float(text_to_path.get_text_width_height_descent(line, font, False)[0]) / 100 * POINT


def width(line: str, size: float) -> float:
    """In inches, in the current style."""
    return size * _width(line.replace(r"\$", "$"), tuple(rcParams["font.family"]))


@dataclass(frozen=True)
class Word:
    """One line. Places are in inches, and `y` is its middle. It shrinks to fit its `room`."""

    line: str
    x: float
    y: float
    size: float
    align: float = 0.0
    """The share of its length that lies before that place."""
    room: float = np.inf
    upright: bool = False


class Lettering(Artist):
    """It reads limits, ticks and labels from axes whose own axis is switched off."""

    zorder = 3

    def __init__(self) -> None:
        super().__init__()
        self.words: list[Word] = []
        self.strokes: list[list[tuple[float, float]]] = []

    def add_frame(self, ax: Axes, left_edge: float, *, numbered: bool = True) -> None:
        """`left_edge` is that of the panel's margin. Without `numbered`, the panel below has the numbers along x."""
        to_inches = ax.figure.dpi_scale_trans.inverted()
        (left, bottom), (right, top) = to_inches.transform(ax.bbox.get_points())
        self.strokes.append([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)])
        for x, label in _ticks(ax, 0, left, right):
            self.strokes += [[(x, bottom), (x, bottom + TICK)], [(x, top), (x, top - TICK)]]
            self.words += [Word(label, x, bottom - 9 * POINT, TICK_SIZE, 0.5)] * numbered
        # Named rows run downwards, and need no ticks.
        rows, room = ax.yaxis_inverted(), left - left_edge - 2 * PAD
        for y, label in _ticks(ax, 1, bottom, top):
            self.strokes += [[(left, y), (left + TICK, y)], [(right, y), (right - TICK, y)]] * (not rows)
            for index, line in enumerate(lines := textwrap.wrap(label, max(LINE, len(label) // 2 + 6))):
                shift = ((len(lines) - 1) / 2 - index) * ROW_SIZE * POINT
                self.words.append(Word(line, left - PAD, y + shift, ROW_SIZE if rows else TICK_SIZE, 1, room))
        along, up = (
            f"{axis.get_label_text()} {axis.get_major_formatter().get_offset().replace('1e', 'in units of 1e')}".strip()
            for axis in (ax.xaxis, ax.yaxis)
        )
        self.words += [Word(along, right, bottom - 25 * POINT, LABEL_SIZE, 1, right - left_edge - PAD)] * numbered
        self.words.append(Word(up, left_edge + 9 * POINT, top, LABEL_SIZE, 1, top - bottom, upright=True))

    def draw(self, renderer: RendererBase) -> None:
        context, to_dots = renderer.new_gc(), renderer.points_to_pixels(72)
        assert self.figure and isinstance(to_dots, float | int)
        context.set_linewidth(0.9)
        context.set_capstyle("projecting")
        context.set_snap(True)
        codes = [Path.LINETO if index else Path.MOVETO for stroke in self.strokes for index in range(len(stroke))]
        renderer.draw_path(context, Path(np.concatenate(self.strokes), codes), self.figure.dpi_scale_trans)
        fonts: dict[float, FontProperties] = {}
        for word in (word for word in self.words if word.line):
            size = min(word.size, word.room / max(width(word.line, 1), 1e-9))
            back, down = word.align * width(word.line, size), MIDDLE * size * POINT
            x, y = (word.x + down, word.y - back) if word.upright else (word.x - back, word.y - down)
            y = renderer.get_canvas_width_height()[1] - y * to_dots if renderer.flipy() else y * to_dots
            font = fonts[size] = fonts.get(size) or FontProperties(size=size)
            renderer.draw_text(context, x * to_dots, y, word.line.replace(r"\$", "$"), font, 90 * word.upright)
        context.restore()


def _ticks(ax: Axes, index: int, start: float, end: float) -> Iterator[tuple[float, str]]:
    """The place in inches and the label of each tick within the frame."""
    axis = (ax.xaxis, ax.yaxis)[index]
    values = list(axis.get_majorticklocs())
    first, last, *scaled = axis.get_transform().transform(np.array([*axis.get_view_interval(), *values]))
    for value, label in zip(scaled, axis.get_major_formatter().format_ticks(values), strict=True):
        if -1e-6 <= (share := (value - first) / (last - first)) <= 1 + 1e-6:
            yield start + share * (end - start), label
