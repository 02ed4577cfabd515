"""Test: pool data, control and simulation, and run the global test on them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, fingerprint, mix, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.models.points import Points
from conrad_coffea.models.randomness import is_held_out
from conrad_coffea.significance.background.extrapolation import extrapolate
from conrad_coffea.significance.background.reference import Reference, prepare_reference
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED, Pooled, Variation
from conrad_coffea.significance.global_test import GlobalTest, Outcome
from conrad_coffea.significance.slicing import Cuts
from conrad_coffea.steps.prepare import Setup

__all__ = ["fitted", "measure_reference", "pool_events", "pool_signal", "prepare_test", "run_global_test"]

REFERENCE_EVENTS = 300_000
SIDEBAND_A_TAIL_EVENT = 2


def _keys(variables: Variables, table: Table) -> Array:
    """The same under any seed, and in any file format."""
    return fingerprint(*(table[name] for name in variables.event_hash.columns))


def _ids(variables: Variables, table: Table) -> Array:
    return mix(table["event_id"]) if "event_id" in table else _keys(variables, table)


def _needed(variables: Variables, table: Table) -> Table:
    return {name: table[name] for name in (*variables.event_hash.columns, "event_id", "weight") if name in table}


def _some(variables: Variables, samples: list[Sample]) -> Points:
    stream = (_needed(variables, table) for table in tables(samples))
    table = lowest(stream, lambda table: _keys(variables, table) / 2.0**64, REFERENCE_EVENTS)
    return replace(variables.points(table), keys=_keys(variables, table))


def _sources(setup: Setup) -> list[tuple[int, list[Sample]]]:
    """The processes go by name, so that the fileset's order changes nothing."""
    ordered = sorted(setup.backgrounds, key=lambda sample: sample.name)
    return [(DATA, setup.data), (CONTROL, setup.control), *((at, [one]) for at, one in enumerate(ordered, SIMULATED))]


def _prepare(
    shared: tuple[Flow, tuple[str, ...], Points, float], simulated: list[tuple[str, float, Points]]
) -> Reference:
    return prepare_reference(*shared, simulated)


def measure_reference(setup: Setup, flow: Flow, work: Work) -> Reference:
    variables, default = setup.variables, setup.config.background.rate
    simulated = [
        (sample.name, default if sample.uncertainty is None else sample.uncertainty, _some(variables, [sample]))
        for _, (sample,) in _sources(setup)[SIMULATED:]
    ]
    shared = (flow, variables.features, _some(variables, setup.control), setup.config.tail_cut)
    (reference,) = work.map(_prepare, shared, [simulated], "Measuring drifts")
    return reference


def _place(shared: tuple[Variables, Reference, float], item: tuple[Table, int]) -> Pooled:
    (variables, reference, flow_fraction), (table, source) = shared, item
    points = variables.points(table)
    placed = reference.place(replace(points, keys=_keys(variables, table)), reference.flow(points).x, source)
    trained = ~is_held_out(points.keys, flow_fraction) & (source == CONTROL)
    return replace(placed, ids=_ids(variables, table), trained=trained)


def pool_signal(setup: Setup, reference: Reference, signal: Sample) -> tuple[Pooled, tuple[Variation, ...]]:
    def pooled(variation: str) -> Pooled:
        chunks = (signal.load(chunk).get(variation) for chunk in signal.chunks)
        return Pooled.join([_place((setup.variables, reference, 0.0), (one, DATA)) for one in chunks if one])

    return pooled("nominal"), tuple(Variation(*nuisance_of(name), pooled(name)) for name in signal.variations)


def _kept_shares(setup: Setup) -> list[float]:
    """Of each source's sideband. Beyond a few times the tail, more events there add memory and hardly any precision."""
    shares = []
    for _, samples in _sources(setup):
        tail = sum(int(above(table[setup.variables.tail], setup.config.tail_cut).sum()) for table in tables(samples))
        room = max(setup.config.max_events, SIDEBAND_A_TAIL_EVENT * tail)
        shares.append(min(room / max(sum(sample.rows for sample in samples) - tail, 1), 1.0))
    return shares


def pool_events(
    setup: Setup, reference: Reference, cuts: Cuts, work: Work, flow_fraction: float | None = None
) -> GlobalTest:
    """`flow_fraction` is the share of the control that the flow trained on, if that was in another run."""
    shared = setup.variables, reference, flow_fraction or setup.flow_fraction
    variables, shares = setup.variables, _kept_shares(setup)

    def thinned(table: Table, source: int) -> Table:
        sideband = ~above(table[variables.tail], cuts.tail_cut)
        weights = table["weight"] * np.where(sideband, shares[DATA] / shares[source], 1.0)
        return take(table | {"weight": weights}, ~sideband | (mix(_ids(variables, table)) / 2.0**64 <= shares[source]))

    def items(variation: str) -> Iterator[tuple[Table, int]]:
        for source, samples in _sources(setup):
            if variation == "nominal" or any(variation in sample.variations for sample in samples):
                for sample in samples:
                    for loaded in map(sample.load, sample.chunks):
                        yield thinned(_needed(variables, loaded.get(variation, loaded["nominal"])), source), source

    def pooled(variation: str) -> Pooled:
        placed = work.map(_place, shared, items(variation), "Pooling events", keep=False)
        return Pooled.join(list(placed))

    names = sorted({name for sample in setup.control + setup.backgrounds for name in sample.variations})
    variations = tuple(Variation(*nuisance_of(name), pooled(name)) for name in names)
    events = pooled("nominal")
    extrapolation = None if cuts.blind else extrapolate(reference, events, cuts.tail_cut)
    return GlobalTest(setup.config.background, reference, cuts, variables.tail, events, variations, extrapolation)


def fitted(setup: Setup, test: GlobalTest) -> Outcome:
    try:
        return test.run()
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{setup.source}: the background model cannot be fitted to the data. Compare the data with the control and "
            "the simulation in the plots of conrad skim, and check their selections and weights."
        ) from error


def prepare_test(setup: Setup, flow: Flow, cuts: Cuts, work: Work, flow_fraction: float | None = None) -> GlobalTest:
    return pool_events(setup, measure_reference(setup, flow, work), cuts, work, flow_fraction)


def run_global_test(setup: Setup, model: TrainedSearch, work: Work) -> Outcome | None:
    """None without both data and a control. Nothing here was trained on the data, so they may be any events."""
    if not (setup.data and setup.control):
        return None
    return fitted(setup, prepare_test(setup, model.flow, model.cuts, work, model.flow_fraction))
