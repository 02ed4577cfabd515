"""Plots of progress: the training of the models, and the steps of the sequential test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from conrad_coffea.formats.result import Step
from conrad_coffea.report.errorbars import floats
from conrad_coffea.report.style import PALETTE, text

__all__ = ["plot_flow_losses", "plot_sequence", "plot_tree_losses"]


def combine(z: Any) -> float:
    return float(z.sum() / len(z) ** 0.5)


def _count_along_x(ax: Axes) -> None:
    ax.xaxis.set_major_locator(ticker.MaxNLocator(10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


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
    low, high = ax.get_ylim()
    _count_along_x(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(low, high + 0.2 * (high - low)))
    ax.legend(loc="upper right")
    return ax


def plot_flow_losses(losses: Sequence[tuple[Sequence[float], Sequence[float]]], *, ax: Axes) -> Axes:
    _members([training for training, _ in losses], 1, "Training events", PALETTE[0], ax)
    _members([held_out for _, held_out in losses], 1, "Held-out events", PALETTE[1], ax)
    return _finish_losses("Epoch", "Loss of the flow", ax)


def plot_tree_losses(losses: Sequence[Sequence[float]], *, ax: Axes) -> Axes:
    _members(losses, 0, "Held-out events", PALETTE[1], ax)
    return _finish_losses("Boosting round", "Loss of the BDTs", ax)


def plot_sequence(steps: Sequence[Step], *, ax: Axes) -> Axes:
    """Each step's significance, coloured by its learner, and the combination of the steps so far."""
    numbers, z = floats(step.step for step in steps), floats(step.z for step in steps)
    running = floats(combine(z[:count]) for count in range(1, len(z) + 1))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(numbers, running, color="black", marker="o", label="Steps so far, combined")
    for index, learner in enumerate(sorted({step.learner for step in steps})):
        chosen = np.array([step.learner == learner for step in steps])
        ax.bar(numbers[chosen], z[chosen], 0.7, color=PALETTE[index], label=f"One step, by {text(learner)}")
    ax.annotate(f"{running[-1]:.1f}σ", (numbers[-1], running[-1]), (7, 0), textcoords="offset points", va="center")
    low, high = min(-1, *z, *running), max(3, *z, *running)
    span = high - low
    _count_along_x(ax)
    ax.set(
        xlabel="Step",
        ylabel="Significance [σ]",
        xlim=(numbers[0] - 0.7, numbers[-1] + 0.4 + 0.08 * len(z)),
        ylim=(low - 0.05 * span, high + 0.3 * span),
    )
    ax.legend(loc="upper left")
    return ax
