"""SIC curves, and the distributions of the features on which they were measured."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Table
from conrad_coffea.report.style import axis_label, plain_log_ticks, render, stamp, styled, text

__all__ = ["Band", "features_figure", "plot_feature", "plot_sic", "sic_figure"]

Band = tuple[Sequence[float], Sequence[float], Sequence[float]]
"""A curve, and the lower and upper edge of its band."""
BINS = 50


def plot_sic(fpr: Sequence[float], curves: Mapping[str, Band], *, ax: Axes) -> Axes:
    for index, (label, (median, low, high)) in enumerate(curves.items()):
        ax.plot(fpr, median, color=f"C{index}", label=label)
        ax.fill_between(fpr, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
    ax.plot(fpr, np.sqrt(fpr), color="grey", linestyle=":", label="Random")
    ax.set(xscale="log", xlim=(fpr[0], 1), xlabel="False-positive rate", ylabel="Significance improvement")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    plain_log_ticks(ax.xaxis)
    return ax


def sic_figure(config: Config, signal: str, fpr: Sequence[float], curves: Mapping[str, Band]) -> dict[str, bytes]:
    with styled(config.plots):
        figure = Figure(layout="constrained")
        ax = plot_sic(fpr, curves, ax=figure.subplots())
        ax.legend(title=f"{text(signal)}: median and 68% of seeds", loc="upper right")
        stamp(ax, config)
        return render(figure)


def plot_feature(column: str, samples: Mapping[str, Table], *, ax: Axes) -> Axes:
    ends = np.array([np.quantile(table[column].astype(float), [0.0005, 0.998]) for table in samples.values()])
    edges = np.histogram_bin_edges(ends, BINS)
    for label, table in samples.items():
        sums, _ = np.histogram(table[column], edges, weights=table["weight"])
        ax.stairs(sums / table["weight"].sum(), edges, label=text(label), linewidth=1.5)
    ax.set(xlim=(edges[0], edges[-1]), ylabel="Fraction of events")
    return ax


def features_figure(config: Config, samples: Mapping[str, Table]) -> dict[str, bytes]:
    columns = (config.tail_variable, *config.features)
    rows = math.ceil(len(columns) / 2)
    built_in = bool(config.selection.jet_pt or config.selection.met)  # Tables and processors go without these cuts.
    with styled(config.plots):
        figure = Figure((10, 3.7 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, 2, place + 1) for place in range(len(columns))]
        for ax, column in zip(axes, columns, strict=True):
            plot_feature(column, samples, ax=ax).set_xlabel(axis_label(column, built_in, config.plots))
        axes[0].axvline(config.tail_cut, color="grey", linestyle=":", label="Tail cut")
        axes[0].legend()
        stamp(axes[0], config, right=axes[1])
        return render(figure)
