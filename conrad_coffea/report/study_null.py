"""The p-values of background-only pseudo-experiments, against the uniform distribution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.report.style import PALETTE, plain_log_ticks, render, stamp, styled

__all__ = ["draw", "plot_p_values"]


def plot_p_values(p_values: Array, *, ax: Axes) -> Axes:
    count = len(p_values)
    rank = np.arange(1, count + 1)
    low, high = (betaincinv(rank, count + 1 - rank, level) for level in (0.025, 0.975))
    ax.fill_betweenx(rank / count, low, high, color="0.88", label="Uniform, 95% range")
    ax.plot([0.1 / count, 1], [0.1 / count, 1], color="0.4", linestyle="--", linewidth=1)
    ax.step(np.sort(p_values), rank / count, where="post", color=PALETTE[0], label=f"Pseudo-experiments ({count})")
    ax.set(xscale="log", yscale="log", xlim=(min(0.1 / count, p_values.min()), 1), ylim=(0.5 / count, 1))
    ax.set(xlabel="Global p-value", ylabel="Share of pseudo-experiments at or below it")
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
    ax.legend(loc="upper left")
    return ax


def draw(p_values: Array, config: Config) -> dict[str, bytes]:
    with styled(config.plots):
        figure = Figure()
        stamp(plot_p_values(p_values, ax=figure.subplots()), config)
        return render(figure)
