"""Summarise: what was read, counted and found, as a result and as the data behind its plots."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from scipy.special import ndtr

from conrad_coffea.execution.cache import versions
from conrad_coffea.formats.result import Figures, Injection, Record, Step
from conrad_coffea.formats.trained import channel_folder
from conrad_coffea.inputs.fileset.metadata import declared_group
from conrad_coffea.inputs.passes import tail_rows
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.output.folder import Output
from conrad_coffea.output.histograms.bins import excess_histogram
from conrad_coffea.output.histograms.features import FeatureHistograms, added, means
from conrad_coffea.output.histograms.n_minus_one import n_minus_one_histograms
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.listed_events import MOST_LISTED
from conrad_coffea.output.saving import save_abcd, save_excess, save_numbers
from conrad_coffea.output.verdict import verdict
from conrad_coffea.output.working_points import working_point
from conrad_coffea.report.plot_data import Histogram, PlotData
from conrad_coffea.steps.fill import Described, Filled
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.train import CALIBRATION_EVENTS

__all__ = ["summarise", "summarise_skim", "summarise_test"]


def _record(command: str, session: Session, events: Events, features: Sequence[FeatureHistograms]) -> Record:
    """With how the result was made, but without any figures yet."""
    processor = session.analysis.processor
    return Record(
        command=command,
        cutflow=events.cutflow,
        means=means(features),
        skipped=events.skipped,
        config=session.config,
        processor=processor.path if processor else None,
        processor_digest=processor.digest if processor else None,
        versions=versions(),
        inputs=events.inputs,
        datasets=events.datasets,
    )


def _reading_notes(events: Events) -> list[str]:
    notes = [f"No events of {sample.name} are left after the cuts." for sample in events.samples if not sample.rows]
    if events.skipped:
        notes.append(f"Bad files or chunks were skipped: {len(events.skipped)}.")
    return events.notes + notes


def summarise_skim(session: Session, events: Events, features: FeatureHistograms, blind: bool) -> Record:
    selected = f"{sum(sample.rows for sample in events.samples):,} events selected."
    return replace(
        _record("skim", session, events, [features]),
        verdict=selected + (" Blind: the data's tail was not looked at." if blind else ""),
        blind=blind,
        undefined=events.undefined,
        notes=_reading_notes(events),
    )


def _tail_rows(setup: Setup, samples: Sequence[Sample]) -> int:
    return tail_rows(setup.work, samples, setup.config.tail_variable, setup.config.tail_cut)


def _injection(setup: Setup, sample: Sample) -> Injection:
    tail = _tail_rows(setup, [sample])
    return Injection(tail=tail, sideband=sample.rows - tail)


def _trains_on_a_part(setup: Setup) -> bool:
    """Whether the data exceed `max_events`, or their tail half of that."""
    rows = sum(sample.rows for sample in setup.data)
    most = setup.config.max_events
    return rows > most or (2 * rows > most and 2 * _tail_rows(setup, setup.data) > most)


def _are_pooled_by_default(controls: Sequence[Sample]) -> bool:
    groups = {sample.group for sample in controls}
    return len(controls) > 1 and len(groups) == 1 and not any(declared_group(sample.metadata) for sample in controls)


def _counting_notes(command: str, setup: Setup, counts: EventCounts) -> Iterator[str]:
    config = setup.config
    if command == "run" and _trains_on_a_part(setup):
        yield (
            f"The trees trained on at most {config.max_events:,} data events (max_events), no more than half of "
            "them from the tail. All are counted, and the whole tail is tested."
        )
    if config.classifier.split == "halves":
        yield "Half of the events train the trees, and only the other half are in A, B, C and D."
    if counts.has("data") and not counts.has("control"):
        yield "Without a control sample there is no κ, no local significance and no check."
    controls = [sample for sample in counts.samples if sample.role == "control"]
    if _are_pooled_by_default(controls):
        names = ", ".join(sample.name for sample in controls)
        yield (
            f"The controls {names} are pooled, as parts of one sample. If each stands "
            'for the whole background, give them different values of "control_group" to have them compared.'
        )
    if command == "run":
        held_out_rows = sum(sample.rows for sample in controls) * (1 - counts.model.flow_fraction)
        for fpr in config.working_points:
            if fpr * min(held_out_rows, CALIBRATION_EVENTS) < 10:
                yield (
                    f"Fewer than ten control events set the cut at FPR {fpr:g}, so its true rate may be far from that."
                )


def _channel_figures(command: str, setup: Setup, filled: Filled) -> Figures:
    counts = filled.counts
    cuts = counts.model.cuts
    fprs = setup.config.working_points if counts.has("data") else ()
    figures = Figures(
        working_points=[] if cuts.blind else [working_point(counts, fpr) for fpr in fprs],
        validation_points=[working_point(counts, fpr, validation=True) for fpr in fprs],
        validation_cut=cuts.validation_cut,
        blind=cuts.blind,
        injected={sample.injected: _injection(setup, sample) for sample in counts.samples if sample.injected},
        notes=list(_counting_notes(command, setup, counts)),
    )
    return _with_channel_test(figures, filled.described) if filled.described else figures


def _with_channel_test(figures: Figures, described: Described) -> Figures:
    """With all that the global test says of one channel."""
    tested = described.tested
    variation_notes = [
        f'Both sides of the variation "{name}" change the background the same way. The larger one is mirrored.'
        for name in tested.fit.one_sided_variations
    ]
    return replace(
        figures,
        z_global=tested.z_global,
        p_global=None if tested.z_global is None else float(ndtr(-tested.z_global)),
        z_stat=tested.z_stat,
        checks=tested.checks,
        checks_passed=all(check.passed for check in tested.checks),
        nuisances=tested.nuisances,
        correlations=tested.correlations,
        components=described.stacks.components(),
        contributors=described.listed.contributors,
        strays=described.listed.strays,
        stray_events=described.listed.stray_events,
        notes=figures.notes + variation_notes,
    )


def _with_outcome(figures: Figures, outcome: Outcome) -> Figures:
    """With all that the global test says of the channels together."""
    figures = replace(figures, spectrum=outcome.spectrum)
    if outcome.z_global is None or outcome.leading is None:
        return figures
    return replace(
        figures,
        z_global=outcome.z_global,
        p_global=float(ndtr(-outcome.z_global)),
        z_stat=outcome.z_stat,
        steps=[Step(step=0, learner="scan", evidence=outcome.evidence, z=outcome.z_global)],
        losses=outcome.losses,
        excesses=outcome.excesses,
        leading=outcome.leading,
        survey=outcome.survey,
        goodness=outcome.goodness,
        hidden=outcome.hidden,
    )


def summarise_test(events: Events, outcome: Outcome, described: Described) -> Figures:
    """Of a global test of one channel, without any trained model."""
    cuts = described.tested.fit.background.channel.cuts
    figures = Figures(validation_cut=cuts.validation_cut, undefined=events.undefined, notes=_reading_notes(events))
    figures = _with_channel_test(figures, described)
    figures = _with_outcome(figures, outcome)
    return replace(figures, verdict=verdict(figures))


def _total_injections(channels: Iterable[Figures]) -> dict[str, Injection]:
    totals: dict[str, Injection] = {}
    for figures in channels:
        for signal, injection in figures.injected.items():
            so_far = totals.get(signal, Injection(tail=0, sideband=0))
            totals[signal] = Injection(tail=so_far.tail + injection.tail, sideband=so_far.sideband + injection.sideband)
    return totals


def _joined_figures(channels: Mapping[str, Figures], outcome: Outcome) -> Figures:
    """The lists of several channels as one, with each entry marked by its channel."""
    nuisances = []
    correlations = {}
    components = []
    contributors = []
    strays = []
    notes = []
    for channel, figures in channels.items():
        nuisances += [replace(pull, name=f"{channel}: {pull.name}") for pull in figures.nuisances]
        for first, row in figures.correlations.items():
            correlations[f"{channel}: {first}"] = {f"{channel}: {second}": value for second, value in row.items()}
        components += [replace(component, name=f"{channel}: {component.name}") for component in figures.components]
        contributors += figures.contributors
        strays += figures.strays
        notes += [f"{channel}: {note}" for note in figures.notes]
    contributors.sort(key=lambda event: -event.share)

    checks = outcome.checks
    return Figures(
        blind=any(figures.blind for figures in channels.values()),
        injected=_total_injections(channels.values()),
        checks=checks,
        checks_passed=all(check.passed for check in checks) if checks else None,
        nuisances=nuisances,
        correlations=correlations,
        components=components,
        contributors=contributors[:MOST_LISTED],
        strays=strays,
        stray_events=sum(figures.stray_events for figures in channels.values()),
        notes=notes,
    )


def _figure_fields(figures: Figures) -> dict[str, Any]:
    return {field.name: getattr(figures, field.name) for field in fields(Figures)}


def _completed(record: Record, figures: Figures, first_notes: Sequence[str]) -> Record:
    """The record with these figures and their verdict."""
    record = replace(record, **_figure_fields(figures))
    return replace(
        record, verdict=verdict(record, frozen=record.command == "confirm"), notes=[*first_notes, *figures.notes]
    )


def _channel_plot_data(result: Record, filled: Filled) -> PlotData:
    counts = filled.counts
    model = counts.model
    stacks = filled.described.stacks.finished() if filled.described else {}
    fprs = counts.regions.axes["fpr"].edges[1:-1].tolist() if counts.has("data") else []
    tree_members = [member for fold in model.classifier.forests for member in fold.forest.members]
    return PlotData(
        result=result,
        histograms=filled.features.histograms | filled.scores.finished() | stacks | {"regions": counts.regions},
        scan=[working_point(counts, fpr, validation=result.blind) for fpr in fprs],
        flow_losses=[(member.training_loss, member.held_out_loss) for member in model.flow.members],
        tree_losses=[member.losses for member in tree_members if member.losses],
    )


def _summarise_channel(record: Record, setup: Setup, filled: Filled, output: Output, is_alone: bool) -> PlotData:
    """Also writes the channel's folder. The ABCD workspaces of a channel that `is_alone` go into the main one."""
    figures = _channel_figures(record.command, setup, filled)
    folder = output.within(channel_folder(setup.channel))
    abcd_notes = save_abcd(output if is_alone else folder, filled.counts, setup.config)
    result = _completed(replace(record, config=setup.config), figures, abcd_notes)
    plot_data = _channel_plot_data(result, filled)
    if setup.channel:
        save_numbers(folder, plot_data)
    return plot_data


