"""The last part of `run`, `apply` and `skim`: one pass over the events, then the result and its files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from conrad_coffea.arrays import Table, above
from conrad_coffea.config import Config
from conrad_coffea.execution.cache import versions
from conrad_coffea.execution.reading import Events
from conrad_coffea.execution.samples import Sample, tables
from conrad_coffea.models.model import Model
from conrad_coffea.report.material import Material
from conrad_coffea.result import Injection, Result
from conrad_coffea.steps.inference import infer, verdict, working_point
from conrad_coffea.steps.saving import ColumnWriter, save, save_statistical_models
from conrad_coffea.steps.scoring import score
from conrad_coffea.steps.session import Session
from conrad_coffea.steps.tally import Tally
from conrad_coffea.steps.training import CALIBRATION_EVENTS
from conrad_coffea.steps.views import FeatureViews, ScoreViews

__all__ = ["finish_search", "finish_skim"]


def _result(command: str, session: Session, events: Events, features: FeatureViews) -> Result:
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
    )


def _reading_notes(events: Events) -> list[str]:
    notes = [f"No events of {sample.name} are left after the cuts." for sample in events.samples if not sample.rows]
    return notes + ([f"Bad files or chunks were skipped: {len(events.skipped)}."] if events.skipped else [])


def finish_skim(session: Session, events: Events, blind: bool = False) -> Result:
    features, columns = FeatureViews(list(events.samples), session.config), ColumnWriter(session.output)
    for sample in events.samples:
        for table in tables([sample]):
            features.fill(sample, table)
            columns.write(sample, table)
    selected = f"{sum(sample.rows for sample in events.samples):,} events selected."
    result = replace(
        _result("skim", session, events, features),
        verdict=selected + (" Blind: the data's tail was not looked at." if blind else ""),
        blind=blind,
        notes=_reading_notes(events),
    )
    save(session.output, Material(result, features.histograms), session.work)
    return result


def _injections(drawn: Mapping[str, Table], model: Model) -> dict[str, Injection]:
    in_tail = {name: above(table[model.variables.tail], model.spectrum.tail_cut) for name, table in drawn.items()}
    return {name: Injection(int(tail.sum()), int((~tail).sum())) for name, tail in in_tail.items()}


def _counting_notes(command: str, config: Config, tally: Tally) -> Iterator[str]:
    data = [sample for sample in tally.samples if sample.role == "data"]
    in_tail = sum(int(np.sum(above(table[config.tail_variable], config.tail_cut))) for table in tables(data))
    if command == "run" and max(sum(sample.rows for sample in data), 2 * in_tail) > config.max_events:
        yield (
            f"The learners trained on at most {config.max_events:,} data events (max_events), no more than half of "
            "them from the tail. All are counted."
        )
    if config.classifier.split == "halves":
        yield "Half of the events train the trees, and only the other half are in A, B, C and D."
    if tally.has("data") and not tally.has("control"):
        yield "Without a control sample there is no κ, no local significance and no check."
    held_out = sum(sample.rows for sample in tally.samples if sample.role == "control") * (1 - config.flow.fraction)
    for fpr in config.working_points if command == "run" else ():
        if fpr * min(held_out, CALIBRATION_EVENTS) < 10:
            yield f"Fewer than ten control events set the cut at FPR {fpr:g}, so its true rate may be far from that."


def finish_search(
    command: str,
    session: Session,
    events: Events,
    model: Model,
    data: list[Sample],
    drawn: Mapping[str, Table],
    remarks: Sequence[str] = (),
) -> Result:
    config, blind = session.config, model.spectrum.blind
    samples = data + events.with_role("control") + events.with_role("signal")
    tally = Tally(model, samples, config.working_points)
    features, columns = FeatureViews(samples, config), ColumnWriter(session.output)
    views = ScoreViews(tally, features)
    for chunk in score(model, samples, session.work):
        tally.fill(chunk)
        views.fill(chunk)
        features.fill(chunk.sample, chunk.tables["nominal"])
        columns.write(chunk.sample, chunk.tables["nominal"])

    findings = infer(tally, config.working_points)
    notes = [*remarks, *_reading_notes(events), *_counting_notes(command, session.config, tally)]
    if findings.z_global is not None:
        notes += save_statistical_models(session.output, tally, config.working_points)
    result = replace(
        _result(command, session, events, features),
        **vars(findings),
        verdict=verdict(findings, blind, injected=any(len(table["weight"]) for table in drawn.values())),
        validation_cut=model.spectrum.validation_cut,
        blind=blind,
        injected=_injections(drawn, model),
        notes=notes,
        seed=model.variables.dice.seed,
    )
    rates = tally.regions.axes["fpr"].edges[1:-1].tolist() if tally.has("data") else []
    material = Material(
        result,
        features.histograms | views.finished() | {"regions": tally.regions},
        scan=[working_point(tally, fpr, validation=blind) for fpr in rates],
        flow_losses=[(member.training_loss, member.held_out_loss) for member in model.flow.members],
        tree_losses=[
            trees.losses for fold in model.classifier.forests for trees in fold.forest.members if trees.losses
        ],
    )
    save(session.output, material, session.work)
    return result
