"""Upper limits: on the fileset's signals, or without any on the events in regions that plain cuts define."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.cuts import read_cuts
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.core.threads import one_thread
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.normalisation import PER_FEMTOBARN
from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.signals import Signal
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.findings import Region, selection
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.excess.regions import BROAD, MOST_SURVEYED, box_likelihood, tiles, windows
from conrad_coffea.method.excess.regions import regions as counted_regions
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.likelihood.export import Exported
from conrad_coffea.method.likelihood.limits import Exclusion, Limit, upper_limits
from conrad_coffea.method.scan.candidate import Bounds
from conrad_coffea.method.sensitivity.reach import first_estimate
from conrad_coffea.method.sensitivity.signals import Tailor
from conrad_coffea.output.working_points import counting
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource
from conrad_coffea.steps.test import fitting, with_independence
from conrad_coffea.steps.train import train, train_flows
from conrad_coffea.studies.context import StudyContext, open_study
from conrad_coffea.studies.signals import SignalModel, batches, load_signal, scanned_key, signal_names

__all__ = ["LimitStudy", "Point", "RegionLimit", "SignalLimit", "limit"]

USUAL_FPR = 0.01
CURVE = np.linspace(0.05, 1.6, 32)
"""The amounts at which CLs is given, in units of the observed limit."""
MOST_PRINTED = 12
FEW_EVENTS = 10
"""An error up to this may come from an empty control, which still says that the background is small."""


@dataclass(frozen=True)
class SignalLimit:
    tail_yield: Limit
    cross_section: Limit | None
    """In pb, where the dataset has a cross section and the config a luminosity."""
    nominal_cross_section: float | None
    parameters: dict[str, float]
    curve: list[tuple[float, float]]
    """Events in the tail, and their CLs."""


@dataclass(frozen=True)
class RegionLimit(Region):
    """On a signal that lies in the region alone."""

    name: str
    events: Limit
    visible_cross_section: Limit | None
    """In pb."""
    background_constrained: bool = True
    """False if too few events lie beside the region to fix the normalisation in its range of M."""


@dataclass(frozen=True)
class Point:
    injected: int
    z_global: list[float]
    """One estimate of what this amount would give."""
    cls: float
    signal: Signal | None
    """The yields at the working point for one signal event in the tail, under the data's trees."""
    excluded: Limit


@dataclass(frozen=True, kw_only=True)
class LimitStudy:
    seed: int
    fpr: float
    z_global: float | None
    """Of the data."""
    failed_checks: list[str]
    counting: Counting | None
    """Of the working point. Several channels have none in common."""
    signals: dict[str, SignalLimit]
    regions: list[RegionLimit]
    against: str | None = None
    """The parameter along which the signals lie."""
    signal: str | None = None
    tail_yield: Limit | None = None
    cross_section: Limit | None = None
    points: list[Point] = field(default_factory=list)
    """These four are of the first signal."""

    def summary(self) -> str:
        def line(title: str, found: Limit) -> str:
            lowest, low, median, high, highest = (f"{value:.4g}" for value in found.expected)
            bands = f"68%: {low} to {high}; 95%: {lowest} to {highest}"
            return f"{title}: observed {found.observed:.4g}, expected {median} ({bands})."

        lines = [f"95% CLs limits. The data have a global significance of {self.z_global:.1f}σ."]
        for name, one in self.signals.items():
            lines += [name, line("  Events in the tail", one.tail_yield)]
            lines += [line("  Cross section in pb", one.cross_section)] if one.cross_section else []
        if any(one.cross_section is None for one in self.signals.values()):
            lines.append("A limit on the cross section needs the dataset's cross section and the config's luminosity.")
        for region in self.regions[:MOST_PRINTED]:
            lines += [
                f"{region.name}: {region.observed:,} events, {region.expectation} expected",
                line("  Events", region.events),
            ]
            lines += [line("  Visible cross section in pb", one) for one in [region.visible_cross_section] if one]
        if len(self.regions) > MOST_PRINTED:
            lines.append(f"The file has all {len(self.regions)} regions.")
        lines += [
            f'The background of "{region.name}" cannot be constrained, so its limit is near its count. '
            "Tighten the cuts on the features: the events that fail them normalise the background."
            for region in self.regions
            if not region.background_constrained
        ]
        if self.failed_checks:
            lines.append(f"FAILED CHECK: {', '.join(self.failed_checks)}. See conrad run before you trust this limit.")
        return "\n".join(lines)


