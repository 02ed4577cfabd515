"""Summarise: what was read, counted and found, as a result and as the data behind its plots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np
from scipy.special import ndtr

from conrad_coffea.execution.cache import versions
from conrad_coffea.formats.result import Figures, Injection, Record, Step
from conrad_coffea.formats.trained import channel_folder
from conrad_coffea.inputs.fileset.metadata import declared_group
from conrad_coffea.inputs.passes import tail_rows
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.output.histograms.bins import excess_histogram
from conrad_coffea.output.histograms.features import FeatureHistograms, added, means
from conrad_coffea.output.histograms.n_minus_one import n_minus_one_histograms
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.listed_events import MOST_LISTED
from conrad_coffea.output.saving import save_abcd, save_excess, save_numbers
from conrad_coffea.output.verdict import verdict
from conrad_coffea.output.working_points import working_point
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.steps.fill import Described, Filled
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.train import CALIBRATION_EVENTS

__all__ = ["summarise", "summarise_skim", "summarise_test"]


def _result(command: str, session: Session, events: Events, features: Sequence[FeatureHistograms]) -> Record:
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
    return (
        events.notes + notes + ([f"Bad files or chunks were skipped: {len(events.skipped)}."] if events.skipped else [])
    )


def summarise_skim(session: Session, events: Events, features: FeatureHistograms, blind: bool) -> Record:
    selected = f"{sum(sample.rows for sample in events.samples):,} events selected."
    return replace(
        _result("skim", session, events, [features]),
        verdict=selected + (" Blind: the data's tail was not looked at." if blind else ""),
        blind=blind,
        undefined=events.undefined,
        notes=_reading_notes(events),
    )


def _tail_rows(setup: Setup, samples: Sequence[Sample]) -> int:
    return tail_rows(setup.work, samples, setup.config.tail_variable, setup.config.tail_cut)


def _injection(setup: Setup, sample: Sample) -> Injection:
    tail = _tail_rows(setup, [sample])
    return Injection(tail, sample.rows - tail)


def _exceed_max_events(setup: Setup) -> bool:
    rows = sum(sample.rows for sample in setup.data)
    most = setup.config.max_events
    return rows > most or (2 * rows > most and 2 * _tail_rows(setup, setup.data) > most)


def _counting_notes(command: str, setup: Setup, counts: EventCounts) -> Iterator[str]:
    config = setup.config
    if command == "run" and _exceed_max_events(setup):
        yield (
            f"The trees trained on at most {config.max_events:,} data events (max_events), no more than half of "
            "them from the tail. All are counted, and the whole tail is tested."
        )
    if config.classifier.split == "halves":
        yield "Half of the events train the trees, and only the other half are in A, B, C and D."
    if counts.has("data") and not counts.has("control"):
        yield "Without a control sample there is no κ, no local significance and no check."
    parts = [sample for sample in counts.samples if sample.role == "control"]
    if len({one.group for one in parts}) == 1 < len(parts) and not any(declared_group(one.metadata) for one in parts):
        yield (
            f"The controls {', '.join(one.name for one in parts)} are pooled, as parts of one sample. If each stands "
            'for the whole background, give them different values of "control_group" to have them compared.'
        )
    control = sum(sample.rows for sample in parts)
    held_out = control * (1 - counts.model.flow_fraction)
    for fpr in config.working_points if command == "run" else ():
        if fpr * min(held_out, CALIBRATION_EVENTS) < 10:
            yield f"Fewer than ten control events set the cut at FPR {fpr:g}, so its true rate may be far from that."


def _figures(command: str, setup: Setup, filled: Filled) -> Figures:
    """Of one channel."""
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
    return _tested(figures, filled.described) if filled.described else figures


def _tested(figures: Figures, described: Described) -> Figures:
    """With all that the global test says of one channel."""
    tested = described.tested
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
        notes=[*figures.notes, *_variation_notes(tested.fit)],
    )


def _variation_notes(fit: BackgroundFit) -> Iterator[str]:
    for name in fit.one_sided_variations:
        yield f'Both sides of the variation "{name}" change the background the same way. The larger one is mirrored.'


def summarise_test(events: Events, described: Described) -> Figures:
    """Of a global test of one channel, without any trained model."""
    cuts = described.tested.fit.background.channel.cuts
    figures = Figures(validation_cut=cuts.validation_cut, undefined=events.undefined, notes=_reading_notes(events))
    figures = _answered(_tested(figures, described), described.outcome)
    return replace(figures, verdict=verdict(figures))


def _together(channels: Mapping[str, Figures], outcome: Outcome) -> Figures:
    """The lists of several channels as one, with each entry marked by its channel."""
    each, checks = channels.items(), outcome.checks
    injected = [pair for own in channels.values() for pair in own.injected.items()]
    contributors = sorted((one for _, own in each for one in own.contributors), key=lambda one: -one.share)
    return Figures(
        blind=any(own.blind for _, own in each),
        injected={
            name: Injection(*np.sum([(one.tail, one.sideband) for key, one in injected if key == name], 0).tolist())
            for name, _ in injected
        },
        checks=checks,
        checks_passed=all(check.passed for check in checks) if checks else None,
        nuisances=[replace(one, name=f"{name}: {one.name}") for name, own in each for one in own.nuisances],
        correlations={
            f"{name}: {first}": {f"{name}: {second}": value for second, value in row.items()}
            for name, own in each
            for first, row in own.correlations.items()
        },
        components=[replace(one, name=f"{name}: {one.name}") for name, own in each for one in own.components],
        contributors=contributors[:MOST_LISTED],
        strays=[one for _, own in each for one in own.strays],
        stray_events=sum(own.stray_events for _, own in each),
        notes=[f"{name}: {note}" for name, own in each for note in own.notes],
    )


def _answered(figures: Figures, outcome: Outcome) -> Figures:
    figures = replace(figures, spectrum=outcome.spectrum)
    if outcome.z_global is None or outcome.leading is None:
        return figures
    return replace(
        figures,
        z_global=outcome.z_global,
        p_global=float(ndtr(-outcome.z_global)),
        z_stat=outcome.z_stat,
        steps=[Step(0, "scan", outcome.evidence, outcome.z_global)],
        losses=outcome.losses,
        excesses=outcome.excesses,
        leading=outcome.leading,
        survey=outcome.survey,
        goodness=outcome.goodness,
        hidden=outcome.hidden,
    )


def _with(result: Record, figures: Figures, notes: Sequence[str] = ()) -> Record:
    result = replace(result, **{field.name: getattr(figures, field.name) for field in fields(Figures)})
    return replace(result, verdict=verdict(result, result.command == "confirm"), notes=[*notes, *figures.notes])


def _plot_data(result: Record, filled: Filled) -> PlotData:
    counts, model = filled.counts, filled.counts.model
    rates = counts.regions.axes["fpr"].edges[1:-1].tolist() if counts.has("data") else []
    forests = [fold.forest for fold in model.classifier.forests]
    stacks = filled.described.stacks.finished() if filled.described else {}
    return PlotData(
        result,
        filled.features.histograms | filled.scores.finished() | stacks | {"regions": counts.regions},
        scan=[working_point(counts, fpr, validation=result.blind) for fpr in rates],
        flow_losses=[(member.training_loss, member.held_out_loss) for member in model.flow.members],
        tree_losses=[trees.losses for forest in forests for trees in forest.members if trees.losses],
    )


def summarise(
    command: str,
    session: Session,
    events: Events,
    setups: list[Setup],
    outcome: Outcome,
    parts: list[Filled],
    notes: Sequence[str] = (),
) -> PlotData:
    """Also writes the statistical models, and the folder of each channel."""
    output = session.output
    base = replace(
        _result(command, session, events, [one.features for one in parts]),
        seed=parts[0].counts.model.variables.event_hash.seed,
    )
    channels, drawn = {}, []
    for setup, part in zip(setups, parts, strict=True):
        figures = _figures(command, setup, part)
        folder = output.within(channel_folder(setup.channel))
        missing = save_abcd(output if len(setups) == 1 else folder, part.counts, setup.config)
        own = _with(replace(base, config=setup.config), replace(figures, notes=missing + figures.notes))
        channels[setup.channel] = Figures(**{field.name: getattr(own, field.name) for field in fields(Figures)})
        drawn.append(_plot_data(own, part))
        if setup.channel:
            save_numbers(folder, drawn[-1])
    save_excess(output, outcome, session.config)
    figures, plots = (
        (channels[setups[0].channel], drawn[0]) if len(setups) == 1 else (_together(channels, outcome), None)
    )
    result = replace(base, channels=channels if session.config.channel_by else {})
    result = _with(
        result, replace(_answered(figures, outcome), undefined=events.undefined), [*notes, *_reading_notes(events)]
    )
    summed = dict.fromkeys(name for one in drawn for name in one.histograms if "/" in name and not plots)
    plots = plots or PlotData(
        result, {name: added([one.histograms[name] for one in drawn if name in one.histograms]) for name in summed}
    )
    bins = [part.bins for part in parts if part.bins]
    histograms = plots.histograms | ({"excess_bins": excess_histogram(bins)} if bins else {})
    histograms |= n_minus_one_histograms(outcome.n_minus_one)
    return replace(plots, result=result, histograms=histograms)
