"""What each figure consists of: its panels, and how each is drawn on any axes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import hist

from conrad_coffea.formats.result import Result
from conrad_coffea.report import curves, distributions, nuisances, regions, stacks
from conrad_coffea.report.binning import ANYWHERE
from conrad_coffea.report.plot_data import CORE, PlotData, select
from conrad_coffea.report.style import axis_label, symbol
from conrad_coffea.report.wording import has_jet_columns

__all__ = ["Panel", "Plan", "plan"]


@dataclass(frozen=True)
class Panel:
    """`draw` and `ratio` take `ax=`. The name is empty if the panel is its figure's only one."""

    name: str
    draw: Callable[..., object]
    ratio: Callable[..., object] | None = None
    xlabel: str | None = None


@dataclass(frozen=True)
class Plan:
    panels: list[Panel]
    legend: str | None = None
    """The title, perhaps empty, of a legend that the panels share. None if they draw their own."""


def _label(result: Result, column: str) -> str:
    return axis_label(column, has_jet_columns(result))


def _tail_symbol(result: Result) -> str:
    return symbol(result.config.tail_variable, has_jet_columns(result))


def _features(plot_data: PlotData) -> Plan:
    result = plot_data.result
    # Blind data have no tail, so the other datasets go without theirs, to be comparable.
    region = "sideband" if result.blind else sum
    panels = []
    for name, histogram in plot_data.family("feature/").items():
        log = name == result.config.tail_variable
        draw = partial(distributions.plot_feature, select(histogram, region=region), log=log)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    return Plan(panels, "Sideband only" if result.blind else "")


def _latents(plot_data: PlotData, source: str) -> Plan:
    result, histogram = plot_data.result, plot_data.histograms["latents"]
    m, lower, upper = _tail_symbol(result), f"{result.validation_cut:.4g}", f"{result.config.tail_cut:g}"
    labels = {"lower": f"{m} ≤ {lower}", "validation": f"{lower} < {m} ≤ {upper}", "tail": f"{m} > {upper}"}
    panels, coarse = [], select(histogram, source=source, value=hist.rebin(2))
    for latent in histogram.axes["latent"]:
        by_zone = select(coarse, latent=latent)
        draw, ratio = (
            partial(distributions.plot_latent, by_zone, labels),
            partial(distributions.plot_latent_ratio, by_zone),
        )
        panels.append(Panel(latent, draw, ratio, f"Latent {latent}"))
    return Plan(panels, "Data" if source == "data" else "Control sample")


def _excess(plot_data: PlotData, selection: str) -> Plan:
    result, config = plot_data.result, plot_data.result.config
    region = (result.validation_cut or -math.inf, config.tail_cut) if result.blind else (config.tail_cut, math.inf)
    panels = []
    for name, histogram in plot_data.family("excess/").items():
        within = region if name == config.tail_variable else ANYWHERE
        draw = partial(distributions.plot_excess, select(histogram, selection=selection), within=within)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    where = f"{'A of the validation region' if result.blind else 'Region A'}, {selection}"
    return Plan(panels, "Core of the fitted excess" if selection == CORE else where)


def _stack(plot_data: PlotData, region: str) -> Plan:
    result, cut = plot_data.result, plot_data.result.config.tail_cut
    sign, ends = (">", (cut, math.inf)) if region == "tail" else ("≤", (-math.inf, cut))
    panels = []
    for name, histogram in plot_data.family("stack/").items():
        is_m, chosen = name == result.config.tail_variable, select(histogram, region=region)
        within = ends if is_m else ANYWHERE
        draw = partial(stacks.plot_stack, chosen, within=within, log=is_m)
        panels.append(Panel(name, draw, partial(stacks.plot_stack_ratio, chosen, within=within), _label(result, name)))
    return Plan(panels, f"{region.capitalize()}, {_tail_symbol(result)} {sign} {cut:g}")


def _nuisances(plot_data: PlotData) -> Plan:
    shown = nuisances.leading(plot_data.result.nuisances)
    panels = [Panel("pulls", partial(nuisances.plot_pulls, shown))]
    if any(one.impact is not None for one in shown):
        panels.append(Panel("impacts", partial(nuisances.plot_impacts, shown)))
    return Plan(panels)


def _score(plot_data: PlotData) -> Plan:
    draw = partial(regions.plot_score, plot_data.scan, validation=plot_data.result.blind)
    return Plan([Panel("", draw, partial(regions.plot_score_ratio, plot_data.scan), "Cut on the score, as FPR")])


def _plane(plot_data: PlotData) -> Plan:
    result = plot_data.result
    draw = partial(regions.plot_plane, plot_data.histograms["plane"], result)
    return Plan([Panel("", draw, xlabel=_label(result, result.config.tail_variable))])


def _training(plot_data: PlotData) -> Plan:
    panels = [Panel("flow", partial(curves.plot_flow_losses, plot_data.flow_losses))]
    if plot_data.tree_losses:
        panels.append(Panel("trees", partial(curves.plot_tree_losses, plot_data.tree_losses)))
    return Plan(panels)


def plan(plot_data: PlotData, figure: str) -> Plan:
    """Of one of `plot_data.figure_names()`."""
    makers: dict[str, Callable[[PlotData], Plan]] = {
        "score": _score,
        "nuisances": _nuisances,
        "plane": _plane,
        "features": _features,
        "training": _training,
        **{f"stack_{region}": partial(_stack, region=region) for region in ("tail", "sideband")},
        **{f"latents_{source}": partial(_latents, source=source) for source in ("data", "control")},
        **{name: partial(_excess, selection=selection) for name, selection in plot_data.excess_figures().items()},
    }
    return makers[figure](plot_data)
