"""Test: hand each channel's data, control and simulation to the global test."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Table, concatenate, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Chunk, Sample, tables
from conrad_coffea.inputs.splitting import by_group
from conrad_coffea.method.events import Channel, Cuts, Events, InMemory, Role
from conrad_coffea.method.excess.checks import independence_check
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.global_test import global_test
from conrad_coffea.method.points import Points
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.train import cuts_of, sample_data

__all__ = ["as_events", "channel_of", "channels_for", "fitting", "run_test", "signal_events", "with_independence"]

EVENTS_A_CHUNK = 250_000
"""Smaller chunks are joined, as the test has a cost for each."""
MOST_HELD = 30_000_000
"""Values. Up to so many, the test's events stay in memory. More are loaded again for each pass."""
LATENT_EVENTS = 200_000


def as_events(variables: Variables, table: Table, role: Role, name: str = "") -> Events:
    """Single precision, as everywhere. M is then widened, so that comparisons with a cut are exact."""
    m = table[variables.tail].astype(np.float32).astype(float)
    x = np.array([table[feature] for feature in variables.features], np.float32).T
    return Events(m=m, x=x, weights=table["weight"].astype(float), role=role, name=name)


def _joined(variables: Variables, loaded: Sequence[Mapping[str, Table]], role: Role, name: str) -> Events:
    """From chunks by variation. One that lacks a variation enters it as it is."""

    def side(variation: str) -> Events:
        return as_events(
            variables, concatenate([chunk.get(variation, chunk["nominal"]) for chunk in loaded]), role, name
        )

    nominal = side("nominal")
    variations = {}
    for variation in sorted({variation for chunk in loaded for variation in chunk} - {"nominal"}):
        varied = side(variation)
        variations[variation] = replace(nominal, weights=varied.weights) if nominal.has_values_of(varied) else varied
    return replace(nominal, variations=variations)


def _load(variables: Variables, sample: Sample, chunks: Sequence[Chunk]) -> Events:
    name = {"control": sample.group, "background": sample.name}.get(sample.role, "")
    return _joined(variables, list(map(sample.load, chunks)), sample.role, name)


def _batches(sample: Sample) -> Iterator[list[Chunk]]:
    batch: list[Chunk] = []
    for chunk in sample.chunks:
        if batch and sum(other.rows for other in batch) + chunk.rows > EVENTS_A_CHUNK:
            yield batch
            batch = []
        batch.append(chunk)
    if batch:
        yield batch


def channel_of(setup: Setup, cuts: Cuts | None = None, in_memory: bool = False) -> Channel:
    """`cuts` are those of an earlier run. A channel `in_memory` can travel to a worker."""
    variables = setup.variables
    samples = [sample for sample in setup.samples if sample.rows or sample.variations]
    loaders = [partial(_load, variables, sample, batch) for sample in samples for batch in _batches(sample)]
    size = sum(sample.rows * (2 + len(variables.features) + len(sample.variations)) for sample in samples)
    is_held = in_memory or size <= MOST_HELD
    default_uncertainty = setup.config.background.rate
    modelled = setup.control + setup.backgrounds
    return Channel(
        name=setup.channel,
        tail_variable=variables.tail,
        features=variables.features,
        cuts=cuts or cuts_of(setup, sample_data(setup).m),
        settings=setup.config.background,
        chunks=tuple(InMemory(load()) if is_held else load for load in loaders),
        groups=tuple(by_group(setup.control)),
        processes={
            sample.name: default_uncertainty if sample.uncertainty is None else sample.uncertainty
            for sample in sorted(setup.backgrounds, key=lambda sample: sample.name)
        },
        variations=tuple(sorted({nuisance_of(name)[0] for sample in modelled for name in sample.variations})),
    )


def channels_for(models: Sequence[TrainedSearch], setups: Sequence[Setup]) -> list[Channel]:
    """With the cuts of trained models: the channels that have both data and a control."""
    return [
        channel_of(setup, model.cuts)
        for model, setup in zip(models, setups, strict=True)
        if setup.data and setup.control
    ]


def signal_events(setup: Setup, parts: Sequence[Sample]) -> Events:
    """Of the datasets of one signal in a channel, of which there may be none."""
    loaded = [sample.load(chunk) for sample in parts for chunk in sample.chunks]
    nothing = {"nominal": take(next(tables(setup.control)), slice(0))}
    return _joined(setup.variables, loaded or [nothing], "signal", "")


@contextmanager
def fitting(source: str) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{source}: the fit of the background did not converge ({error}). The events were read without fault. "
            "Try fewer features, or smaller priors under background in the config, and please report the case."
        ) from error


def run_test(source: str, channels: Sequence[Channel]) -> Outcome:
    with fitting(source):
        return global_test(channels) if channels else Outcome(channels=[])


def with_independence(outcome: Outcome, flows: Mapping[str, Flow]) -> Outcome:
    """With the one check that needs each channel's flow."""
    channels = []
    for tested in outcome.channels:
        channel = tested.fit.background.channel
        control = tested.sample.control[:LATENT_EVENTS]
        latents = flows[tested.name](
            Points(control.m, control.x, fingerprint(control.m, *control.x.T), control.weights)
        )
        check = independence_check(latents, channel.cuts.tail_cut, channel.variables)
        channels.append(replace(tested, checks=[check, *tested.checks]))
    return replace(outcome, channels=channels)
