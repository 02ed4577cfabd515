"""Background-only pseudo-experiments in which the model is as wrong as its priors allow."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, above, concatenate, take
from conrad_coffea.method.background.moves import FeatureScale, measure_scale
from conrad_coffea.method.background.nuisances import SMEARING_A_DRIFT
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


def _scales(pool: Snapshot) -> list[FeatureScale]:
    """Of each feature, with all of M as one slice."""
    in_tail = above(pool.control[pool.variables.tail], pool.config.tail_cut)
    scales = []
    for name in pool.variables.features:
        values = pool.control[name]
        edges = np.unique(np.quantile(values, np.linspace(0, 1, 51)[1:-1]))
        scales.append(measure_scale(values, np.zeros(len(values), int), 1, in_tail, edges))
    return scales


def _moved(values: Array, displacements: Array, scale: FeatureScale, rng: np.random.Generator) -> Array:
    return scale.mover(values, rng.random(len(values)))(displacements).astype(np.float32)


def _drifted(pool: Snapshot, data: Table, scales: list[FeatureScale], rng: np.random.Generator) -> Table:
    """Each feature is scaled, shifted and smeared by a smooth function of M, which the test only models by slice."""
    distance = _distance(pool, data)
    in_tail = above(data[pool.variables.tail], pool.config.tail_cut)
    shapes = PROFILES[:, None] * [np.ones_like(distance), distance, distance**2, in_tail]
    for name, scale in zip(pool.variables.features, scales, strict=True):
        values = data[name]
        factor, offset, variance = pool.config.background.drift * (rng.standard_normal((3, 4)) @ shapes)
        smearing = np.sqrt(SMEARING_A_DRIFT * variance.clip(0)) * rng.standard_normal(len(values))
        data = data | {name: _moved(values, factor * values + (offset + smearing) * scale.spread, scale, rng)}
    return data


def _split(
    pool: Snapshot, process: Simulated, events: int, scales: list[FeatureScale], rng: np.random.Generator
) -> tuple[Table, Simulated]:
    """A process's events in the data, at a drawn rate, slope and scales, and others of its events as its simulation."""
    table, settings = process.table, pool.config.background
    uncertainty = settings.rate if process.uncertainty is None else process.uncertainty
    rates = 1 + uncertainty * rng.standard_normal() + settings.slope * rng.standard_normal() * _distance(pool, table)
    half = rng.random(len(rates)) < 0.5
    chances = 2 * half * events * drawn_weights(table) * rates.clip(0)
    # An event enters more than once only where the simulation is too small to fill the data.
    drawn = take(table, np.repeat(np.arange(len(half)), (chances + rng.random(len(half))).astype(int)))
    for name, scale in zip(pool.variables.features, scales, strict=True):
        factor = settings.drift * (rng.standard_normal() + rng.standard_normal() * _distance(pool, drawn))
        drawn[name] = _moved(drawn[name], factor * drawn[name], scale, rng)
    rest = take(table | {"weight": 2 * table["weight"]}, ~half)
    return drawn | {"weight": np.ones(len(drawn["weight"]))}, replace(process, table=rest)


def mismodelled(pool: Snapshot, events: int, rng: np.random.Generator) -> Snapshot:
    """Data, control and simulation with no event in common. The data are other control events and simulated ones."""
    scales = _scales(pool)
    order = rng.permutation(len(pool.control["weight"]))
    parts = [_split(pool, process, events, scales, rng) for process in pool.backgrounds]
    main = round(events * max(1 - sum(process.table["weight"].sum() for process in pool.backgrounds), 0.02))
    rest = _drifted(pool, unweighted(take(pool.control, order[events:]), main, rng), scales, rng)
    data = concatenate([rest, *(drawn for drawn, _ in parts)])
    control, simulated = take(pool.control, order[:events]), [simulation for _, simulation in parts]
    # A process's weights are shares of the data, whose size has just moved with the drawn rates.
    simulated = [one.scaled(events / len(data["weight"])) for one in simulated]
    return replace(pool, data=data, control=control, backgrounds=simulated)
