"""Plots of the models' training."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from conrad_coffea.report.style import PALETTE

__all__ = ["plot_flow_losses", "plot_tree_losses"]


def _members(losses: Sequence[Sequence[float]], first: int, label: str, colour: str, ax: Axes) -> None:
    for index, loss in enumerate(losses):
        ax.plot(
            np.arange(len(loss)) + first,
            loss,
            color=colour,
            linewidth=1.3,
            alpha=1 if len(losses) < 10 else 0.4,
            marker="o" if len(loss) < 20 else "",
            markersize=3,
            label="" if index else label,
        )


def _finish_losses(xlabel: str, ylabel: str, ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def plot_flow_losses(losses: Sequence[tuple[Sequence[float], Sequence[float]]], *, ax: Axes) -> Axes:
    _members([training for training, _ in losses], 1, "Training events", PALETTE[0], ax)
    _members([held_out for _, held_out in losses], 1, "Held-out events", PALETTE[1], ax)
    return _finish_losses("Epoch", "Loss of the flow", ax)


def plot_tree_losses(losses: Sequence[Sequence[float]], *, ax: Axes) -> Axes:
    _members(losses, 0, "Held-out events", PALETTE[1], ax)
    return _finish_losses("Boosting round", "Loss of the trees", ax)
