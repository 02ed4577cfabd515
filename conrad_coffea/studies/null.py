"""Background-only pseudo-experiments: is `p_global` uniform?"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.special import bdtrc, ndtr

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, above, concatenate, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.requirements import FEWEST
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.method.global_test import global_scan
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed
from conrad_coffea.steps.test import channel_of
from conrad_coffea.steps.train import cuts_of
from conrad_coffea.studies.context import Plots, StudyContext, open_study
from conrad_coffea.studies.mismodelling import mismodelled
from conrad_coffea.studies.snapshot import Snapshot, drawn_weights, unweighted

__all__ = ["NullStudy", "study_null"]

LEVELS = (0.1, 0.01, 0.001)
Source = Literal["control", "data"]


@dataclass(frozen=True)
class Rate:
    """How many pseudo-experiments reached a p-value, and the chance of at least as many if it is uniform."""

    level: float
    observed: int
    expected: float
    chance: float

    @classmethod
    def of(cls, p_values: Array, level: float) -> "Rate":
        toys = len(p_values)
        observed = int(np.sum(p_values <= level))
        chance = float(bdtrc(observed - 1, toys, level)) if observed else 1.0
        return cls(level=level, observed=observed, expected=level * toys, chance=chance)


@dataclass(frozen=True)
class NullStudy:
    source: Source
    events: int
    seed: int
    z: list[float]
    new_flow: list[bool]
    """All false, as `z_global` takes no flow."""
    rates: list[Rate]
    mean: float
    width: float

    def summary(self) -> str:
        head = (
            f"{len(self.z)} pseudo-experiments of {self.events:,} events: "
            f"z_global has mean {self.mean:.2f} and width {self.width:.2f}."
        )
        rows = [
            f"p ≤ {rate.level:g}: {rate.observed} seen, {rate.expected:.3g} expected (tail chance {rate.chance:.2g})"
            for rate in self.rates
        ]
        return "\n".join([head, *rows])


@dataclass(frozen=True, kw_only=True)
class _Toys:
    """What all pseudo-experiments share."""

    pool: Snapshot
    source: Source
    events: int
    seed: int


def _toy(toys: _Toys, index: int) -> float:
    """The `z_global` of one pseudo-experiment. Its control groups are pooled, and it has no variations."""
    pool = toys.pool
    rng = np.random.default_rng([toys.seed, index])
    if toys.source == "control":
        toy = mismodelled(pool, toys.events, rng)
    else:
        control_rows = rng.permutation(len(pool.control["weight"]))[: toys.events]
        toy = replace(pool, data=unweighted(pool.data, toys.events, rng), control=take(pool.control, control_rows))
    return global_scan([channel_of(toy.setup(toys.seed))]).z


def _plan_toys(context: StudyContext, source: Source, wanted_events: int, seed: int) -> _Toys:
    """With fewer events than are wanted if the samples cannot fill them."""
    pool = context.snapshot()
    parent = pool.data if source == "data" else pool.control
    weights = drawn_weights(parent)
    drawable_events = int(weights.sum() / weights.max())
    if source == "control":
        # Half of the control stays the control. The data are not used, and need not travel.
        drawable_events //= 2
        pool = replace(pool, data=take(pool.data, slice(0)))
    events = min(wanted_events, len(pool.control["weight"]) // 2, drawable_events)

    tail_events = events * weights[pool.in_tail(parent)].sum() / weights.sum()
    if tail_events < FEWEST / 2:
        raise InputError(
            f"{context.events.source}: pseudo-experiments of {events:,} unweighted events have too few in the "
            "tail. Ask for more events, or add files."
        )
    return _Toys(pool=pool, source=source, events=events, seed=seed)


def _sideband_of(sample: Sample, config: Config) -> Sample:
    table = concatenate(list(tables([sample])))
    sideband = take(table, ~above(table[config.tail_variable], config.tail_cut))
    return replace(Sample.in_memory(sample.name, sample.role, sideband), uncertainty=sample.uncertainty)


def _within_sideband(context: StudyContext) -> StudyContext:
    """The same study with the validation region as its tail."""
    setup = context.setup
    data_m = context.table(setup.data)[setup.variables.tail].astype(float)
    validation_cut = cuts_of(setup, data_m).validation_cut
    sideband_setup = replace(
        setup,
        config=setup.config.model_copy(update={"tail_cut": validation_cut, "validation_cut": None}),
        control=[_sideband_of(sample, setup.config) for sample in setup.control if sample.rows],
        backgrounds=[_sideband_of(sample, setup.config) for sample in setup.backgrounds if sample.rows],
        blind=False,
    )
    return replace(context, setups=[sideband_setup])


def _plots(config: Config, p_values: Array) -> Plots:
    if not config.plots.draw:
        return {}
    from conrad_coffea.report.study_null import draw  # Matplotlib is slow to import.

    return {"null": draw(p_values, config)}


def study_null(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: ProcessorSource = None,
    seed: int = 1,
    toys: int = 200,
    flow_every: int = 10,
    events: int = 60_000,
    source: Source = "control",
    blind: bool = False,
    execution: Execution | None = None,
) -> NullStudy:
    """Draw `events` events as data and as many as control, `toys` times, and search each draw.

    With `source="control"` the pseudo-data are other control and simulated events, with drawn rates and drifts, so
    there is no signal whatever the data hold. `"data"` draws them from the data as they are. `blind` never reads the
    data's tail; `"data"` then searches the validation region. `flow_every` has no effect.
    """
    check_seed(seed)
    if min(toys, flow_every) < 1 or events < 2000 or source not in ("control", "data"):
        raise InputError(
            "A null study needs toys and flow_every of 1 or more, 2000 events, and the source control or data."
        )
    analysis = Analysis.load(datasets, config, preset, processor)
    with open_study(analysis, output, "null.json", execution, blind) as context:
        searched = _within_sideband(context) if blind and source == "data" else context
        plan = _plan_toys(searched, source, events, seed)
        z = np.array(list(context.session.work.map(_toy, plan, range(toys), "Pseudo-experiments")))
        p_values = ndtr(-z)
        study = NullStudy(
            source=source,
            events=plan.events,
            seed=seed,
            z=z.tolist(),
            new_flow=[False] * toys,
            rates=[Rate.of(p_values, level) for level in LEVELS],
            mean=float(z.mean()),
            width=float(z.std()),
        )
        context.save(study, _plots(searched.setup.config, p_values))
        return study
