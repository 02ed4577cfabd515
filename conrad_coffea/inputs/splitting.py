"""A fileset's events by channel, and a channel's control groups as one control."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, fingerprint, mix
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.duplicates import shared_events
from conrad_coffea.inputs.fileset.channels import channel_of
from conrad_coffea.inputs.passes import draw, selected, total
from conrad_coffea.inputs.samples import Events, Sample

__all__ = ["balanced", "by_channel", "by_group"]

MOST_RANGES = 40
EVENTS_A_RANGE = 100
"""Of M, in which the control groups get one spectrum."""
RANGE_EVENTS = 1_000_000
"""Of each group, from which the ranges are chosen."""
MOST_SHARED = 0.005
"""Of a simulation's events, that another channel may have too."""


def by_group(samples: list[Sample]) -> dict[str, list[Sample]]:
    groups = sorted({sample.group for sample in samples})
    return {group: [sample for sample in samples if sample.group == group] for group in groups}


def _is_dealt_to(low: float, high: float, table: Table) -> Array:
    chances = mix(table["event_id"] + np.uint64(1)) / 2.0**64
    return np.asarray((chances >= low) & (chances < high))


def _refuse_shared_simulation(events: Events, config: Config) -> None:
    samples = events.with_role("background")
    owners = [number for number, sample in enumerate(samples) for _ in sample.chunks]
    shared: Counter[tuple[int, int]] = Counter()
    for (earlier, later), count in shared_events(events.work, samples).items():
        shared[owners[earlier], owners[later]] += count

    for numbers, count in sorted(shared.items()):
        first, second = (samples[number] for number in numbers)
        are_apart = channel_of(first.metadata, config) != channel_of(second.metadata, config)
        if are_apart and count > max(MOST_SHARED * min(first.rows, second.rows), 2):
            raise InputError(
                f"{events.source}: {first.name} and {second.name} hold the same events in different channels, whose "
                "fluctuations would then add up. Give each channel its own part of the simulation."
            )


def _size(events: Events, samples: Sequence[Sample]) -> int:
    """Of a channel whose luminosity is not known: its data events in the sideband."""
    return sum(int(events.summaries[sample.name].rows[0]) for sample in samples if sample.role == "data") or 1


def by_channel(events: Events, config: Config) -> dict[str, Events]:
    """A signal without a channel is dealt out: by the channels' luminosities, or else by their data's sidebands."""
    if not config.channel_by:
        return {"": events}
    _refuse_shared_simulation(events, config)
    samples: dict[str, list[Sample]] = {}
    for sample in events.samples:
        samples.setdefault(channel_of(sample.metadata, config), []).append(sample)
    signals = samples.pop("", [])
    names = sorted(samples)

    sizes = [config.channel_luminosity.get(name) or _size(events, samples[name]) for name in names]
    whole = sum(config.channel_luminosity.values()) or sum(sizes)
    for name, (low, high) in zip(names, pairwise([0, *np.cumsum(sizes) / whole]), strict=True):
        takes_all = high - low >= 1
        is_dealt_here = partial(_is_dealt_to, low, high)
        samples[name] += [signal if takes_all else selected(events.work, signal, is_dealt_here) for signal in signals]
    return {
        name: replace(events, source=f'{events.source}: channel "{name}"', samples=tuple(samples[name]))
        for name in names
    }


def _any_order(table: Table) -> Array:
    return fingerprint(*table.values()).astype(float)


def _fills_both_sides(ordered_m: Array, last_edge: float, edge: float) -> bool:
    """Whether enough events lie between the two edges, and enough are left above."""
    start, stop = np.searchsorted(ordered_m, [last_edge, edge], side="right")
    return bool(min(stop - start, len(ordered_m) - stop) >= EVENTS_A_RANGE)


def _range_edges(m_by_group: Sequence[Array], sparsest: int) -> Array:
    """The ranges narrow towards the tail, as long as each keeps enough events of every group."""
    ordered = [np.sort(m) for m in m_by_group]
    shares_above = np.linspace(1, 0, MOST_RANGES + 1)[1:-1] ** 3
    edges = [-np.inf]
    for edge in np.quantile(ordered[sparsest], 1 - shares_above, method="lower"):
        if all(_fills_both_sides(m, edges[-1], edge) for m in ordered):
            edges.append(edge)
    return np.array(edges[1:])


def _spectrum(variable: str, edges: Array, table: Table) -> Array:
    return np.bincount(np.searchsorted(edges, table[variable]), table["weight"], len(edges) + 1)


def _factor_by_range(variable: str, edges: Array, factors: Array, table: Table) -> Array:
    return np.asarray(factors[np.searchsorted(edges, table[variable])])


def balanced(events: Events, variable: str) -> list[Sample]:
    """The control. Each group stands for the whole background, and gets the share that its effective events deserve.

    That share is the same at every M. Otherwise a constant difference between groups would become one that drifts.
    """
    control = events.with_role("control")
    groups = by_group(control)
    if len(groups) < 2:
        return control
    summaries = [events.summary(samples) for samples in groups.values()]
    effective = np.array([summary.weights.sum() ** 2 / summary.squares.sum() for summary in summaries])
    some = [draw(events.work, samples, _any_order, RANGE_EVENTS, [variable, "event_id"]) for samples in groups.values()]
    edges = _range_edges([table[variable] for table in some], sparsest=int(np.argmin(effective)))

    spectra = np.array(
        [total(events.work, samples, partial(_spectrum, variable, edges)) for samples in groups.values()]
    )
    common_spectrum = effective @ (spectra / spectra.sum(axis=1, keepdims=True))
    wanted = np.outer(effective / effective.sum(), common_spectrum)
    factors = dict(zip(groups, np.divide(wanted, spectra, np.zeros_like(spectra), where=spectra > 0), strict=True))
    return [sample.weighted(partial(_factor_by_range, variable, edges, factors[sample.group])) for sample in control]
