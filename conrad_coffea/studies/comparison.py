"""The paper's comparisons: two templates and two recipes, on the same data and the same signal.

A template is the sample that stands for the background: the real "control", or an "ideal" one of the data's own kind.
A recipe is a set of classifier settings: those of the "paper", or our "default".
"""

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
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.fileset.loading import find_signal
from conrad_coffea.inputs.fileset.metadata import declared_group
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.steps.prepare import prepare
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed, defaults_of
from conrad_coffea.steps.train import train_flows
from conrad_coffea.studies.context import StudyContext, open_study
from conrad_coffea.studies.snapshot import Snapshot
from conrad_coffea.studies.trials import SplitSignal, Trial, Yields, run_trial, split_signal

__all__ = [
    "BENCHMARK_SIGNIFICANCE",
    "TEMPLATES",
    "Comparison",
    "Conditions",
    "Sources",
    "Spread",
    "open_comparison",
    "over_seeds",
    "show",
]

BENCHMARK_SIGNIFICANCE = 3.1
"""The paper's S/√B in the whole tail."""
TEMPLATES = ("control", "ideal")
SET_ASIDE_EVERY = 3
"""Without a fileset for it, one in so many data events makes the ideal template."""


@dataclass(frozen=True)
class Spread:
    """A curve's median and central 68% over seeds. A point is NaN unless every seed has it."""

    median: list[float]
    low: list[float]
    high: list[float]
    by_seed: list[list[float]]


def over_seeds(curves: Sequence[Sequence[float] | Array] | Array) -> Spread:
    """`curves` is by (seed, point)."""
    values = np.array(curves, dtype=float)
    median, low, high = np.quantile(values, [0.5, 0.16, 0.84], axis=0).tolist()
    return Spread(median=median, low=low, high=high, by_seed=values.tolist())


def show(value: float | None, digits: int = 1) -> str:
    return f"{value:.{digits}f}" if value is not None and math.isfinite(value) else "–"


@dataclass(frozen=True)
class Conditions:
    """What a study's numbers were measured on."""

    signal: str
    seeds: list[int]
    tail_background: int
    ideal_template: str
    """Words for where its events come from."""
    recipes: dict[str, ClassifierSettings]

    def describe(self) -> str:
        return (
            f"{self.signal} on {self.tail_background:,} background events in the tail; medians over "
            f"{len(self.seeds)} seeds.\nIdealised template: {self.ideal_template}."
        )


@dataclass(frozen=True, kw_only=True)
class Comparison:
    context: StudyContext
    conditions: Conditions
    snapshots: dict[str, Snapshot]
    """By template."""
    signal: Table
    _flows: dict[tuple[str, int], Flow] = field(default_factory=dict)
    """Those that have been trained, by template and seed."""

    def events_for(self, significance: float) -> int:
        """The signal events in the tail that make this S/√B."""
        return round(significance * math.sqrt(self.conditions.tail_background))

    def benchmark(self, inject: int | None) -> int:
        """The signal events to inject: those that were asked for, or else as many as the paper has."""
        if inject == 0:
            raise InputError("This study needs signal in the data. Inject at least one event.")
        return self.events_for(BENCHMARK_SIGNIFICANCE) if inject is None else inject

    def split_signal(self, seed: int, count: int) -> SplitSignal:
        return split_signal(self.context.setup.reseeded(seed), self.conditions.signal, self.signal, count)

    def _flow(self, template: str, seed: int) -> Flow:
        """The control's flow is that of `conrad run`, so it is reused if the output folder has it."""
        if (template, seed) not in self._flows:
            if template == "control":
                setup = self.context.setup.reseeded(seed)
            else:
                setup = replace(self.snapshots["ideal"].setup(seed), source=self.context.setup.source)
            (flow,) = train_flows([setup], self.context.session.work)
            self._flows[template, seed] = flow
        return self._flows[template, seed]

    def trials(self, template: str, recipe: str, counts: Sequence[int]) -> list[list[Yields]]:
        """By injected count, then by seed."""
        seeds = self.conditions.seeds
        # Drawing comes first, so that too large a count is refused before any training.
        draws = [(seed, self.split_signal(seed, count) if count else None) for count in counts for seed in seeds]
        trials = [
            Trial(
                seed=seed,
                flow=self._flow(template, seed),
                classifier=self.conditions.recipes[recipe],
                signal=signal,
                fits_background=recipe == "default",
            )
            for seed, signal in draws
        ]
        work = self.context.session.work
        yields = list(work.map(run_trial, self.snapshots[template], trials, f"{recipe}, {template}"))
        return [yields[start : start + len(seeds)] for start in range(0, len(yields), len(seeds))]


