"""Background-only pseudo-experiments in which the model is as wrong as its priors allow."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, concatenate, take
from conrad_coffea.significance.background.drift import SMEARING, Drifts, Range, displaced
from conrad_coffea.studies.context import Simulated, Snapshot, drawn_weights, unweighted

__all__ = ["mismodelled"]

PROFILES = np.array([1.0, 1.0, 0.5, 1.0]) / 1.5
"""The sizes of an offset, a slope, a curvature and a step in M, for a change of one between sideband and tail."""


def _distance(pool: Snapshot, table: Table) -> Array:
    """From the sideband's mean M, with the tail's mean at one."""
    m = pool.control[pool.variables.tail].astype(float)
    tail = above(m, pool.config.tail_cut)
    return np.asarray(
        np.clip((table[pool.variables.tail] - m[~tail].mean()) / (m[tail].mean() - m[~tail].mean()), -1, 2)
    )


def _moved(values: Array, steps: Array, span: Range, rng: np.random.Generator) -> Array:
    found = displaced(values, steps, rng.integers(2**63, size=len(values), dtype=np.uint64))
    return np.asarray(found.clip(values.min(), values.max())) if span.whole else found


def _drifted(pool: Snapshot, data: Table, drifts: Drifts, rng: np.random.Generator) -> Table:
    """The features themselves are scaled, shifted and smeared, which the test only models approximately."""
    distance, tail = _distance(pool, data), above(data[pool.variables.tail], pool.config.tail_cut)
    shapes = PROFILES[:, None] * [np.ones_like(distance), distance, distance**2, tail]
    for name, span in zip(pool.variables.features, drifts.ranges, strict=True):
        values = data[name]
        scale, offset, variance = pool.config.background.drift * (rng.standard_normal((3, 4)) @ shapes)
        smearing = np.sqrt(SMEARING * variance.clip(0)) * rng.standard_normal(len(values))
        steps = scale * span.velocity(values, "scale") + (offset + smearing) * span.velocity(values, "offset")
        data = data | {name: _moved(values, steps, span, rng)}
    return data


def _split(
    pool: Snapshot, process: Simulated, events: int, drifts: Drifts, rng: np.random.Generator
) -> tuple[Table, Simulated]:
    """A process's events in the data, at a drawn rate, slope and scales, and others of its events as its simulation."""
    table, settings = process.table, pool.config.background
    uncertainty = settings.rate if process.uncertainty is None else process.uncertainty
    rates = 1 + uncertainty * rng.standard_normal() + settings.slope * rng.standard_normal() * _distance(pool, table)
    half = rng.random(len(rates)) < 0.5
    chances = 2 * half * events * drawn_weights(table) * rates.clip(0)
    # An event enters more than once only where the simulation is too small to fill the data.
    drawn = take(table, np.repeat(np.arange(len(half)), (chances + rng.random(len(half))).astype(int)))
    for name, span in zip(pool.variables.features, drifts.ranges, strict=True):
        scale = settings.drift * (rng.standard_normal() + rng.standard_normal() * _distance(pool, drawn))
        drawn[name] = _moved(drawn[name], scale * span.velocity(drawn[name], "scale") * (not span.whole), span, rng)
    rest = take(table | {"weight": 2 * table["weight"]}, ~half)
    return drawn | {"weight": np.ones(len(drawn["weight"]))}, replace(process, table=rest)


def mismodelled(pool: Snapshot, events: int, drifts: Drifts, rng: np.random.Generator) -> Snapshot:
    """Data, control and simulation with no event in common. The data are other control events and simulated ones."""
    order = rng.permutation(len(pool.control["weight"]))
    parts = [_split(pool, process, events, drifts, rng) for process in pool.backgrounds]
    main = round(events * max(1 - sum(process.table["weight"].sum() for process in pool.backgrounds), 0.02))
    rest = _drifted(pool, unweighted(take(pool.control, order[events:]), main, rng), drifts, rng)
    data = concatenate([rest, *(drawn for drawn, _ in parts)])
    control, simulated = take(pool.control, order[:events]), [simulation for _, simulation in parts]
    # A process's weights are shares of the data, whose size has just moved with the drawn rates.
    simulated = [one.scaled(events / len(data["weight"])) for one in simulated]
    return replace(pool, data=data, control=control, backgrounds=simulated)
