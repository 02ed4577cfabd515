"""What each figure consists of: its panels, and how each is drawn on any axes."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import hist

from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import relabelled
from conrad_coffea.report.panels import boxes, curves, distributions, nuisances, regions, shapes, spectrum, stacks
from conrad_coffea.report.panels.binning import ANYWHERE, Range
from conrad_coffea.report.plot_data import CORE, PlotData, select
from conrad_coffea.report.style import text
from conrad_coffea.report.survey import Survey
from conrad_coffea.report.words.labels import Labels
from conrad_coffea.report.words.wording import explicit_name, number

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
    _: KW_ONLY
    legend: str | None = None
    """The title, perhaps empty, of the legend that the panels share. None if they need none."""
    rows: int = 0
    """How many named rows each panel has."""
    colour_bar: bool = False
    headroom: bool = True
    """Whether a panel on its own can grow upwards to hold the legend."""


def _label(result: Record, column: str) -> str:
    return text(Labels.of(result).heading(column))


def _significance(result: Record) -> str:
    """For the plots that make an excess look larger than it is. A confirmation's needs no trials factor."""
    if result.z_global is None:
        return ""
    kind = "Significance of the confirmation" if result.command == "confirm" else "Global significance"
    return f"{kind}: {number(result.z_global)}σ"


def _zones(result: Record) -> dict[str, Range]:
    """The ranges of the tail variable. Each channel has its own validation region, and the widest holds them all."""
    cuts = [figures.validation_cut for figures in (result, *result.channels.values())]
    validation_cut = min((cut for cut in cuts if cut is not None), default=-math.inf)
    tail_cut = result.config.tail_cut
    return {
        "lower": (-math.inf, validation_cut),
        "validation": (validation_cut, tail_cut),
        "tail": (tail_cut, math.inf),
        "sideband": (-math.inf, tail_cut),
    }


def _zone_label(result: Record, zone: str) -> str:
    low, high = (float(f"{end:.4g}") if math.isfinite(end) else None for end in _zones(result)[zone])
    return text(Labels.of(result).cut(result.config.tail_variable, low, high))


def _within(result: Record, zone: str, variable: str) -> Range:
    """The range that a variable can have in a zone."""
    return _zones(result)[zone] if variable == result.config.tail_variable else ANYWHERE


def _features(plot_data: PlotData) -> Plan:
    result = plot_data.result
    # Blind data have no tail, so the other datasets go without theirs, to be comparable.
    region = "sideband" if result.blind else sum
    panels = []
    for name, histogram in plot_data.family("feature/").items():
        is_tail_variable = name == result.config.tail_variable
        draw = partial(distributions.plot_feature, select(histogram, region=region), log=is_tail_variable)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    return Plan(panels, legend="Sideband only" if result.blind else "")


def _latents(plot_data: PlotData, source: str) -> Plan:
    result = plot_data.result
    histogram = select(plot_data.histograms["latents"], source=source, value=hist.rebin(2))
    zone_labels = {zone: _zone_label(result, zone) for zone in _zones(result)}
    panels = []
    for latent in histogram.axes["latent"]:
        by_zone = select(histogram, latent=latent)
        draw = partial(distributions.plot_latent, by_zone, zone_labels)
        ratio = partial(distributions.plot_latent_ratio, by_zone)
        panels.append(Panel(latent, draw, ratio, xlabel=f"Latent {latent}"))
    return Plan(panels, legend="Data" if source == "data" else "Control sample")


def _excess(plot_data: PlotData, selection: str) -> Plan:
    result = plot_data.result
    zone = "validation" if result.blind else "tail"
    panels = []
    for name, histogram in plot_data.family("excess/").items():
        selected = select(histogram, selection=selection)
        draw = partial(distributions.plot_excess, selected, within=_within(result, zone, name))
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    if selection == CORE:
        return Plan(panels, legend="Core of the fitted excess")
    region = "A of the validation region" if result.blind else "Region A"
    title = f"{region}, {selection.replace('FPR', 'false-positive rate')}"
    counts = select(plot_data.histograms[f"excess/{result.config.tail_variable}"], selection=selection)
    is_predicted = select(counts, source="predicted").values(flow=True).any()
    return Plan(panels, legend=title if is_predicted else f"{title}: no prediction")


