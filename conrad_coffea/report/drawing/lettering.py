"""The frames, ticks and words of a whole figure as one artist. matplotlib's own took two thirds of the time to draw."""

import textwrap
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

__all__ = ["Lettering", "Word", "text_width"]

POINT = 1 / 72
"""In inches, as are all places and lengths here."""
TICK_LENGTH = 5 * POINT
PAD = 4 * POINT
TICK_FONT_SIZE = 11.0
ROW_FONT_SIZE = 10.0
LABEL_FONT_SIZE = 12.0
LONGEST_LINE = 24
"""The letters after which the name of a row takes a second line."""
MIDDLE_OF_A_DIGIT = 0.36
"""Above the baseline, in units of the font's size."""


def _unescaped(line: str) -> str:
    return line.replace(r"\$", "$")


@lru_cache(4096)
def _width_at_size_one(line: str, families: tuple[str, ...]) -> float:
    font = FontProperties(family=list(families), size=100)
    width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
    return float(width) / 100 * POINT


def text_width(line: str, size: float) -> float:
    """In the current style."""
    return size * _width_at_size_one(_unescaped(line), tuple(rcParams["font.family"]))


@dataclass(frozen=True)
class Word:
    """One line of text, whose middle is at the height `y`. It shrinks to fit its `room`."""

    line: str
    _: KW_ONLY
    x: float
    y: float
    size: float
    align: float = 0.0
    """The share of its length that lies before that place."""
    room: float = np.inf
    upright: bool = False

    def draw(self, renderer: RendererBase, context: GraphicsContextBase) -> None:
        size = min(self.size, self.room / max(text_width(self.line, 1), 1e-9))
        to_start = self.align * text_width(self.line, size)
        to_baseline = MIDDLE_OF_A_DIGIT * size * POINT
        if self.upright:
            start = np.array([self.x + to_baseline, self.y - to_start])
        else:
            start = np.array([self.x - to_start, self.y - to_baseline])
        x, y = start * renderer.points_to_pixels(72)
        if renderer.flipy():
            y = renderer.get_canvas_width_height()[1] - y
        angle = 90 if self.upright else 0
        renderer.draw_text(context, x, y, _unescaped(self.line), FontProperties(size=size), angle)


class Lettering(Artist):
    """It reads limits, ticks and labels from axes whose own axis is switched off."""

    zorder = 3

    def __init__(self) -> None:
        super().__init__()
        self.words: list[Word] = []
        self.strokes: list[list[tuple[float, float]]] = []

    def add_frame(self, ax: Axes, cell_left: float, *, numbered: bool = True) -> None:
        """`cell_left` is where the panel's margin starts. Without `numbered`, the panel below labels the x axis."""
        frame = ax.bbox.transformed(ax.figure.dpi_scale_trans.inverted())
        left, bottom, right, top = frame.extents
        self.strokes.append([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)])
        self._add_x_axis(ax, frame, cell_left, numbered)
        self._add_y_axis(ax, frame, cell_left)

    def _add_x_axis(self, ax: Axes, frame: Bbox, cell_left: float, numbered: bool) -> None:
        left, bottom, right, top = frame.extents
        for x, label in _ticks(ax.xaxis, left, right):
            self.strokes.append([(x, bottom), (x, bottom + TICK_LENGTH)])
            self.strokes.append([(x, top), (x, top - TICK_LENGTH)])
            if numbered:
                self.words.append(Word(label, x=x, y=bottom - 9 * POINT, size=TICK_FONT_SIZE, align=0.5))
        if numbered:
            y = bottom - 25 * POINT
            room = right - cell_left - PAD
            self.words.append(Word(_title(ax.xaxis), x=right, y=y, size=LABEL_FONT_SIZE, align=1, room=room))

    def _add_y_axis(self, ax: Axes, frame: Bbox, cell_left: float) -> None:
        left, bottom, right, top = frame.extents
        # Named rows run downwards, and need no ticks.
        has_rows = ax.yaxis_inverted()
        size = ROW_FONT_SIZE if has_rows else TICK_FONT_SIZE
        room = left - cell_left - 2 * PAD
        for y, label in _ticks(ax.yaxis, bottom, top):
            if not has_rows:
                self.strokes.append([(left, y), (left + TICK_LENGTH, y)])
                self.strokes.append([(right, y), (right - TICK_LENGTH, y)])
            lines = textwrap.wrap(label, max(LONGEST_LINE, len(label) // 2 + 6))
            for index, line in enumerate(lines):
                shift = ((len(lines) - 1) / 2 - index) * ROW_FONT_SIZE * POINT
                self.words.append(Word(line, x=left - PAD, y=y + shift, size=size, align=1, room=room))
        x = cell_left + 9 * POINT
        self.words.append(
            Word(_title(ax.yaxis), x=x, y=top, size=LABEL_FONT_SIZE, align=1, room=frame.height, upright=True)
        )

    def draw(self, renderer: RendererBase) -> None:
        assert self.figure
        context = renderer.new_gc()
        context.set_linewidth(0.9)
        context.set_capstyle("projecting")
        context.set_snap(True)
        codes = [Path.LINETO if index else Path.MOVETO for stroke in self.strokes for index in range(len(stroke))]
        renderer.draw_path(context, Path(np.concatenate(self.strokes), codes), self.figure.dpi_scale_trans)
        for word in self.words:
            if word.line:
                word.draw(renderer, context)
        context.restore()


def _title(axis: Axis) -> str:
    """Its label, with any power of ten that its numbers share. Ask for the ticks first, which sets that power."""
    power = axis.get_major_formatter().get_offset().replace("1e", "in units of 1e")
    return f"{axis.get_label_text()} {power}".strip()


def _ticks(axis: Axis, start: float, end: float) -> Iterator[tuple[float, str]]:
    """The place and the label of each tick, on an axis that runs from `start` to `end`."""
    values = list(axis.get_majorticklocs())
    labels = axis.get_major_formatter().format_ticks(values)
    first, last, *scaled_values = axis.get_transform().transform(np.array([*axis.get_view_interval(), *values]))
    for scaled, label in zip(scaled_values, labels, strict=True):
        share = (scaled - first) / (last - first)
        if -1e-6 <= share <= 1 + 1e-6:
            yield start + share * (end - start), label
