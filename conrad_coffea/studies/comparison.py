"""The paper's comparisons: two templates and two recipes, on the same data and the same signal."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.loading import load_config
from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Table, above, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.steps.prepare import prepare
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed, defaults_of
from conrad_coffea.steps.train import train_flows
from conrad_coffea.studies.context import Snapshot, StudyContext, choose_signal, open_study
from conrad_coffea.studies.trials import SplitSignal, Trial, Yields, mix_in, run_trial

__all__ = ["BENCHMARK_SIGNIFICANCE", "TEMPLATES", "Comparison", "Conditions", "Sources", "open_comparison", "tail_rows"]

BENCHMARK_SIGNIFICANCE = 3.1
"""The paper's S/√B in the whole tail."""
TEMPLATES = ("control", "ideal")
SET_ASIDE_EVERY = 3


def tail_rows(snapshot: Snapshot, table: Table) -> Table:
    return take(table, above(table[snapshot.variables.tail], snapshot.config.tail_cut))


@dataclass(frozen=True)
class Conditions:
    """What a study's numbers were measured on."""

    signal: str
    seeds: list[int]
    tail_background: int
    ideal_template: str
    recipes: dict[str, ClassifierSettings]

    def describe(self) -> str:
        return (
            f"{self.signal} on {self.tail_background:,} background events in the tail; medians over "
            f"{len(self.seeds)} seeds.\nIdealised template: {self.ideal_template}."
        )


@dataclass(frozen=True)
class Comparison:
    context: StudyContext
    conditions: Conditions
    snapshots: dict[str, Snapshot]
    """By template."""
    signal: Table
    _flows: dict[tuple[str, int], Flow] = field(default_factory=dict)

    def count(self, significance: float) -> int:
        """The signal events in the tail that make this S/√B."""
        return round(significance * math.sqrt(self.conditions.tail_background))

    def benchmark(self, inject: int | None) -> int:
        if inject == 0:
            raise InputError("This study needs signal in the data. Inject at least one event.")
        return self.count(BENCHMARK_SIGNIFICANCE) if inject is None else inject

    def mixture(self, seed: int, count: int) -> SplitSignal:
        return mix_in(self.context.setup.reseeded(seed), self.conditions.signal, self.signal, count)

    def flow(self, template: str, seed: int) -> Flow:
        if (template, seed) not in self._flows:
            ideal = replace(self.snapshots["ideal"].setup(seed), source=self.context.setup.source)
            flow = (
                self.context.flow(seed) if template == "control" else train_flows([ideal], self.context.session.work)[0]
            )
            self._flows[template, seed] = flow
        return self._flows[template, seed]

    def trials(self, template: str, recipe: str, counts: Sequence[int]) -> list[list[Yields]]:
        """By injected count, then by seed."""
        seeds, settings = self.conditions.seeds, self.conditions.recipes[recipe]
        # Drawing comes first, so that too large a count is refused before any training.
        mixtures = [(seed, self.mixture(seed, count) if count else None) for count in counts for seed in seeds]
        items = [
            Trial(seed, self.flow(template, seed), settings, mixture, complete=recipe == "default")
            for seed, mixture in mixtures
        ]
        found = list(self.context.session.work.map(run_trial, self.snapshots[template], items, f"{recipe}, {template}"))
        return [found[start : start + len(seeds)] for start in range(0, len(found), len(seeds))]


def _with_ideal_control(context: StudyContext, ideal: Analysis) -> tuple[StudyContext, Table]:
    fileset = replace(ideal.fileset, datasets=tuple(ideal.fileset.with_role("control")))
    events = replace(context.session, analysis=replace(ideal, fileset=fileset)).read()
    # The other control must pass the checks that a run makes of its own.
    data = context.events.with_role("data")
    summaries = context.events.summaries | events.summaries
    prepare(replace(events, samples=(*data, *events.samples), summaries=summaries), context.setup.config, seed=1)
    both = replace(
        context.events,
        inputs=context.events.inputs + events.inputs,
        skipped=context.events.skipped + events.skipped,
    )
    return replace(context, events=both), context.table(list(events.samples))


class Sources(NamedTuple):
    datasets: FilesetSource
    ideal: FilesetSource | None
    config: ConfigSource
    preset: str | None
    processor: ProcessorSource


@contextmanager
def open_comparison(
    study: str,
    sources: Sources,
    output: str | Path,
    signal: str | None,
    seeds: Sequence[int],
    counts: Sequence[int | None],
    execution: Execution | None,
) -> Iterator[Comparison]:
    """The preset chooses the flow alone. Classifier settings that the config spells out reach both recipes."""
    datasets, ideal, config, preset, processor = sources
    analysis = Analysis.load(datasets, config, preset, processor)
    name = choose_signal(analysis, signal)
    if not len(seeds) or len(set(seeds)) < len(seeds):
        raise InputError(f"The seeds {list(seeds)} are empty or repeat. Give at least one, and each once.")
    for seed in seeds:
        check_seed(seed)
    for count in counts:
        analysis.check_injection({name: count or 0})
    other = None if ideal is None else Analysis.load(ideal, config, preset, processor, needs=("control",))
    recipes = {
        recipe: load_config(config, preset=base, defaults=defaults_of(analysis.processor), cuts=False).classifier
        for recipe, base in (("paper", "paper"), ("default", None))
    }
    with open_study(analysis, output, f"{study}_{name}.json", execution) as context:
        snapshot = context.snapshot()
        snapshot = replace(snapshot, config=snapshot.config.model_copy(update={"classifier": ClassifierSettings()}))
        if other:
            context, template = _with_ideal_control(context, other)
            origin = f"the control of {other.fileset.source}"
        else:
            aside = np.arange(len(snapshot.data["weight"])) % SET_ASIDE_EVERY == 0
            snapshot, template = replace(snapshot, data=take(snapshot.data, ~aside)), take(snapshot.data, aside)
            origin = f"one in {SET_ASIDE_EVERY} data events, set aside and searched with neither template"
        background = len(tail_rows(snapshot, snapshot.data)["weight"])
        if not context.signal(name).rows:
            raise InputError(
                f"{context.setup.source}: no events of {name} are left after the cuts. Loosen the selection."
            )
        yield Comparison(
            context,
            Conditions(name, [int(seed) for seed in seeds], background, origin, recipes),
            {"control": snapshot, "ideal": replace(snapshot, control=template, backgrounds=[])},
            context.table([context.signal(name)]),
        )
