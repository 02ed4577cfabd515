"""Background-only pseudo-experiments in which the model is as wrong as its priors allow."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, concatenate, take
from conrad_coffea.significance.drift import SMEARING, Drifts, spread_of, within_range
from conrad_coffea.studies.context import Simulated, Snapshot, unweighted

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


def _drifted(pool: Snapshot, data: Table, drifts: Drifts, rng: np.random.Generator) -> Table:
    """The features themselves are scaled, shifted and smeared, which the test only models approximately."""
    distance, tail = _distance(pool, data), above(data[pool.variables.tail], pool.config.tail_cut)
    shapes = PROFILES[:, None] * [np.ones_like(distance), distance, distance**2, tail]
    for name, limits in zip(pool.variables.features, drifts.limits, strict=True):
        values, spread = (
            data[name].astype(float),
            spread_of(pool.control[name][above(pool.control[pool.variables.tail], pool.config.tail_cut)]),
        )
        scale, offset, variance = (
            pool.config.background.drift * limits[:, None] * (rng.standard_normal((3, 4)) @ shapes)
        )
        step = scale * values + spread * (
            offset + np.sqrt(SMEARING * variance.clip(0)) * rng.standard_normal(len(values))
        )
        whole = bool(np.all(values == np.round(values)))
        moved = values + (np.floor(step + rng.random(len(step))) if whole else within_range(values, step))
        data = data | {name: moved.clip(values.min(), values.max()).astype(np.float32)}
    return data


def _split(pool: Snapshot, process: Simulated, events: int, rng: np.random.Generator) -> tuple[Table, Simulated]:
    """A process's events in the data, at a drawn rate, slope and scales, and others of its events as its simulation."""
    table, settings = process.table, pool.config.background
    uncertainty = settings.rate if process.uncertainty is None else process.uncertainty
    rates = 1 + uncertainty * rng.standard_normal() + settings.slope * rng.standard_normal() * _distance(pool, table)
    half = rng.random(len(rates)) < 0.5
    weights = table["weight"].clip(0) * table["weight"].sum() / table["weight"].clip(0).sum()
    chances = 2 * half * events * weights * rates.clip(0)
    # An event enters more than once only where the simulation is too small to fill the data.
    drawn = take(table, np.repeat(np.arange(len(half)), (chances + rng.random(len(half))).astype(int)))
    for name in (name for name in pool.variables.features if np.any(drawn[name] % 1)):
        scale = settings.drift * (rng.standard_normal() + rng.standard_normal() * _distance(pool, drawn))
        drawn[name] = (drawn[name] + within_range(drawn[name], scale * drawn[name])).astype(np.float32)
    rest = take(table | {"weight": 2 * table["weight"]}, ~half)
    return drawn | {"weight": np.ones(len(drawn["weight"]))}, replace(process, table=rest)


def mismodelled(pool: Snapshot, events: int, drifts: Drifts, rng: np.random.Generator) -> Snapshot:
    """Data, control and simulation with no event in common. The data are other control events and simulated ones."""
    order = rng.permutation(len(pool.control["weight"]))
    parts = [_split(pool, process, events, rng) for process in pool.backgrounds]
    main = round(events * max(1 - sum(process.table["weight"].sum() for process in pool.backgrounds), 0.02))
    rest = _drifted(pool, unweighted(take(pool.control, order[events:]), main, rng), drifts, rng)
    data = concatenate([rest, *(drawn for drawn, _ in parts)])
    control, simulated = take(pool.control, order[:events]), [simulation for _, simulation in parts]
    # A process's weights are shares of the data, whose size has just moved with the drawn rates.
    simulated = [one.scaled(events / len(data["weight"])) for one in simulated]
    return replace(pool, data=data, control=control, backgrounds=simulated)
