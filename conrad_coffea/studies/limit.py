"""Upper limits and best fits of the fileset's signals, and limits on the events in regions that plain cuts define."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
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
from conrad_coffea.method.excess.findings import selection
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.excess.regions import BROAD, MOST_SURVEYED, box_likelihood, tiles, windows
from conrad_coffea.method.excess.regions import regions as counted_regions
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.likelihood.export import Exported
from conrad_coffea.method.likelihood.limits import Exclusion, upper_limits
from conrad_coffea.method.scan.candidate import Bounds
from conrad_coffea.method.sensitivity.reach import first_estimate
from conrad_coffea.method.sensitivity.resemblance import best_fit, excess_goodness
from conrad_coffea.method.sensitivity.signals import Tailor
from conrad_coffea.output.working_points import counting
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource
from conrad_coffea.steps.test import fitting, with_independence
from conrad_coffea.steps.train import train, train_flows
from conrad_coffea.studies.context import StudyContext, open_study
from conrad_coffea.studies.limit_results import LimitStudy, Point, RegionLimit, SignalLimit
from conrad_coffea.studies.signals import SignalModel, batches, load_signal, scanned_key, signal_names

__all__ = ["LimitStudy", "Point", "RegionLimit", "SignalLimit", "limit"]

USUAL_FPR = 0.01
CURVE = np.linspace(0.05, 1.6, 32)
"""The amounts at which CLs is given, in units of the observed limit."""
FEW_EVENTS = 10
"""An error up to this may come from an empty control, which still says that the background is small."""


@dataclass(frozen=True)
class Solved:
    limit: SignalLimit
    points: list[Point]
    workspace: dict[str, Any]


def _solve(tailor: Tailor, signal: SignalModel, amounts: list[int]) -> Solved:
    """`amounts` are those at which CLs is reported. Without any, a few around the limit are taken."""
    tailored = tailor(signal.events)
    model = tailored.model
    (yield_limit,) = upper_limits(model)
    rough = first_estimate(tailor.fits, tailored)
    curve_amounts = CURVE * min(yield_limit.observed, rough.amounts[-1])
    amounts = amounts or np.unique(np.ceil(curve_amounts[5::6])).astype(int).tolist()

    exclusion = Exclusion(model)
    curve_cls = exclusion.cls(np.zeros(len(curve_amounts), int), curve_amounts).tolist()
    point_cls = exclusion.cls(np.zeros(len(amounts), int), np.array(amounts, float)).tolist()
    points = []
    for amount, cls in zip(amounts, point_cls, strict=True):
        rough_z = float(np.interp(amount, rough.amounts, rough.z))
        points.append(Point(injected=amount, z_global=[rough_z], cls=cls, signal=None, excluded=yield_limit))
    fitted = best_fit(model)
    pb_an_event = signal.pb_an_event
    signal_limit = SignalLimit(
        tail_yield=yield_limit,
        cross_section=yield_limit.scaled(pb_an_event) if pb_an_event else None,
        nominal_cross_section=signal.cross_section,
        parameters=signal.parameters,
        curve=list(zip(curve_amounts.tolist(), curve_cls, strict=True)),
        best_fit=fitted.events,
        best_fit_error=fitted.error,
        best_fit_cross_section=fitted.events * pb_an_event if pb_an_event else None,
        best_fit_cross_section_error=fitted.error * pb_an_event if pb_an_event else None,
        z_local=fitted.z_local,
        efficiency=signal.efficiency,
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


def _with_goodness(solved: Solved, signal: SignalModel, outcome: Outcome) -> Solved:
    """With how well the best fit describes the leading excess, if the search lists one."""
    if not outcome.excesses:
        return solved
    goodness = excess_goodness(outcome.candidates[0], signal.events, solved.limit.best_fit)
    return replace(solved, limit=replace(solved.limit, goodness=goodness))


def _at_working_point(
    context: StudyContext, flow: Flow, outcome: Outcome, signals: list[SignalModel], fpr: float
) -> tuple[Counting, dict[str, Signal]]:
    """The ABCD counts of the data, and by signal its yields for one event in the tail."""
    setup = context.setup
    work = context.session.work
    in_tail = {signal.name: signal.in_tail for signal in signals}
    of_one_event = [
        replace(sample, name=name, scale=sample.scale / in_tail[name])
        for sample in setup.signals
        for name in {sample.name, sample.group} & in_tail.keys()
    ]
    counts = measure(train(setup, flow, work), outcome.channels[0].fit, [*setup.samples, *of_one_event], [fpr], work)
    return counting(counts, fpr), {yields.name: yields for yields in counts.signals(fpr)}


def _signal_plot_name(signal: str) -> str:
    """`limit_regions` is the plot of the regions."""
    return "limits_of_signal_regions" if signal == "regions" else f"limit_{signal}"


def _plots(config: Config, study: LimitStudy) -> dict[str, dict[str, bytes]]:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report import study_limit  # Matplotlib is slow to import.

    plots = {
        _signal_plot_name(name): study_limit.limit_figure(
            config, name, signal.curve, signal.tail_yield, signal.cross_section
        )
        for name, signal in study.signals.items()
    }
    if study.signals:
        ranked = [
            study_limit.RankedSignal(
                name=name,
                z_local=signal.z_local,
                events=signal.best_fit,
                error=signal.best_fit_error,
                goodness=signal.goodness,
            )
            for name, signal in ((name, study.signals[name]) for name in study.ranking)
        ]
        plots["best_fits"] = study_limit.ranking_figure(config, ranked)
    if study.against:
        in_pb = all(signal.cross_section for signal in study.signals.values())
        scanned = [
            study_limit.ScannedSignal(
                parameter=signal.parameters[study.against],
                limit=signal.cross_section if in_pb and signal.cross_section else signal.tail_yield,
                cross_section=signal.nominal_cross_section,
            )
            for signal in study.signals.values()
        ]
        plots["limits_scan"] = study_limit.scan_figure(config, study.against, scanned, in_pb)
    if study.regions:
        limits = {region.name: region.events for region in study.regions}
        plots["limit_regions"] = study_limit.regions_figure(config, limits)
    return plots


def _named_regions(regions: Sequence[str], config: Config) -> dict[str, Bounds]:
    variables = config.tail_variable, *config.features
    tests_spectrum = config.background.spectrum is not None
    texts = [regions] if isinstance(regions, str) else regions
    return {text: read_cuts(text, variables, config.tail_cut, tests_spectrum) for text in texts}


def _checked_amounts(analysis: Analysis, names: list[str], injections: Sequence[int] | None) -> list[int]:
    if injections is None:
        return []
    for count in injections:
        analysis.check_injection(dict.fromkeys(names, count))
    amounts = sorted({int(count) for count in injections} - {0})
    if not amounts:
        raise InputError("The list of injections is empty. Give at least one number of events above zero.")
    return amounts


def _checked_fpr(fpr: float | None, config: Config) -> float:
    if fpr is None:
        return min(config.working_points, key=lambda point: abs(math.log(point / USUAL_FPR)))
    if not 0 < fpr < 1:
        raise InputError(f"{fpr:g} cannot be a false-positive rate. Give a fraction between 0 and 1, such as 0.01.")
    return fpr


def _with_signals(study: LimitStudy, solved: dict[str, Solved], yields: dict[str, Signal]) -> LimitStudy:
    """`yields` are those at the working point. The first signal also fills the fields that hold a single one."""
    if not solved:
        return study
    first_name, first = next(iter(solved.items()))
    return replace(
        study,
        signals={name: solution.limit for name, solution in solved.items()},
        ranking=sorted(solved, key=lambda name: -solved[name].limit.z_local),
        signal=first_name,
        tail_yield=first.limit.tail_yield,
        cross_section=first.limit.cross_section,
        points=[replace(point, signal=yields.get(first_name)) for point in first.points],
    )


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

    Each signal also gets its best fit and local significance, by which they are ranked. Each has a file
    `limit_SIGNAL.json`, and unless one alone is named, `limit.json` has them all. `against` is the key of their
    metadata along which they are drawn. `injections` are amounts of signal at which CLs is given, and `fpr` the working
    point whose counts are. Neither changes a limit, and `toys` has no effect.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    settings = analysis.config.for_channel("")
    names = signal_names(analysis, signal)
    named_regions = _named_regions(regions, settings)
    amounts = _checked_amounts(analysis, names, injections)
    fpr = _checked_fpr(fpr, settings)
    summary = f"limit_{names[0]}.json" if signal is not None and len(names) == 1 else "limit.json"

    with open_study(analysis, output, summary, execution, seed=seed) as context, fitting(context.events.source):
        work = context.channel_work
        channels = context.channels()
        signals = [load_signal(context, name) for name in names]
        scanned = scanned_key(signals, against)
        # A fileset without signals gets default regions.
        region_tasks = [named_regions] if named_regions or not signals else []
        with work.meanwhile(context.test) as tested:
            solutions = list(chain(*work.map(_of_signals, (channels, amounts), batches(signals), "Limits on signals")))
            in_regions = list(
                chain(*work.map(_of_regions, (channels, settings.luminosity), region_tasks, "Limits in regions"))
            )
            flows = train_flows(context.setups, context.session.work)
            flow_by_channel = {channel.name: flow for channel, flow in zip(channels, flows, strict=True)}
            outcome = with_independence(tested(), flow_by_channel)
        solved = {
            model.name: _with_goodness(solution, model, outcome)
            for model, solution in zip(signals, solutions, strict=True)
        }

        has_working_point = len(channels) == 1 and bool(signals)
        counts, yields = (
            _at_working_point(context, flows[0], outcome, signals, fpr) if has_working_point else (None, {})
        )
        of_data = LimitStudy(
            seed=seed,
            fpr=fpr,
            z_global=outcome.z_global,
            failed_checks=list(dict.fromkeys(check.name for check in outcome.checks if not check.passed)),
            counting=counts,
            signals={},
            regions=[],
        )
        for name, solution in solved.items():
            context.save(_with_signals(of_data, {name: solution}, yields), {}, f"limit_{name}.json")
            workspace = archive.to_json(solution.workspace)
            context.session.output.write(f"statistics/limit_{folder_name(name)}.json", workspace)

        study = replace(_with_signals(of_data, solved, yields), regions=in_regions, against=scanned)
        context.save(study, _plots(settings, study))
        return study
