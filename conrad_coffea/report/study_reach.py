"""The events that 5σ takes, by place: along each feature against M, and in the planes of two features."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from conrad_coffea.config.settings import Config
from conrad_coffea.method.sensitivity.reach import Tile
from conrad_coffea.report.style import render, styled, text

__all__ = ["reach_figure"]

MOST_TICKS = 6


def _panel(tiles: Sequence[Tile], names: Sequence[str], norm: LogNorm, ax: Axes) -> AxesImage:
    """Each box is one pixel, so the axes are not to scale."""
    ranges = [
        sorted({one.cuts[name] for one in tiles}, key=lambda ends: -np.inf if ends[0] is None else ends[0])
        for name in names
    ]
    values = np.full([len(one) for one in ranges], np.nan)
    for tile in tiles:
        values[tuple(own.index(tile.cuts[name]) for own, name in zip(ranges, names, strict=True))] = (
            tile.events_5_sigma or np.nan
        )
    ax.set_facecolor("0.75")
    image = ax.imshow(values.T, origin="lower", aspect="auto", norm=norm, cmap="viridis_r")
    for axis, own, name in zip((ax.xaxis, ax.yaxis), ranges, names, strict=True):
        ticks = [(at - 0.5, f"{low:g}") for at, (low, _) in enumerate(own) if low is not None][
            :: -(-len(own) // MOST_TICKS)
        ]
        axis.set_ticks([at for at, _ in ticks], [label for _, label in ticks], fontsize=10)
        axis.set_ticks([], minor=True)
        axis.set_label_text(text(name))
    return image


def reach_figure(config: Config, tiles: Sequence[Tile]) -> dict[str, bytes]:
    variable, panels = config.tail_variable, dict[tuple[str, tuple[str, ...]], list[Tile]]()
    whole = (config.tail_cut, None)
    windowed = any(one.cuts[variable] != whole for one in tiles)
    for tile in tiles:
        features = tuple(name for name in tile.cuts if name != variable)
        if len(features) == 1 and (tile.cuts[variable] != whole) == windowed:
            panels.setdefault((tile.width, (*features, variable)), []).append(tile)
        elif len(features) == 2 and tile.cuts[variable] == whole and tile.width == "medium":
            panels.setdefault((tile.width, features), []).append(tile)
    needed = [one.events_5_sigma for own in panels.values() for one in own if one.events_5_sigma] or [1.0]
    order = sorted(panels, key=lambda key: (key[1][1] != variable, ["narrow", "medium", "broad"].index(key[0])))
    with styled(config.plots):
        rows = -(-len(order) // 3)
        figure, norm = Figure((13, 0.5 + 3.1 * rows), layout="constrained"), LogNorm(min(needed), 1.01 * max(needed))
        axes = figure.subplots(rows, 3, squeeze=False).ravel()
        for ax, key in zip(axes, order, strict=False):
            image = _panel(panels[key], key[1], norm, ax)
            ax.set_title(f"{key[0].capitalize()} boxes" + ", whole tail" * (key[1][1] != variable), fontsize=11)
        for ax in axes[len(order) :]:
            ax.set_visible(False)
        figure.colorbar(
            image, ax=axes.tolist(), aspect=40, label="Events in the box for a global 5σ (grey: out of reach)"
        )
        return render(figure)
