"""Background-only pseudo-experiments in which the model is as wrong as its priors allow."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array, Table, concatenate, take
from conrad_coffea.method.background.moves import FeatureScale, measure_scale
from conrad_coffea.method.background.nuisances import SMEARING_A_DRIFT
from conrad_coffea.studies.snapshot import Simulated, Snapshot, drawn_weights, unweighted

__all__ = ["mismodelled"]

TERM_SIZES = np.array([1.0, 1.0, 0.5, 1.0]) / 1.5
"""The sizes of an offset, a slope, a curvature and a step in M, for a change of one between sideband and tail."""
LEAST_CONTROL_SHARE = 0.02
"""Of the pseudo-data, that comes from the control however large the simulated processes are."""


def _distance(pool: Snapshot, table: Table) -> Array:
    """How far each event's M is from the sideband's mean. The tail's mean lies at one."""
    control_m = pool.control[pool.variables.tail].astype(float)
    in_tail = pool.in_tail(pool.control)
    sideband_mean = control_m[~in_tail].mean()
    tail_mean = control_m[in_tail].mean()
    distance = (table[pool.variables.tail] - sideband_mean) / (tail_mean - sideband_mean)
    return np.asarray(np.clip(distance, -1, 2))


def _feature_scales(pool: Snapshot) -> dict[str, FeatureScale]:
    """With all of M as one slice."""
    in_tail = pool.in_tail(pool.control)
    slices = np.zeros(len(in_tail), int)
    scales = {}
    for name in pool.variables.features:
        values = pool.control[name]
        edges = np.unique(np.quantile(values, np.linspace(0, 1, 51)[1:-1]))
        scales[name] = measure_scale(values, slices, 1, in_tail, edges)
    return scales


def _moved(values: Array, displacements: Array, scale: FeatureScale, rng: np.random.Generator) -> Array:
    move = scale.mover(values, rng.random(len(values)))
    return move(displacements).astype(np.float32)


def _drifted(pool: Snapshot, data: Table, scales: dict[str, FeatureScale], rng: np.random.Generator) -> Table:
    """Each feature is scaled, shifted and smeared by a smooth function of M, which the test only models by slice."""
    distance = _distance(pool, data)
    terms = TERM_SIZES[:, None] * [np.ones_like(distance), distance, distance**2, pool.in_tail(data)]
    drifted = dict(data)
    for name, scale in scales.items():
        values = data[name]
        # Each of the three is a random sum of the terms, and has a value for each event.
        stretch, offset, variance = pool.config.background.drift * (rng.standard_normal((3, len(terms))) @ terms)
        smearing = np.sqrt(SMEARING_A_DRIFT * variance.clip(0)) * rng.standard_normal(len(values))
        displacements = stretch * values + (offset + smearing) * scale.spread
        drifted[name] = _moved(values, displacements, scale, rng)
    return drifted


def _split_process(
    pool: Snapshot, process: Simulated, events: int, scales: dict[str, FeatureScale], rng: np.random.Generator
) -> tuple[Table, Simulated]:
    """Half of a process's events go into the data, with a drawn rate, slope and scales. The rest are its simulation."""
    table = process.table
    size = len(table["weight"])
    priors = pool.config.background
    rate_uncertainty = priors.rate if process.uncertainty is None else process.uncertainty
    rate = 1 + rate_uncertainty * rng.standard_normal()
    slope = priors.slope * rng.standard_normal()
    rates = (rate + slope * _distance(pool, table)).clip(0)

    is_for_data = rng.random(size) < 0.5
    expected_copies = 2 * is_for_data * events * drawn_weights(table) * rates
    # An event enters more than once only where the simulation is too small to fill the data.
    copies = (expected_copies + rng.random(size)).astype(int)
    in_data = take(table, np.repeat(np.arange(size), copies))
    in_data["weight"] = np.ones(copies.sum())

    distance = _distance(pool, in_data)
    for name, scale in scales.items():
        stretch = priors.drift * (rng.standard_normal() + rng.standard_normal() * distance)
        in_data[name] = _moved(in_data[name], stretch * in_data[name], scale, rng)
    simulation = replace(process, table=take(table, ~is_for_data)).scaled(2)
    return in_data, simulation


def mismodelled(pool: Snapshot, events: int, rng: np.random.Generator) -> Snapshot:
    """Data, control and simulation with no event in common. The data are other control events and simulated ones."""
    scales = _feature_scales(pool)
    order = rng.permutation(len(pool.control["weight"]))
    control = take(pool.control, order[:events])
    spare_control = take(pool.control, order[events:])

    processes_in_data = []
    simulations = []
    for process in pool.backgrounds:
        in_data, simulation = _split_process(pool, process, events, scales, rng)
        processes_in_data.append(in_data)
        simulations.append(simulation)

    simulated_share = sum(process.table["weight"].sum() for process in pool.backgrounds)
    main_events = round(events * max(1 - simulated_share, LEAST_CONTROL_SHARE))
    main_background = _drifted(pool, unweighted(spare_control, main_events, rng), scales, rng)
    data = concatenate([main_background, *processes_in_data])

    # A process's weights are shares of the data, whose size has just moved with the drawn rates.
    backgrounds = [simulation.scaled(events / len(data["weight"])) for simulation in simulations]
    return replace(pool, data=data, control=control, backgrounds=backgrounds)
