"""Each plot that `PlotData.plot_names` offers, as files."""

import math
from collections.abc import Callable
from functools import partial

import hist

from conrad_coffea.report import curves, distributions, regions
from conrad_coffea.report.layout import Panels, panels
from conrad_coffea.report.plot_data import Histogram, PlotData, select
from conrad_coffea.report.style import render, styled, symbol

__all__ = ["compose", "draw"]


def _family(plot_data: PlotData, prefix: str) -> dict[str, Histogram]:
    return {
        name.removeprefix(prefix): histogram
        for name, histogram in plot_data.histograms.items()
        if name.startswith(prefix)
    }


def _features(plot_data: PlotData) -> Panels:
    config, histograms = plot_data.result.config, _family(plot_data, "feature/")
    made = panels(len(histograms), config)
    # Blind data have no tail, so the other datasets go without theirs, to be comparable.
    region = "sideband" if plot_data.result.blind else sum
    for ax, (name, histogram) in zip(made.axes, histograms.items(), strict=True):
        distributions.plot_feature(select(histogram, region=region), ax=ax, log=name == config.tail_variable)
    made.share_legend("Sideband only" if plot_data.result.blind else None)
    return made


def _latents(plot_data: PlotData, source: str) -> Panels:
    result, histogram = plot_data.result, plot_data.histograms["latents"]
    m, lower, upper = symbol(result.config.tail_variable), f"{result.validation_cut:.4g}", f"{result.config.tail_cut:g}"
    labels = {"lower": f"{m} ≤ {lower}", "validation": f"{lower} < {m} ≤ {upper}", "tail": f"{m} > {upper}"}
    latents = list(histogram.axes["latent"])
    made = panels(len(latents), result.config, ratio=True)
    for ax, ratio, latent in zip(made.axes, made.ratios, latents, strict=True):
        by_zone = select(histogram, source=source, latent=latent, value=hist.rebin(2))
        distributions.plot_latent(by_zone, labels, ax=ax)
        distributions.plot_latent_ratio(by_zone, ax=ratio).set_xlabel(f"Latent {latent}")
    made.share_legend("Data" if source == "data" else "Control sample")
    return made


def _excess(plot_data: PlotData, selection: str) -> Panels:
    result, histograms = plot_data.result, _family(plot_data, "excess/")
    config, anywhere = result.config, (-math.inf, math.inf)
    region = (result.validation_cut or -math.inf, config.tail_cut) if result.blind else (config.tail_cut, math.inf)
    made = panels(len(histograms), config)
    for ax, (name, histogram) in zip(made.axes, histograms.items(), strict=True):
        within = region if name == config.tail_variable else anywhere
        distributions.plot_excess(select(histogram, selection=selection), ax=ax, within=within)
    made.share_legend(f"{'A of the validation region' if result.blind else 'Region A'}, {selection}")
    return made


def _score(plot_data: PlotData) -> Panels:
    made = panels(1, plot_data.result.config, ratio=True)
    regions.plot_score(plot_data.scan, ax=made.axes[0])
    regions.plot_score_ratio(plot_data.scan, ax=made.ratios[0])
    if plot_data.result.blind:
        made.axes[0].set_ylabel("Events in A of the validation region")
    return made


def _plane(plot_data: PlotData) -> Panels:
    made = panels(1, plot_data.result.config, right=1.1)
    regions.plot_plane(plot_data.histograms["plane"], plot_data.result, ax=made.axes[0])
    return made


def _sequence(plot_data: PlotData) -> Panels:
    made = panels(1, plot_data.result.config)
    curves.plot_sequence(plot_data.result.steps, ax=made.axes[0])
    if plot_data.result.blind:
        made.axes[0].set_ylabel("Significance in the validation region [σ]")
    return made


def _training(plot_data: PlotData) -> Panels:
    made = panels(2 if plot_data.tree_losses else 1, plot_data.result.config)
    curves.plot_flow_losses(plot_data.flow_losses, ax=made.axes[0])
    if plot_data.tree_losses:
        curves.plot_tree_losses(plot_data.tree_losses, ax=made.axes[1])
    return made


def compose(plot_data: PlotData, name: str) -> Panels:
    """The plot's figure and axes. Call it inside `styled`."""
    makers: dict[str, Callable[[PlotData], Panels]] = {
        "score": _score,
        "sequence": _sequence,
        "plane": _plane,
        "features": _features,
        "training": _training,
        **{f"latents_{source}": partial(_latents, source=source) for source in ("data", "control")},
        **{plot: partial(_excess, selection=selection) for plot, selection in plot_data.excess_plots().items()},
    }
    return makers[name](plot_data)


def draw(plot_data: PlotData, name: str) -> dict[str, bytes]:
    """The content of the plot's files, by suffix."""
    with styled(plot_data.result.config.plots):
        return render(compose(plot_data, name).figure)
