"""The events that 5σ takes, by place: along each feature against M, and in the planes of two features."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from conrad_coffea.config.settings import Config
from conrad_coffea.method.sensitivity.reach import MAP_BOXES, Tile
from conrad_coffea.report.style import axis_label, plain_log_ticks, render, stamp, styled

__all__ = ["reach_figure"]

COLUMNS = 3
MOST_TICKS = 6

Range = tuple[float | None, float | None]


@dataclass(frozen=True)
class _Plane:
    """One panel: the boxes of one width in two variables."""

    width: str
    x: str
    y: str


def _planes(tiles: Sequence[Tile], config: Config) -> dict[_Plane, list[Tile]]:
    """Each feature against M by rising width, and then the medium boxes in two features over the whole tail."""
    variable = config.tail_variable
    whole_tail = config.tail_cut, None
    has_windows = any(tile.cuts[variable] != whole_tail for tile in tiles)
    planes: dict[_Plane, list[Tile]] = {}
    for tile in tiles:
        features = [name for name in tile.cuts if name != variable]
        is_in_window = tile.cuts[variable] != whole_tail
        if len(features) == 1 and is_in_window == has_windows:
            planes.setdefault(_Plane(tile.width, features[0], variable), []).append(tile)
        elif len(features) == 2 and not is_in_window and tile.width == "medium":
            planes.setdefault(_Plane(tile.width, *features), []).append(tile)
    order = sorted(planes, key=lambda plane: (plane.y != variable, list(MAP_BOXES).index(plane.width)))
    return {plane: planes[plane] for plane in order}


def _ranges(tiles: Sequence[Tile], name: str) -> list[Range]:
    """The tiles' distinct cuts on one variable, in rising order."""
    return sorted({tile.cuts[name] for tile in tiles}, key=lambda ends: -math.inf if ends[0] is None else ends[0])


def _label_edges(axis: Axis, ranges: Sequence[Range]) -> None:
    edges = [(index - 0.5, f"{low:g}") for index, (low, _) in enumerate(ranges) if low is not None]
    shown = edges[:: math.ceil(len(ranges) / MOST_TICKS)]
    axis.set_ticks([place for place, _ in shown], [label for _, label in shown], fontsize=10)
    axis.set_ticks([], minor=True)


def _plot_plane(plane: _Plane, tiles: Sequence[Tile], norm: LogNorm, ax: Axes) -> AxesImage:
    """Each box is one pixel, so the axes are not to scale."""
    columns = _ranges(tiles, plane.x)
    rows = _ranges(tiles, plane.y)
    events = np.full((len(rows), len(columns)), np.nan)
    for tile in tiles:
        events[rows.index(tile.cuts[plane.y]), columns.index(tile.cuts[plane.x])] = tile.events_5_sigma or np.nan
    ax.set_facecolor("0.75")
    image = ax.imshow(events, origin="lower", aspect="auto", norm=norm, cmap="viridis_r")
    _label_edges(ax.xaxis, columns)
    _label_edges(ax.yaxis, rows)
    return image


def reach_figure(config: Config, tiles: Sequence[Tile], built_in: bool = False) -> dict[str, bytes]:
    """`built_in` says that the columns are this package's, whose labels and units are known."""
    planes = _planes(tiles, config)
    needed = [tile.events_5_sigma for shown in planes.values() for tile in shown if tile.events_5_sigma] or [1.0]
    norm = LogNorm(min(needed), 1.01 * max(needed))
    columns = min(len(planes), COLUMNS)
    rows = math.ceil(len(planes) / COLUMNS)
    with styled(config.plots):
        figure = Figure((1 + 4 * columns, 0.7 + 2.9 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        for ax, (plane, shown) in zip(axes, planes.items(), strict=False):
            image = _plot_plane(plane, shown, norm, ax)
            boxes = f"{plane.width} boxes" if plane.y == config.tail_variable else f"{plane.width} boxes, whole tail"
            ax.set_xlabel(f"{axis_label(plane.x, built_in, config.plots)} ({boxes})")
            ax.set_ylabel(axis_label(plane.y, built_in, config.plots))
        for ax in axes[len(planes) :]:
            ax.set_visible(False)
        label = "Events in the box for a global 5σ (grey: out of reach)"
        bar = figure.colorbar(image, ax=axes.tolist(), aspect=12 * rows, label=label)
        plain_log_ticks(bar.ax.yaxis, short=1000)
        stamp(axes[0], config, right=axes[columns - 1])
        return render(figure)