@dataclass(frozen=True)
class Solved:
    limit: SignalLimit
    points: list[Point]
    workspace: dict[str, Any]


def _solve(tailor: Tailor, signal: SignalModel, amounts: list[int]) -> Solved:
    """`amounts` are those at which CLs is reported. Without any, a few around the limit are taken."""
    tailored = tailor(signal.events)
    model = tailored.model
    (events,) = upper_limits(model)
    rough = first_estimate(tailor.fits, tailored)
    curve_amounts = CURVE * min(events.observed, rough.amounts[-1])
    amounts = amounts or np.unique(np.ceil(curve_amounts[5::6])).astype(int).tolist()

    exclusion = Exclusion(model)
    curve_cls = exclusion.cls(np.zeros(len(curve_amounts), int), curve_amounts).tolist()
    point_cls = exclusion.cls(np.zeros(len(amounts), int), np.array(amounts, float)).tolist()
    points = [
        Point(amount, [float(np.interp(amount, rough.amounts, rough.z))], cls, None, events)
        for amount, cls in zip(amounts, point_cls, strict=True)
    ]
    signal_limit = SignalLimit(
        tail_yield=events,
        cross_section=events.scaled(signal.pb_an_event) if signal.pb_an_event else None,
        nominal_cross_section=signal.cross_section,
        parameters=signal.parameters,
        curve=list(zip(curve_amounts.tolist(), curve_cls, strict=True)),
    )
    return Solved(signal_limit, points, Exported(model, label="run" + archive.digest(model.data)[:8]).workspace())


@one_thread
def _of_signals(shared: tuple[list[Channel], list[int]], signals: list[SignalModel]) -> list[Solved]:
    channels, amounts = shared
    tailor = Tailor(fit_channels(channels).fits)
    return [_solve(tailor, signal, amounts) for signal in signals]


@one_thread
def _of_regions(shared: tuple[list[Channel], float | None], named: dict[str, Bounds]) -> list[RegionLimit]:
    """Without names, broad boxes along each feature."""
    channels, luminosity = shared
    channel = channels[0]
    m_cuts = [cut for bounds in named.values() for cut in bounds.get(channel.tail_variable, ()) if cut is not None]
    fits = fit_channels(channels, m_cuts).fits
    if not named:
        binning = fits[0].background.binning
        m_ranges = list(dict.fromkeys([(binning.tail_cut, None), *windows(binning)]))
        axes = range(min(len(channel.features), MOST_SURVEYED))
        named = {
            selection(bounds): bounds for axis in axes for bounds in tiles(channel, binning, [axis], BROAD, m_ranges)
        }

    boxes = list(named.values())
    model = box_likelihood(fits, boxes)
    return [
        RegionLimit(
            **vars(region),
            name=name,
            events=events,
            visible_cross_section=events.scaled(1 / (luminosity * PER_FEMTOBARN)) if luminosity else None,
            background_constrained=region.expected_error <= max(region.observed, region.expected, FEW_EVENTS),
        )
        for name, region, events in zip(named, counted_regions(boxes, model), upper_limits(model), strict=True)
    ]


def _at_working_point(
    context: StudyContext, flow: Flow, outcome: Outcome, signals: list[SignalModel], fpr: float
) -> tuple[Counting, dict[str, Signal]]:
    setup, work = context.setup, context.session.work
    totals = {one.name: one.in_tail for one in signals}
    units = [
        replace(one, name=name, scale=one.scale / totals[name])
        for one in setup.signals
        for name in {one.name, one.group} & totals.keys()
    ]
    counts = measure(train(setup, flow, work), outcome.channels[0].fit, [*setup.samples, *units], [fpr], work)
    return counting(counts, fpr), {one.name: one for one in counts.signals(fpr)}


def _signal_plot_name(signal: str) -> str:
    """`limit_regions` is the plot of the regions."""
    return "limits_of_signal_regions" if signal == "regions" else f"limit_{signal}"


