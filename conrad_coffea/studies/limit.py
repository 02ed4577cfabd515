"""Upper limits on one signal's yield in the tail, and on its cross section."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Table, concatenate, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.filesets import find_signal
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.limits import Limit
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed
from conrad_coffea.studies.comparison import tail_rows
from conrad_coffea.studies.context import StudyContext, choose_signal, open_study
from conrad_coffea.studies.exclusion import Experiment, Point, exclude

__all__ = ["LimitStudy", "limit", "signal_tables"]

USUAL_FPR = 0.01


@dataclass(frozen=True)
class LimitStudy:
    signal: str
    seed: int
    fpr: float
    tail_yield: Limit
    cross_section: Limit | None
    """In pb, where the dataset has a cross section and the config a luminosity."""
    counting: Counting
    points: list[Point]

    def summary(self) -> str:
        lines = [f"95% CLs limits on {self.signal}, at FPR {self.fpr:g}, from {len(self.points)} injections."]
        for title, found in (("Events in the tail", self.tail_yield), ("Cross section in pb", self.cross_section)):
            if found:
                lowest, low, median, high, highest = (f"{value:.4g}" for value in found.expected)
                lines.append(
                    f"{title}: observed {found.observed:.4g}, expected {median} "
                    f"(68%: {low} to {high}; 95%: {lowest} to {highest})."
                )
        if self.cross_section is None:
            lines.append("A limit on the cross section needs the dataset's cross section and the config's luminosity.")
        if self.tail_yield.observed > self.points[-1].injected:
            lines.append("The observed limit lies above every injection. Larger injections may tighten it.")
        return "\n".join(lines)


def signal_tables(context: StudyContext, name: str) -> dict[str, Table]:
    """A signal's events by variation, in an order that does not depend on the chunks."""
    sample = context.signal(name)
    if not sample.rows:
        raise InputError(f"{context.setup.source}: no events of {name} are left after the cuts. Loosen the selection.")
    columns = (*context.setup.variables.event_hash.columns, "event_id", "weight")
    chunks = [sample.load(chunk) for chunk in sample.chunks]
    joined = {
        variation: concatenate(
            [{key: chunk[variation][key] for key in columns} for chunk in chunks if variation in chunk]
        )
        for variation in ("nominal", *sample.variations)
    }
    return {variation: take(table, table["event_id"].argsort()) for variation, table in joined.items()}


def _scaled(found: Limit, factor: float) -> Limit:
    lowest, low, median, high, highest = (factor * value for value in found.expected)
    return Limit(factor * found.observed, (lowest, low, median, high, highest))


def _plots(config: Config, study: LimitStudy) -> dict[str, dict[str, bytes]]:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_limit import limit_figure  # Matplotlib is slow to import.

    scan = {point.injected: point.excluded for point in study.points}
    return {f"limit_{study.signal}": limit_figure(config, study.signal, scan, study.tail_yield, study.cross_section)}


def limit(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: str | Path | None = None,
    seed: int = 1,
    fpr: float | None = None,
    injections: Sequence[int] | None = None,
    execution: Execution | None = None,
) -> LimitStudy:
    """Observed and expected 95% CLs limits, written to `limit_SIGNAL.json` and `plots/`.

    The trees are retrained at each of `injections` (signal events in the tail), and the limit is the least of
    max(injected, excluded). Choose `fpr` before looking at the data; it defaults to the working point nearest 1%.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    name, settings = choose_signal(analysis, signal), analysis.config
    check_seed(seed)
    for count in () if injections is None else injections:
        analysis.check_injection({name: count})
    if fpr is None:
        fpr = min(settings.working_points, key=lambda point: abs(math.log(point / USUAL_FPR)))
    if not 0 < fpr < 1:
        raise InputError(f"{fpr:g} cannot be a false-positive rate. Give a fraction between 0 and 1, such as 0.01.")
    with open_study(analysis, output, f"limit_{name}.json", execution) as context:
        if (rows := sum(sample.rows for sample in context.setup.data)) > settings.max_events:
            raise InputError(
                f"{context.setup.source}: a limit must count all {rows:,} data events, but max_events is "
                f"{settings.max_events:,}. Raise it."
            )
        tables = signal_tables(context, name)
        experiment = Experiment(context.snapshot(), context.flow(seed), seed, fpr, name, tables)
        found = exclude(experiment, context.session.work, injections)
        cross_section, nominal = None, find_signal(analysis.fileset, name).cross_section
        if nominal and settings.luminosity:
            expected = float(tail_rows(experiment.snapshot, tables["nominal"])["weight"].sum())
            cross_section = _scaled(found.tail_yield, nominal / expected)
        study = LimitStudy(name, seed, fpr, found.tail_yield, cross_section, found.counting, found.points)
        context.save(study, _plots(settings, study))
        return study
