"""What was read, counted and found, as a `Result` and as the data behind its plots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import above
from conrad_coffea.execution.cache import versions
from conrad_coffea.formats.result import Injection, Result, Step
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.output.histograms.features import FeatureHistograms
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.verdict import verdict
from conrad_coffea.output.working_points import working_point
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.significance.global_test import Outcome
from conrad_coffea.steps.fill import Filled
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.train import CALIBRATION_EVENTS

__all__ = ["plot_data", "summarise", "summarise_skim"]


def _result(command: str, session: Session, events: Events, features: FeatureHistograms) -> Result:
    processor = session.analysis.processor
    return Result(
        command=command,
        cutflow=events.cutflow,
        means=features.means(),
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


def summarise_skim(session: Session, events: Events, features: FeatureHistograms, blind: bool) -> Result:
    selected = f"{sum(sample.rows for sample in events.samples):,} events selected."
    return replace(
        _result("skim", session, events, features),
        verdict=selected + (" Blind: the data's tail was not looked at." if blind else ""),
        blind=blind,
        notes=_reading_notes(events),
    )


def _injection(sample: Sample, config: Config) -> Injection:
    tail = sum(int(above(table[config.tail_variable], config.tail_cut).sum()) for table in tables([sample]))
    return Injection(tail, sample.rows - tail)


def _counting_notes(command: str, config: Config, counts: EventCounts) -> Iterator[str]:
    data = [sample for sample in counts.samples if sample.role == "data"]
    in_tail = sum(int(np.sum(above(table[config.tail_variable], config.tail_cut))) for table in tables(data))
    if command == "run" and max(sum(sample.rows for sample in data), 2 * in_tail) > config.max_events:
        yield (
            f"The trees trained on at most {config.max_events:,} data events (max_events), no more than half of "
            "them from the tail. All are counted, and the whole tail is tested."
        )
    if config.classifier.split == "halves":
        yield "Half of the events train the trees, and only the other half are in A, B, C and D."
    if counts.has("data") and not counts.has("control"):
        yield "Without a control sample there is no κ, no local significance and no check."
    control = sum(sample.rows for sample in counts.samples if sample.role == "control")
    held_out = control * (1 - counts.model.flow_fraction)
    for fpr in config.working_points if command == "run" else ():
        if fpr * min(held_out, CALIBRATION_EVENTS) < 10:
            yield f"Fewer than ten control events set the cut at FPR {fpr:g}, so its true rate may be far from that."


def _with_outcome(result: Result, outcome: Outcome, filled: Filled) -> Result:
    assert filled.stacks
    result = replace(
        result,
        checks=outcome.checks,
        checks_passed=all(check.passed for check in outcome.checks),
        nuisances=outcome.nuisances,
        components=filled.stacks.components(),
        strays=[one for _, one in filled.stacks.strays],
        stray_events=filled.stacks.stray_events,
    )
    if (scan := outcome.scan) is None:
        return result
    return replace(
        result,
        z_global=scan.z,
        p_global=float(ndtr(-scan.z)),
        z_stat=outcome.z_stat,
        steps=[Step(0, "scan", scan.evidence, scan.z)],
        losses=outcome.losses,
        excesses=outcome.excesses,
        hidden=outcome.hidden,
        contributors=filled.stacks.contributors,
    )


def summarise(
    command: str, session: Session, events: Events, filled: Filled, outcome: Outcome | None, notes: Sequence[str]
) -> Result:
    counts, cuts = filled.counts, filled.counts.model.cuts
    fprs = session.config.working_points if counts.has("data") else ()
    result = replace(
        _result(command, session, events, filled.features),
        working_points=[] if cuts.blind else [working_point(counts, fpr) for fpr in fprs],
        validation_points=[working_point(counts, fpr, validation=True) for fpr in fprs],
        validation_cut=cuts.validation_cut,
        blind=cuts.blind,
        injected={sample.injected: _injection(sample, session.config) for sample in counts.samples if sample.injected},
        notes=[*notes, *_reading_notes(events), *_counting_notes(command, session.config, counts)],
        seed=counts.model.variables.event_hash.seed,
    )
    result = _with_outcome(result, outcome, filled) if outcome else result
    return replace(result, verdict=verdict(result))


def plot_data(result: Result, filled: Filled) -> PlotData:
    counts, model = filled.counts, filled.counts.model
    rates = counts.regions.axes["fpr"].edges[1:-1].tolist() if counts.has("data") else []
    forests = [fold.forest for fold in model.classifier.forests]
    stacks = filled.stacks.histograms if filled.stacks else {}
    return PlotData(
        result,
        filled.features.histograms | filled.scores.finished() | stacks | {"regions": counts.regions},
        scan=[working_point(counts, fpr, validation=result.blind) for fpr in rates],
        flow_losses=[(member.training_loss, member.held_out_loss) for member in model.flow.members],
        tree_losses=[trees.losses for forest in forests for trees in forest.members if trees.losses],
    )