class Sources(NamedTuple):
    """The arguments of a study that say what to read."""

    datasets: FilesetSource
    ideal: FilesetSource | None
    config: ConfigSource
    preset: str | None
    processor: ProcessorSource


def _choose_signal(analysis: Analysis, name: str | None) -> str:
    """The named signal dataset, or else the first."""
    if name is not None:
        signal = find_signal(analysis.fileset, name)
        parts = [other.name for other in analysis.fileset.with_role("signal") if declared_group(other.metadata) == name]
        if signal.name != name and len(parts) > 1:
            raise InputError(
                f'{analysis.fileset.source}: the signal "{name}" has the datasets {", ".join(parts)}, and a study '
                "takes only one. Name one of them with --signal."
            )
        return signal.name
    if signals := analysis.fileset.with_role("signal"):
        return signals[0].name
    raise InputError(f'{analysis.fileset.source} has no signal dataset. Add one with "metadata": {{"role": "signal"}}.')


def _check_seeds(seeds: Sequence[int]) -> None:
    if not len(seeds) or len(set(seeds)) < len(seeds):
        raise InputError(f"The seeds {list(seeds)} are empty or repeat. Give at least one, and each once.")
    for seed in seeds:
        check_seed(seed)


def _recipes(config: ConfigSource, analysis: Analysis) -> dict[str, ClassifierSettings]:
    """Classifier settings that the config spells out reach both recipes. The user's preset chooses only the flow."""
    defaults = defaults_of(analysis.processor)
    return {
        "paper": load_config(config, preset="paper", defaults=defaults, cuts=False).classifier,
        "default": load_config(config, defaults=defaults, cuts=False).classifier,
    }


def _read_ideal_control(context: StudyContext, ideal: Analysis) -> tuple[StudyContext, Table]:
    """The context with the files of that control among its inputs, and the control's events."""
    controls = replace(ideal.fileset, datasets=tuple(ideal.fileset.with_role("control")))
    session = replace(context.session, analysis=replace(ideal, fileset=controls))
    ideal_events = session.read()

    # It must pass the checks of any control, such as that it shares no events with the data.
    with_data = replace(
        ideal_events,
        samples=(*context.events.with_role("data"), *ideal_events.samples),
        summaries=context.events.summaries | ideal_events.summaries,
    )
    prepare(with_data, context.setup.config, seed=1)

    events = replace(
        context.events,
        inputs=context.events.inputs + ideal_events.inputs,
        skipped=context.events.skipped + ideal_events.skipped,
    )
    return replace(context, events=events), context.table(list(ideal_events.samples))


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
    """Check the arguments, and read the events. `counts` are the injections that the user has asked for."""
    datasets, ideal, config, preset, processor = sources
    analysis = Analysis.load(datasets, config, preset, processor)
    signal_name = _choose_signal(analysis, signal)
    _check_seeds(seeds)
    for count in counts:
        analysis.check_injection({signal_name: count or 0})
    ideal_analysis = None if ideal is None else Analysis.load(ideal, config, preset, processor, needs=("control",))
    recipes = _recipes(config, analysis)

    with open_study(analysis, output, f"{study}_{signal_name}.json", execution) as context:
        # Each trial brings its own classifier settings, so the config's must not make it start again.
        snapshot = context.snapshot().with_settings(classifier=ClassifierSettings())
        if ideal_analysis:
            context, ideal_control = _read_ideal_control(context, ideal_analysis)
            ideal_origin = f"the control of {ideal_analysis.fileset.source}"
        else:
            is_set_aside = np.arange(len(snapshot.data["weight"])) % SET_ASIDE_EVERY == 0
            ideal_control = take(snapshot.data, is_set_aside)
            snapshot = replace(snapshot, data=take(snapshot.data, ~is_set_aside))
            ideal_origin = f"one in {SET_ASIDE_EVERY} data events, set aside and searched with neither template"

        signal_sample = context.signal(signal_name)
        if not signal_sample.rows:
            raise InputError(
                f"{context.setup.source}: no events of {signal_name} are left after the cuts. Loosen the selection."
            )
        conditions = Conditions(
            signal=signal_name,
            seeds=[int(seed) for seed in seeds],
            tail_background=int(snapshot.in_tail(snapshot.data).sum()),
            ideal_template=ideal_origin,
            recipes=recipes,
        )
        yield Comparison(
            context=context,
            conditions=conditions,
            snapshots={"control": snapshot, "ideal": replace(snapshot, control=ideal_control, backgrounds=[])},
            signal=context.table([signal_sample]),
        )