def _plots(config: Config, study: LimitStudy) -> dict[str, dict[str, bytes]]:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report import study_limit  # Matplotlib is slow to import.

    plots = {
        _signal_plot_name(name): study_limit.limit_figure(config, name, one.curve, one.tail_yield, one.cross_section)
        for name, one in study.signals.items()
    }
    if key := study.against:
        in_pb = all(one.cross_section for one in study.signals.values())
        rows = [
            (one.parameters[key], (in_pb and one.cross_section) or one.tail_yield, one.nominal_cross_section)
            for one in study.signals.values()
        ]
        plots["limits_scan"] = study_limit.scan_figure(config, key, rows, in_pb)
    if study.regions:
        plots["limit_regions"] = study_limit.regions_figure(config, {one.name: one.events for one in study.regions})
    return plots


def limit(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | Sequence[str] | None = None,
    regions: Sequence[str] = (),
    against: str | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: ProcessorSource = None,
    seed: int = 1,
    fpr: float | None = None,
    injections: Sequence[int] | None = None,
    toys: int = 40,
    execution: Execution | None = None,
) -> LimitStudy:
    """Observed and expected 95% CLs limits on the named signals, by default on all, and in `regions` of plain cuts.

    Each signal gets `limit_SIGNAL.json`, and unless one alone is named, `limit.json` has them all. `against` is the key
    of their metadata along which they are drawn. `injections` are amounts of signal at which CLs is given, and `fpr`
    the working point whose counts are. Neither changes a limit, and `toys` has no effect.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    names, settings = signal_names(analysis, signal), analysis.config.for_channel("")
    variables = settings.tail_variable, *settings.features
    named = {
        text: read_cuts(text, variables, settings.tail_cut)
        for text in ([regions] if isinstance(regions, str) else regions)
    }
    for count in () if injections is None else injections:
        analysis.check_injection(dict.fromkeys(names, count))
    amounts = [] if injections is None else sorted({int(count) for count in injections} - {0})
    if injections is not None and not amounts:
        raise InputError("The list of injections is empty. Give at least one number of events above zero.")
    fpr = min(settings.working_points, key=lambda point: abs(math.log(point / USUAL_FPR))) if fpr is None else fpr
    if not 0 < fpr < 1:
        raise InputError(f"{fpr:g} cannot be a false-positive rate. Give a fraction between 0 and 1, such as 0.01.")
    summary = f"limit_{names[0]}.json" if signal is not None and len(names) == 1 else "limit.json"
    with open_study(analysis, output, summary, execution, seed=seed) as context, fitting(context.events.source):
        work = context.session.work
        channels = context.channels()
        signals = [load_signal(context, name) for name in names]
        key, tasks = scanned_key(signals, against), [named] if named or not names else []
        with work.meanwhile(context.test) as tested:
            solved = [
                one
                for part in work.map(_of_signals, (channels, amounts), batches(signals), "Limits on signals")
                for one in part
            ]
            boxes = [
                one
                for part in work.map(_of_regions, (channels, settings.luminosity), tasks, "Limits in regions")
                for one in part
            ]
            flows = train_flows(context.setups, work)
            outcome = with_independence(
                tested(), {channel.name: flow for channel, flow in zip(channels, flows, strict=True)}
            )
        counts, yields = (
            _at_working_point(context, flows[0], outcome, signals, fpr) if len(flows) == 1 and names else (None, {})
        )
        failed = list(dict.fromkeys(check.name for check in outcome.checks if not check.passed))
        study = LimitStudy(
            seed=seed, fpr=fpr, z_global=outcome.z_global, failed_checks=failed, counting=counts, signals={}, regions=[]
        )
        for name, one in reversed(list(zip(names, solved, strict=True))):
            points = [replace(point, signal=yields.get(name)) for point in one.points]
            study = replace(
                study,
                signal=name,
                tail_yield=one.limit.tail_yield,
                cross_section=one.limit.cross_section,
                points=points,
            )
            context.save(replace(study, signals={name: one.limit}), {}, f"limit_{name}.json")
            context.session.output.write(f"statistics/limit_{folder_name(name)}.json", archive.to_json(one.workspace))
        study = replace(
            study,
            signals={name: one.limit for name, one in zip(names, solved, strict=True)},
            regions=boxes,
            against=key,
        )
        context.save(study, _plots(settings, study))
        return study
