"""Background-only pseudo-experiments: is `p_global` uniform?"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.special import bdtrc, ndtr

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.core.arrays import above, concatenate, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.inputs.requirements import FEWEST
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.method.global_test import global_scan
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, check_seed
from conrad_coffea.steps.test import channel_of
from conrad_coffea.steps.train import cuts_of
from conrad_coffea.studies.context import Snapshot, StudyContext, drawn_weights, open_study, unweighted
from conrad_coffea.studies.mismodelling import mismodelled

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


def _toy(shared: tuple[Snapshot, Source, int, int], index: int) -> float:
    """The `z_global` that `conrad run` would give for one pseudo-experiment."""
    pool, source, events, seed = shared
    rng = np.random.default_rng([seed, index])
    if source == "control":
        toy = mismodelled(pool, events, rng)
    else:
        control = take(pool.control, rng.permutation(len(pool.control["weight"]))[:events])
        toy = replace(pool, data=unweighted(pool.data, events, rng), control=control)
    return global_scan([channel_of(toy.setup(seed))]).z


def _below_the_cut(context: StudyContext) -> StudyContext:
    """The same study with the validation region as its tail."""
    setup = context.setup
    cut = cuts_of(setup, context.table(setup.data)[setup.variables.tail].astype(float)).validation_cut

    def below(sample: Sample) -> Sample:
        table = concatenate(list(tables([sample])))
        table = take(table, ~above(table[setup.variables.tail], setup.config.tail_cut))
        return replace(Sample.in_memory(sample.name, sample.role, table), uncertainty=sample.uncertainty)

    config = setup.config.model_copy(update={"tail_cut": cut, "validation_cut": None})
    control, backgrounds = (
        [below(one) for one in samples if one.rows] for samples in (setup.control, setup.backgrounds)
    )
    return replace(
        context, setups=[replace(setup, config=config, control=control, backgrounds=backgrounds, blind=False)]
    )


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
    with open_study(Analysis.load(datasets, config, preset, processor), output, "null.json", execution, blind) as whole:
        context = _below_the_cut(whole) if blind and source == "data" else whole
        pool = context.snapshot()
        if source == "control":
            pool = replace(pool, data=take(pool.data, slice(0)))
        parent = pool.data if source == "data" else pool.control
        weights = drawn_weights(parent)
        drawable = int(weights.sum() / weights.max()) // (1 if source == "data" else 2)
        events = min(events, len(pool.control["weight"]) // 2, drawable)
        in_tail = weights[above(parent[pool.variables.tail], pool.config.tail_cut)]
        if events * in_tail.sum() / weights.sum() < FEWEST / 2:
            raise InputError(
                f"{context.events.source}: pseudo-experiments of {events:,} unweighted events have too few in the "
                "tail. Ask for more events, or add files."
            )
        z = np.array(
            list(context.session.work.map(_toy, (pool, source, events, seed), range(toys), "Pseudo-experiments"))
        )
        seen = {level: int(np.sum(ndtr(-z) <= level)) for level in LEVELS}
        rates = [
            Rate(level, n, level * toys, float(bdtrc(n - 1, toys, level)) if n else 1.0) for level, n in seen.items()
        ]
        study = NullStudy(source, events, seed, z.tolist(), [False] * toys, rates, float(z.mean()), float(z.std()))
        plots = {}
        if context.setup.config.plots.draw:
            from conrad_coffea.report.study_null import draw

            plots["null"] = draw(ndtr(-z), context.setup.config)
        whole.save(study, plots)
        return study
