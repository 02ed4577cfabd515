"""Test: pool data, control and simulation, and run the global test on them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, fingerprint, mix, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.inputs.splitting import by_group
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import is_held_out
from conrad_coffea.significance.background.extrapolation import extrapolate
from conrad_coffea.significance.background.reference import Reference, prepare_reference
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED, Pooled, Variation
from conrad_coffea.significance.global_test import global_test
from conrad_coffea.significance.outcome import Outcome
from conrad_coffea.significance.slicing import Cuts
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.train import cuts_of, sample_data

__all__ = ["extrapolated", "fitting", "measure_reference", "pool", "pool_events", "pool_for", "pool_signal", "run_test"]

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


def _prepare(cut: float, item: tuple[Flow, tuple[str, ...], Points, list[tuple[str, float, Points]]]) -> Reference:
    return prepare_reference(*item[:3], cut, item[3])


def measure_references(setups: Sequence[Setup], flows: Sequence[Flow], work: Work) -> list[Reference]:
    """One for each channel, side by side."""

    def simulated(setup: Setup) -> Iterator[tuple[str, float, Points]]:
        for _, (sample,) in _sources(setup)[SIMULATED:]:
            uncertainty = setup.config.background.rate if sample.uncertainty is None else sample.uncertainty
            yield sample.name, uncertainty, _some(setup.variables, [sample])

    items = [
        (flow, setup.variables.features, _some(setup.variables, setup.control), list(simulated(setup)))
        for setup, flow in zip(setups, flows, strict=True)
    ]
    return list(work.map(_prepare, setups[0].config.tail_cut, items, "Measuring drifts"))


def measure_reference(setup: Setup, flow: Flow, work: Work) -> Reference:
    return measure_references([setup], [flow], work)[0]


def _place(shared: tuple[Variables, Reference, float], item: tuple[Table, int, int]) -> Pooled:
    (variables, reference, flow_fraction), (table, source, group) = shared, item
    points = variables.points(table)
    placed = reference.place(replace(points, keys=_keys(variables, table)), reference.flow(points).x, source)
    trained = ~is_held_out(points.keys, flow_fraction) & (source == CONTROL)
    return replace(placed, ids=_ids(variables, table), trained=trained, group=placed.group + np.int8(group))


def pool_signal(setup: Setup, reference: Reference, parts: Sequence[Sample]) -> tuple[Pooled, tuple[Variation, ...]]:
    """Of the datasets of one signal in a channel. One that lacks a variation enters it as it is."""

    def pooled(variation: str) -> Pooled:
        loaded = (one.load(chunk) for one in parts for chunk in one.chunks)
        chunks = [own.get(variation, own["nominal"]) for own in loaded] or [take(next(tables(setup.control)), slice(0))]
        return Pooled.join([_place((setup.variables, reference, 0.0), (one, DATA, 0)) for one in chunks])

    names = sorted({name for one in parts for name in one.variations})
    return pooled("nominal"), tuple(Variation(*nuisance_of(name), pooled(name)) for name in names)


def _kept_shares(setup: Setup) -> list[float]:
    """Of each source's sideband. Beyond a few times the tail, more events there add memory and hardly any precision."""
    shares = []
    for _, samples in _sources(setup):
        tail = sum(int(above(table[setup.variables.tail], setup.config.tail_cut).sum()) for table in tables(samples))
        room = max(setup.config.max_events, SIDEBAND_A_TAIL_EVENT * tail)
        shares.append(min(room / max(sum(sample.rows for sample in samples) - tail, 1), 1.0))
    return shares


def _pooled(setup: Setup, reference: Reference, cuts: Cuts, work: Work, flow_fraction: float | None = None) -> Channel:
    """`flow_fraction` is the share of the control that the flow trained on, if that was in another run."""
    shared = setup.variables, reference, flow_fraction or setup.flow_fraction
    variables, shares, groups = setup.variables, _kept_shares(setup), tuple(by_group(setup.control))

    def thinned(table: Table, source: int) -> Table:
        sideband = ~above(table[variables.tail], cuts.tail_cut)
        weights = table["weight"] * np.where(sideband, shares[DATA] / shares[source], 1.0)
        return take(table | {"weight": weights}, ~sideband | (mix(_ids(variables, table)) / 2.0**64 <= shares[source]))

    def items(variation: str) -> Iterator[tuple[Table, int, int]]:
        for source, samples in _sources(setup):
            if variation == "nominal" or any(variation in sample.variations for sample in samples):
                for sample in samples:
                    group = groups.index(sample.group) if source == CONTROL else 0
                    for loaded in map(sample.load, sample.chunks):
                        table = _needed(variables, loaded.get(variation, loaded["nominal"]))
                        yield thinned(table, source), source, group

    def pooled(variation: str) -> Pooled:
        placed = work.map(_place, shared, items(variation), "Pooling events", keep=False)
        return Pooled.join(list(placed))

    names = sorted({name for sample in setup.control + setup.backgrounds for name in sample.variations})
    variations = tuple(Variation(*nuisance_of(name), pooled(name)) for name in names)
    inputs = setup.config.background, reference, cuts, variables.tail, pooled("nominal"), variations, None
    return Channel(*inputs, setup.channel, groups, shares[DATA])


def extrapolated(channel: Channel) -> Channel:
    """With its control's sideband carried into the tail, unless it is blind. That takes no workers."""
    if channel.cuts.blind:
        return channel
    return replace(channel, extrapolation=extrapolate(channel.reference, channel.events, channel.cuts.tail_cut))


def pool_events(
    setup: Setup, reference: Reference, cuts: Cuts, work: Work, flow_fraction: float | None = None
) -> Channel:
    return extrapolated(_pooled(setup, reference, cuts, work, flow_fraction))


@contextmanager
def fitting(source: str) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{source}: the background model cannot be fitted to the data. Compare the data with the control and "
            "the simulation in the plots of conrad skim, and check their selections and weights."
        ) from error


def pool(setups: Sequence[Setup], flows: Sequence[Flow], work: Work) -> list[Channel]:
    """They have yet to be `extrapolated`."""
    return [
        _pooled(setup, reference, cuts_of(setup, sample_data(setup).m), work)
        for setup, reference in zip(setups, measure_references(setups, flows, work), strict=True)
    ]


def pool_for(models: Sequence[TrainedSearch], setups: Sequence[Setup], work: Work) -> list[Channel]:
    """The channels that have data and a control. The test takes nothing that was trained on data, so any will do."""
    return [
        pool_events(setup, measure_reference(setup, model.flow, work), model.cuts, work, model.flow_fraction)
        for model, setup in zip(models, setups, strict=True)
        if setup.data and setup.control
    ]


def run_test(source: str, channels: Sequence[Channel]) -> Outcome:
    with fitting(source):
        return global_test(channels) if channels else Outcome([])
