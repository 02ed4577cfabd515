"""What each figure consists of: its panels, and how each is drawn on any axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import hist

from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import Region, relabelled
from conrad_coffea.report.panels import boxes, curves, distributions, nuisances, regions, shapes, spectrum, stacks
from conrad_coffea.report.panels.binning import ANYWHERE, Range
from conrad_coffea.report.plot_data import CORE, PlotData, select
from conrad_coffea.report.style import text
from conrad_coffea.report.survey import Survey
from conrad_coffea.report.words.labels import Labels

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
    """The title, perhaps empty, of the legend that the panels share. None if they need none."""
    rows: int = 0
    """How many named rows each panel has."""
    colour_bar: bool = False
    headroom: bool = True
    """Whether a panel on its own can grow upwards to hold the legend."""


def _label(result: Record, column: str) -> str:
    return text(Labels.of(result).heading(column))


def _zones(result: Record) -> dict[str, Range]:
    """Each channel has its own validation region, and the widest holds them all."""
    cuts = [one.validation_cut for one in (result, *result.channels.values()) if one.validation_cut is not None]
    lower, upper = min(cuts, default=-math.inf), result.config.tail_cut
    ends = (-math.inf, lower), (lower, upper), (upper, math.inf), (-math.inf, upper)
    return dict(zip(("lower", "validation", "tail", "sideband"), ends, strict=True))


def _cut(result: Record, ends: Range) -> str:
    low, high = (float(f"{end:.4g}") if math.isfinite(end) else None for end in ends)
    return text(Labels.of(result).cut(result.config.tail_variable, low, high))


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
    labels = {zone: _cut(result, ends) for zone, ends in _zones(result).items()}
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
    region = _zones(result)["validation" if result.blind else "tail"]
    panels = []
    for name, histogram in plot_data.family("excess/").items():
        within = region if name == config.tail_variable else ANYWHERE
        draw = partial(distributions.plot_excess, select(histogram, selection=selection), within=within)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    rate = selection.replace("FPR", "false-positive rate")
    where = f"{'A of the validation region' if result.blind else 'Region A'}, {rate}"
    return Plan(panels, "Core of the fitted excess" if selection == CORE else where)


def _stack(plot_data: PlotData, region: str) -> Plan:
    result, bands = plot_data.result, plot_data.family("band/")
    ends, panels = _zones(result)[region], []
    for name, histogram in plot_data.family("stack/").items():
        is_m, chosen = name == result.config.tail_variable, select(histogram, region=region)
        band = select(bands[name], region=region) if name in bands and region in bands[name].axes["region"] else None
        within = ends if is_m else ANYWHERE
        draw = partial(stacks.plot_stack, chosen, band, within=within, log=is_m)
        ratio = partial(stacks.plot_stack_ratio, chosen, band, within=within)
        panels.append(Panel(name, draw, ratio, _label(result, name)))
    return Plan(panels, f"{region.capitalize()}, {_cut(result, ends)}")


def _n_minus_one(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.leading and result.leading.region
    cuts = result.leading.region.cuts
    labels = Labels.of(result)
    panels = []
    for name, histogram in plot_data.family("n_minus_one/").items():
        band = plot_data.histograms[f"n_minus_one_band/{name}"]
        within = _zones(result)["tail"] if name == result.config.tail_variable else ANYWHERE
        own_cuts = [cut for cut in cuts.get(name, ()) if cut is not None and cut > within[0]]
        other_cuts = [
            text(labels.cut(other, *ends)) for other, ends in cuts.items() if other != name and ends != (None, None)
        ]
        draw = partial(stacks.plot_n_minus_one, histogram, band, own_cuts, other_cuts, within=within)
        ratio = partial(stacks.plot_difference, histogram, band, within=within)
        panels.append(Panel(name, draw, ratio, _label(result, name)))
    return Plan(panels, "")


def _nuisances(plot_data: PlotData) -> Plan:
    result = plot_data.result
    labels = Labels.of(result)
    feature_labels = {feature: labels.name(feature) for feature in result.config.features}
    shown = nuisances.leading(result.nuisances)
    names = [text(relabelled(pull.name, feature_labels)) for pull in shown]
    panels = [Panel("pulls", partial(nuisances.plot_pulls, shown, names))]
    if any(pull.impact is not None for pull in shown):
        panels.append(Panel("impacts", partial(nuisances.plot_impacts, shown, names)))
    correlations = result.correlations
    if correlations:
        panels.append(Panel("correlations", partial(nuisances.plot_correlations, shown, correlations, names)))
    return Plan(panels, "Correlation" if correlations else None, rows=len(shown), headroom=False)


def _span(plot_data: PlotData, name: str) -> Range:
    low, high = plot_data.histograms[f"feature/{name}"].axes["value"].edges[[0, -1]]
    return low, high


def _along(plot_data: PlotData, name: str, plot: Callable[..., object], found: Sequence[Region], **more: Any) -> Panel:
    return Panel(
        name, partial(plot, found, name, _span(plot_data, name), **more), xlabel=_label(plot_data.result, name)
    )


def _p_values(plot_data: PlotData) -> Plan:
    result = plot_data.result
    survey = Survey.of(result)
    plot = partial(boxes.plot_p_values, excesses=result.excesses)
    panels = [_along(plot_data, name, plot, ranges) for name, ranges in survey.ranges.items()]
    variable = result.config.tail_variable
    highest = survey.highest(variable)
    if highest:
        label = "Local p-value" if result.excesses else "Smallest local p-value"
        panels.insert(0, _along(plot_data, variable, plot, highest, label=label))
    return Plan(panels, "", headroom=False)


def _limits(plot_data: PlotData) -> Plan:
    result = plot_data.result
    plot = partial(boxes.plot_limits, luminosity=result.config.for_channel("").luminosity)
    panels = [_along(plot_data, name, plot, found) for name, found in Survey.of(result).ranges.items()]
    return Plan(panels, f"95% upper limits, {_cut(result, _zones(result)['tail'])}")


def _maps(plot_data: PlotData) -> Plan:
    result, panels = plot_data.result, []
    for (x, y), found in Survey.of(result).planes.items():
        spans = {name: _span(plot_data, name) for name in (x, y)}
        draw = partial(boxes.plot_map, found, spans, _label(result, y), excesses=result.excesses)
        panels.append(Panel(f"{x}/{y}", draw, xlabel=_label(result, x)))
    return Plan(panels, "Local significance", headroom=False)


def _by_m(plot_data: PlotData) -> Plan:
    result, m = plot_data.result, plot_data.result.config.tail_variable
    assert result.leading
    ranges = result.leading.by_m
    draw, ratio = (partial(plot, ranges, m, _span(plot_data, m)) for plot in (boxes.plot_by_m, boxes.plot_by_m_ratio))
    cuts = Labels.of(result).cuts({name: ends for name, ends in ranges[0].cuts.items() if name != m})
    return Plan([Panel("", draw, ratio, _label(result, m))], text(cuts))


def _spectrum(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.spectrum
    variable = result.spectrum.variable
    arguments = result.spectrum.slices, _span(plot_data, variable), result.config.tail_cut
    draw = partial(spectrum.plot_spectrum, *arguments)
    ratio = partial(spectrum.plot_spectrum_ratio, *arguments)
    title = "Not tested" if result.spectrum.uncertainty is None else ""
    return Plan([Panel("", draw, ratio, _label(result, variable))], title)


def _shape(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.leading and result.leading.shape
    shape = result.leading.shape
    draws = [partial(shapes.plot_projection, projection) for projection in shape.projections]
    if not shape.arcs:
        panels = [Panel(f"component_{at}", draw, xlabel=f"Component {at}") for at, draw in enumerate(draws, 1)]
        return Plan(panels, "")
    first, second = shape.plane
    spans = _span(plot_data, first), _span(plot_data, second)
    ridges = Panel(
        "ridges", partial(shapes.plot_arcs, shape.arcs, spans, _label(result, second)), xlabel=_label(result, first)
    )
    return Plan([ridges, Panel("distance", draws[0], xlabel="Distance from the ridge, in its widths")], "")


def _by_channel(plot_data: PlotData) -> Plan:
    excess = plot_data.result.leading
    assert excess
    return Plan([Panel("", partial(boxes.plot_channels, excess.channels))], rows=len(excess.channels))


def _score(plot_data: PlotData) -> Plan:
    draw = partial(regions.plot_score, plot_data.scan, validation=plot_data.result.blind)
    ratio = partial(regions.plot_score_ratio, plot_data.scan)
    return Plan([Panel("", draw, ratio, "Cut on the score, as false-positive rate")], "")


def _plane(plot_data: PlotData) -> Plan:
    result = plot_data.result
    draw = partial(regions.plot_plane, plot_data.histograms["plane"], result)
    return Plan([Panel("", draw, xlabel=_label(result, result.config.tail_variable))], colour_bar=True)


def _training(plot_data: PlotData) -> Plan:
    panels = [Panel("flow", partial(curves.plot_flow_losses, plot_data.flow_losses))]
    if plot_data.tree_losses:
        panels.append(Panel("trees", partial(curves.plot_tree_losses, plot_data.tree_losses)))
    return Plan(panels, "")


def plan(plot_data: PlotData, figure: str) -> Plan:
    """Of one of `plot_data.figure_names()`."""
    makers: dict[str, Callable[[PlotData], Plan]] = {
        "n_minus_one": _n_minus_one,
        "excess_by_m": _by_m,
        "excess_shape": _shape,
        "excess_by_channel": _by_channel,
        "p_values": _p_values,
        "p_maps": _maps,
        "limits": _limits,
        "spectrum": _spectrum,
        "score": _score,
        "nuisances": _nuisances,
        "plane": _plane,
        "features": _features,
        "training": _training,
        **{f"stack_{region}": partial(_stack, region=region) for region in ("tail", "validation", "sideband")},
        **{f"latents_{source}": partial(_latents, source=source) for source in ("data", "control")},
        **{name: partial(_excess, selection=selection) for name, selection in plot_data.excess_figures().items()},
    }
    return makers[figure](plot_data)
