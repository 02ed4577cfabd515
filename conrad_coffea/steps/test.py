"""Test: hand each channel's data, control and simulation to the global test."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Table, fingerprint
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.execution.progress import Advance, progress_bar
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.samples import Chunk, Sample
from conrad_coffea.inputs.splitting import by_group
from conrad_coffea.method.events import Channel, Cuts, Events, InMemory, Role
from conrad_coffea.method.excess.checks import independence_check
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.global_test import global_test
from conrad_coffea.method.points import Points
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.train import cuts_of, sample_data

__all__ = ["as_events", "channel_of", "fit_in_memory", "fitting", "run_test", "signal_events", "with_independence"]

WEIGHTS_A_CHUNK = 250_000
"""Smaller chunks are joined, as the test has a cost for each."""
MOST_HELD = 30_000_000
"""Values. Where this process makes the passes itself, it keeps up to so many in memory."""
LATENT_EVENTS = 200_000


def as_events(variables: Variables, table: Table, role: Role, name: str = "") -> Events:
    """Single precision, as everywhere. M is then widened, so that comparisons with a cut are exact."""
    m = table[variables.tail].astype(np.float32).astype(float)
    x = np.array([table[feature] for feature in variables.features], np.float32).T
    return Events(m=m, x=x, weights=table["weight"].astype(float), role=role, name=name)


def _joined(variables: Variables, chunks: Sequence[Columns], role: Role, name: str) -> Events:
    """A chunk that lacks a variation enters it as it is."""

    def events_of(variation: str) -> Events:
        columns = (variables.tail, *variables.features, "weight")
        table = {column: np.concatenate([chunk[variation][column] for chunk in chunks]) for column in columns}
        return as_events(variables, table, role, name)

    nominal = events_of("nominal")
    moved = {variation for chunk in chunks for variation in chunk.moved}
    reweighted = {variation for chunk in chunks for variation in chunk.reweighted}
    variations = {}
    for variation in sorted(moved | reweighted):
        if variation in moved:
            variations[variation] = events_of(variation)
        else:
            weights = np.concatenate([chunk[variation]["weight"] for chunk in chunks], dtype=float)
            variations[variation] = replace(nominal, weights=weights)
    return replace(nominal, variations=variations)


def _load(variables: Variables, batch: Sample) -> Events:
    name = {"control": batch.group, "background": batch.name}.get(batch.role, "")
    return _joined(variables, list(map(batch.load, batch.chunks)), batch.role, name)


def _batches(sample: Sample) -> Iterator[Sample]:
    """The sample in parts of a few chunks."""
    chunks: list[Chunk] = []
    rows = 0
    for chunk in sample.chunks:
        if chunks and (rows + chunk.rows) * (1 + len(sample.variations)) > WEIGHTS_A_CHUNK:
            yield replace(sample, chunks=tuple(chunks))
            chunks = []
            rows = 0
        chunks.append(chunk)
        rows += chunk.rows
    if chunks:
        yield replace(sample, chunks=tuple(chunks))


def _pass(work: Work, advance: Advance, term: Callable[[Any], Any], chunks: Sequence[Any]) -> Any:
    total = work.total(term, chunks)
    advance()
    return total


def fit_in_memory(setups: Sequence[Setup]) -> bool:
    """Whether one process may hold all events of these channels."""
    values = sum(
        sample.rows * (2 + len(setup.variables.features) + len(sample.variations))
        for setup in setups
        for sample in setup.samples
    )
    return values <= MOST_HELD


def channel_of(
    setup: Setup, cuts: Cuts | None = None, in_memory: bool = False, advance: Advance = lambda: None
) -> Channel:
    """`cuts` are those of an earlier run. A channel `in_memory` can travel to a worker with all its events.

    `advance` is called after each pass over the events.
    """
    variables = setup.variables
    samples = [sample for sample in setup.samples if sample.rows or sample.variations]
    loaders = [partial(_load, variables, batch) for sample in samples for batch in _batches(sample)]

    work = setup.work.for_rows(sum(sample.rows for sample in samples))
    is_held = in_memory or (work.is_inline and fit_in_memory([setup]))

    default_uncertainty = setup.config.background.rate
    modelled = setup.control + setup.backgrounds
    return Channel(
        name=setup.channel,
        tail_variable=variables.tail,
        features=variables.features,
        labels=setup.config.plots.labels,
        cuts=cuts or cuts_of(setup, sample_data(setup).m),
        settings=setup.config.background,
        chunks=tuple(InMemory(load()) if is_held else load for load in loaders),
        groups=tuple(by_group(setup.control)),
        processes={
            sample.name: default_uncertainty if sample.uncertainty is None else sample.uncertainty
            for sample in sorted(setup.backgrounds, key=lambda sample: sample.name)
        },
        variations=tuple(sorted({nuisance_of(name)[0] for sample in modelled for name in sample.variations})),
        add_up=None if in_memory else partial(_pass, work, advance),
    )


def signal_events(setup: Setup, parts: Sequence[Sample]) -> Events:
    """Of the datasets of one signal in a channel, of which there may be none."""
    loaded = [sample.load(chunk) for sample in parts for chunk in sample.chunks]
    variables = setup.variables
    nothing = Columns(dict.fromkeys((variables.tail, *variables.features, "weight"), np.empty(0)))
    return _joined(variables, loaded or [nothing], "signal", "")


@contextmanager
def fitting(source: str) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{source}: the fit of the background did not converge ({error}). The events were read without fault. "
            "Try fewer features, or smaller priors under background in the config, and please report the case."
        ) from error


def run_test(
    setups: Sequence[Setup],
    cuts: Sequence[Cuts] | None = None,
    test: Callable[[Sequence[Channel]], Outcome] = global_test,
) -> Outcome:
    """On the channels that have both data and a control. Without their `cuts`, these follow from the data."""
    with progress_bar("Testing, in passes", None, setups[0].work.progress) as advance, fitting(setups[0].source):
        channels = [
            channel_of(setup, cuts[index] if cuts else None, advance=advance)
            for index, setup in enumerate(setups)
            if setup.data and setup.control
        ]
        return test(channels) if channels else Outcome(channels=[])


def with_independence(outcome: Outcome, flows: Mapping[str, Flow]) -> Outcome:
    """With the one check that needs each channel's flow."""
    channels = []
    for tested in outcome.channels:
        channel = tested.fit.background.channel
        control = tested.sample.control[:LATENT_EVENTS]
        latents = flows[tested.name](
            Points(control.m, control.x, fingerprint(control.m, *control.x.T), control.weights)
        )
        check = independence_check(latents, channel.cuts.tail_cut, list(channel.printed_names.values()))
        channels.append(replace(tested, checks=[check, *tested.checks]))
    return replace(outcome, channels=channels)
