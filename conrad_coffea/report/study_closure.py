"""The ratio of predicted to true background against the working point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.report.style import plain_log_ticks, render, stamp, styled, text

__all__ = ["Ratio", "closure_figure", "plot_closure"]


@dataclass(frozen=True)
class Ratio:
    values: Sequence[float]
    predicted_error: Sequence[float]
    true_error: Sequence[float]


def plot_closure(fpr: Sequence[float], ratios: Mapping[str, Ratio], *, ax: Axes) -> Axes:
    """The band around 1 is that of the last ratio."""
    true = np.array(list(ratios.values())[-1].true_error)
    ax.fill_between(fpr, 1 - true, 1 + true, color="grey", alpha=0.25, linewidth=0, label="Poisson error of the truth")
    ax.axhline(1, color="grey", linewidth=0.8)
    for index, (label, ratio) in enumerate(ratios.items()):
        values = np.array(ratio.values)
        error = np.array(ratio.predicted_error)
        ax.plot(fpr, values, color=f"C{index}", label=text(label))
        ax.fill_between(fpr, values - error, values + error, color=f"C{index}", alpha=0.25, linewidth=0)
    ax.set(xscale="log", xlim=(fpr[0], 1), ylim=(0.4, 1.6), xlabel="False-positive rate", ylabel="Predicted / true")
    plain_log_ticks(ax.xaxis)
    return ax


def closure_figure(config: Config, fpr: Sequence[float], panels: Mapping[str, Mapping[str, Ratio]]) -> dict[str, bytes]:
    """The panels fill two rows."""
    with styled(config.plots):
        figure = Figure((14, 7.5), layout="constrained")
        axes = figure.subplots(2, len(panels) // 2, squeeze=False)
        for ax, (title, ratios) in zip(axes.flat, panels.items(), strict=True):
            plot_closure(fpr, ratios, ax=ax).text(0.96, 0.94, title, ha="right", va="top", transform=ax.transAxes)
        axes[0, 0].legend(loc="lower right")
        stamp(axes[0, 0], config, right=axes[0, -1])
        return render(figure)