def _summed_histograms(channels: Sequence[PlotData]) -> dict[str, Histogram]:
    """Those of one variable, such as `stack/mass`. The others depend on each channel's own model, and do not add."""
    histograms_by_name = defaultdict(list)
    for plot_data in channels:
        for name, histogram in plot_data.histograms.items():
            if "/" in name:
                histograms_by_name[name].append(histogram)
    return {name: added(histograms) for name, histograms in histograms_by_name.items()}


def _excess_histograms(outcome: Outcome, filled: Sequence[Filled]) -> dict[str, Histogram]:
    bins = [channel.bins for channel in filled if channel.bins]
    histograms = {"excess_bins": excess_histogram(bins)} if bins else {}
    return histograms | n_minus_one_histograms(outcome.n_minus_one)


def summarise(
    command: str,
    session: Session,
    events: Events,
    setups: list[Setup],
    outcome: Outcome,
    filled: list[Filled],
    notes: Sequence[str] = (),
) -> PlotData:
    """The whole result, with its histograms. Also writes the statistical models, and each channel's folder."""
    record = _record(command, session, events, [channel.features for channel in filled])
    record = replace(record, seed=filled[0].counts.model.variables.event_hash.seed)
    is_alone = len(setups) == 1
    channels = {
        setup.channel: _summarise_channel(record, setup, histograms, session.output, is_alone)
        for setup, histograms in zip(setups, filled, strict=True)
    }
    save_excess(session.output, outcome, session.config)

    figures_by_channel = {name: Figures(**_figure_fields(channel.result)) for name, channel in channels.items()}
    if is_alone:
        (figures,) = figures_by_channel.values()
        (plot_data,) = channels.values()
    else:
        figures = _joined_figures(figures_by_channel, outcome)
        plot_data = PlotData(record, _summed_histograms(list(channels.values())))

    figures = replace(_with_outcome(figures, outcome), undefined=events.undefined)
    if session.config.channel_by:
        record = replace(record, channels=figures_by_channel)
    result = _completed(record, figures, [*notes, *_reading_notes(events)])
    return replace(plot_data, result=result, histograms=plot_data.histograms | _excess_histograms(outcome, filled))