def _stack(plot_data: PlotData, region: str) -> Plan:
    result = plot_data.result
    bands = plot_data.family("band/")
    panels = []
    for name, histogram in plot_data.family("stack/").items():
        stack = select(histogram, region=region)
        has_band = name in bands and region in bands[name].axes["region"]
        band = select(bands[name], region=region) if has_band else None
        within = _within(result, region, name)
        draw = partial(stacks.plot_stack, stack, band, within=within, log=name == result.config.tail_variable)
        ratio = partial(stacks.plot_stack_ratio, stack, band, within=within)
        panels.append(Panel(name, draw, ratio, xlabel=_label(result, name)))
    return Plan(panels, legend=f"{region.capitalize()}, {_zone_label(result, region)}")


def _n_minus_one(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.leading and result.leading.region
    cuts = result.leading.region.cuts
    labels = Labels.of(result)
    panels = []
    for name, histogram in plot_data.family("n_minus_one/").items():
        band = plot_data.histograms[f"n_minus_one_band/{name}"]
        within = _within(result, "tail", name)
        own_cuts = [cut for cut in cuts.get(name, ()) if cut is not None and cut > within[0]]
        other_cuts = [
            text(labels.cut(other, *ends)) for other, ends in cuts.items() if other != name and ends != (None, None)
        ]
        draw = partial(stacks.plot_n_minus_one, histogram, band, own_cuts, other_cuts, within=within)
        ratio = partial(stacks.plot_difference, histogram, band, within=within)
        panels.append(Panel(name, draw, ratio, xlabel=_label(result, name)))
    return Plan(panels, legend=_significance(result))


def _nuisances(plot_data: PlotData) -> Plan:
    result = plot_data.result
    labels = Labels.of(result)
    feature_labels = {feature: labels.name(feature) for feature in result.config.features}
    shown = nuisances.leading(result.nuisances)
    names = [text(relabelled(explicit_name(pull, result.nuisances), feature_labels)) for pull in shown]
    panels = [Panel("pulls", partial(nuisances.plot_pulls, shown, names))]
    if any(pull.impact is not None for pull in shown):
        panels.append(Panel("impacts", partial(nuisances.plot_impacts, shown, names)))
    correlations = result.correlations
    if correlations:
        panels.append(Panel("correlations", partial(nuisances.plot_correlations, shown, correlations, names)))
    return Plan(panels, legend="Correlation" if correlations else None, rows=len(shown), headroom=False)


def _span(plot_data: PlotData, name: str) -> Range:
    """The range of a variable in which the events lie."""
    low, high = plot_data.histograms[f"feature/{name}"].axes["value"].edges[[0, -1]]
    return low, high


def _p_values(plot_data: PlotData) -> Plan:
    result = plot_data.result
    tail_variable = result.config.tail_variable
    survey = Survey.of(result)
    highest = survey.highest(tail_variable)
    boxes_by_variable = ({tail_variable: highest} if highest else {}) | survey.ranges
    panels = []
    for name, fixed_boxes in boxes_by_variable.items():
        label = "Smallest local p-value" if name == tail_variable and not result.excesses else "Local p-value"
        span = _span(plot_data, name)
        draw = partial(boxes.plot_p_values, fixed_boxes, name, span, label=label, excesses=result.excesses)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    return Plan(panels, legend=_significance(result), headroom=False)


def _limits(plot_data: PlotData) -> Plan:
    result = plot_data.result
    luminosity = result.config.for_channel("").luminosity
    panels = []
    for name, fixed_boxes in Survey.of(result).ranges.items():
        draw = partial(boxes.plot_limits, fixed_boxes, name, _span(plot_data, name), luminosity=luminosity)
        panels.append(Panel(name, draw, xlabel=_label(result, name)))
    return Plan(panels, legend=f"95% upper limits, {_zone_label(result, 'tail')}")


def _maps(plot_data: PlotData) -> Plan:
    result = plot_data.result
    panels = []
    for (x, y), fixed_boxes in Survey.of(result).planes.items():
        spans = {name: _span(plot_data, name) for name in (x, y)}
        draw = partial(boxes.plot_map, fixed_boxes, spans, _label(result, y), excesses=result.excesses)
        panels.append(Panel(f"{x}/{y}", draw, xlabel=_label(result, x)))
    return Plan(panels, legend="Local significance of fixed boxes", headroom=False)


def _by_m(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.leading
    tail_variable = result.config.tail_variable
    by_m = result.leading.by_m
    span = _span(plot_data, tail_variable)
    draw = partial(boxes.plot_by_m, by_m, tail_variable, span)
    ratio = partial(boxes.plot_by_m_ratio, by_m, tail_variable, span)
    feature_cuts = [
        text(Labels.of(result).cut(name, *ends))
        for name, ends in by_m[0].cuts.items()
        if name != tail_variable and ends != (None, None)
    ]
    panel = Panel("", draw, ratio, xlabel=_label(result, tail_variable))
    return Plan([panel], legend=", ".join(feature_cuts))


def _spectrum(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.spectrum
    variable = result.spectrum.variable
    arguments = result.spectrum.slices, _span(plot_data, variable), result.config.tail_cut
    draw = partial(spectrum.plot_spectrum, *arguments)
    ratio = partial(spectrum.plot_spectrum_ratio, *arguments)
    panel = Panel("", draw, ratio, xlabel=_label(result, variable))
    return Plan([panel], legend="This spectrum is not tested" if result.spectrum.uncertainty is None else "")


def _shape(plot_data: PlotData) -> Plan:
    result = plot_data.result
    assert result.leading and result.leading.shape
    shape = result.leading.shape
    projections = [partial(shapes.plot_projection, projection) for projection in shape.projections]
    if not shape.arcs:
        panels = [
            Panel(f"component_{number}", draw, xlabel=f"Component {number}")
            for number, draw in enumerate(projections, 1)
        ]
        return Plan(panels, legend="")
    x, y = shape.plane
    draw_arcs = partial(shapes.plot_arcs, shape.arcs, (_span(plot_data, x), _span(plot_data, y)), _label(result, y))
    ridges = Panel("ridges", draw_arcs, xlabel=_label(result, x))
    distance = Panel("distance", projections[0], xlabel="Distance from the ridge, in its widths")
    return Plan([ridges, distance], legend="")


def _by_channel(plot_data: PlotData) -> Plan:
    excess = plot_data.result.leading
    assert excess
    return Plan([Panel("", partial(boxes.plot_channels, excess.channels))], rows=len(excess.channels))


def _score(plot_data: PlotData) -> Plan:
    draw = partial(regions.plot_score, plot_data.scan, validation=plot_data.result.blind)
    ratio = partial(regions.plot_score_ratio, plot_data.scan)
    return Plan([Panel("", draw, ratio, xlabel="Cut on the score, as false-positive rate")], legend="")


def _plane(plot_data: PlotData) -> Plan:
    result = plot_data.result
    draw = partial(regions.plot_plane, plot_data.histograms["plane"], result)
    return Plan([Panel("", draw, xlabel=_label(result, result.config.tail_variable))], colour_bar=True)


def _training(plot_data: PlotData) -> Plan:
    panels = [Panel("flow", partial(curves.plot_flow_losses, plot_data.flow_losses))]
    if plot_data.tree_losses:
        panels.append(Panel("trees", partial(curves.plot_tree_losses, plot_data.tree_losses)))
    return Plan(panels, legend="")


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
