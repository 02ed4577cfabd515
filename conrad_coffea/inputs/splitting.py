"""A fileset's events by channel, and a channel's control groups as one control."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above, mix, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.duplicates import repeats
from conrad_coffea.inputs.fileset.channels import channel_of
from conrad_coffea.inputs.samples import Events, Sample, tables

__all__ = ["balanced", "by_channel", "by_group"]

MOST_RANGES, EVENTS_A_RANGE = 40, 100
"""Of M, in which the control groups get one spectrum."""
MOST_SHARED = 0.005


def by_group(samples: list[Sample]) -> dict[str, list[Sample]]:
    return {name: [one for one in samples if one.group == name] for name in sorted({one.group for one in samples})}


def _dealt(low: float, high: float, table: Table) -> Table:
    chance = mix(table["event_id"] + np.uint64(1)) / 2.0**64
    return take(table, (chance >= low) & (chance < high))


def _refuse_shared_simulation(events: Events, config: Config) -> None:
    samples = events.with_role("background")
    owners = [sample for sample in samples for _ in sample.chunks]
    for first, second, count in repeats(samples, lambda table: table["event_id"]):
        one, other = owners[first], owners[second]
        apart = channel_of(one.metadata, config) != channel_of(other.metadata, config)
        if apart and count > max(MOST_SHARED * min(one.rows / len(one.chunks), other.rows / len(other.chunks)), 2):
            raise InputError(
                f"{events.source}: {one.name} and {other.name} hold the same events in different channels, whose "
                "fluctuations would then add up. Give each channel its own part of the simulation."
            )


def by_channel(events: Events, config: Config) -> dict[str, Events]:
    """A signal without a channel is dealt out: by the channels' luminosities, or else by their data's sidebands."""
    if not config.channel_by:
        return {"": events}
    _refuse_shared_simulation(events, config)
    names = sorted({channel_of(one.metadata, config) for one in events.samples} - {""})
    own = {name: [one for one in events.samples if channel_of(one.metadata, config) == name] for name in ("", *names)}

    def sideband(name: str) -> int:
        data = tables(one for one in own[name] if one.role == "data")
        return sum(int(np.sum(~above(table[config.tail_variable], config.tail_cut))) for table in data)

    sizes = np.array([config.channel_luminosity.get(name) or sideband(name) or 1 for name in names if own[""]])
    whole = sum(config.channel_luminosity.values()) or sizes.sum()
    for name, ends in zip(names, pairwise([0, *np.cumsum(sizes) / whole]), strict=False):
        own[name] += [
            one.changed(partial(_dealt, *ends)) if len(names) > 1 or whole > sizes[0] else one for one in own[""]
        ]
    return {
        name: replace(events, source=f'{events.source}: channel "{name}"', samples=tuple(own[name])) for name in names
    }


def _reweighted(variable: str, edges: Array, factors: Array, table: Table) -> Table:
    return table | {"weight": table["weight"] * factors[np.searchsorted(edges, table[variable])]}


def balanced(control: list[Sample], variable: str) -> list[Sample]:
    """Each group stands for the whole background, and gets the share of it that its effective events deserve.

    That share is the same at every M. Otherwise a constant difference between groups would become one that drifts.
    """
    if len(groups := by_group(control)) < 2:
        return control
    columns = [np.hstack([[one[variable], one["weight"]] for one in tables(samples)]) for samples in groups.values()]
    effective = np.array([weights.sum() ** 2 / np.sum(weights**2) for _, weights in columns])
    sparsest, ordered, edges = columns[int(np.argmin(effective))][0], [np.sort(m) for m, _ in columns], [-np.inf]
    for edge in np.quantile(sparsest, 1 - np.linspace(1, 0, MOST_RANGES + 1)[1:-1] ** 3, method="lower"):
        if all(
            np.diff([*np.searchsorted(m, [edges[-1], edge], side="right"), len(m)]).min() >= EVENTS_A_RANGE
            for m in ordered
        ):
            edges.append(edge)
    sums = np.array([np.bincount(np.searchsorted(edges[1:], m), weights, len(edges)) for m, weights in columns])
    wanted = np.outer(effective / effective.sum(), effective @ (sums / sums.sum(axis=1, keepdims=True)))
    factors = dict(zip(groups, np.divide(wanted, sums, np.zeros_like(sums), where=sums > 0), strict=True))
    return [one.changed(partial(_reweighted, variable, np.array(edges[1:]), factors[one.group])) for one in control]
