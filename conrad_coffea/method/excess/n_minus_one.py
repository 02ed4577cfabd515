"""The events along each variable, with an excess's cuts on all the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.events import Events
from conrad_coffea.method.excess.findings import Region
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.sample import Sample
from conrad_coffea.method.scan.candidate import Bounds

__all__ = ["ChannelEvents", "Distribution", "distributions"]

MOST_VARIABLES = 6
FEWEST_BINS, USUAL_BINS, MOST_BINS = 12, 30, 50
"""The number of bins grows from the first to the second with the events. A narrow region can take it to the third."""


@dataclass(frozen=True, kw_only=True)
class ChannelEvents:
    """One of the channels in which the excess lies."""

    background: Background
    """Fitted without the excess."""
    sample: Sample
    signal_shares: Callable[[Array, Array], Array]
    """From M and x to the fitted chance that a data event belongs to an excess."""


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """Of one variable in the tail. Arrays are by bin, with the underflow first and the overflow last."""

    edges: Array
    """They are evenly spaced."""
    events: dict[str, Array]
    """Of `data`, `control`, each `background:PROCESS`, and the fitted `excess`."""
    variances: dict[str, Array]
    """Σw² of the same."""
    systematic_error: Array


@dataclass(frozen=True)
class _Counts:
    sums: dict[str, Array]
    """By variable: Σw and Σw², by (component, outside or inside the region's own cut, bin)."""

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts({name: sums + other.sums[name] for name, sums in self.sums.items()})


def _passes(bounds: Bounds, variables: Sequence[str], m: Array, x: Array) -> Array:
    """Whether each event passes the cut on each variable, by (variable, event)."""
    passed = np.ones((len(variables), len(m)), bool)
    for row, name, values in zip(passed, variables, [m, *x.T], strict=True):
        low, high = bounds.get(name, (None, None))
        if low is not None:
            row &= values > values.dtype.type(low)
        if high is not None:
            row &= values <= values.dtype.type(high)
    return passed


def _passes_the_others(passed: Array, index: int) -> Array:
    return np.asarray(np.delete(passed, index, axis=0).all(axis=0))


def _edges(values: Array, cuts: Sequence[float], floor: float = -np.inf) -> Array:
    """Even bins for these values, none of which lies below `floor`. The `cuts` are among the edges."""
    low, high = np.quantile(values.astype(float), [0.002, 0.995]) if len(values) else (min(cuts), max(cuts))
    low, high = min([low, *cuts]), max([high, *cuts])
    if np.all(values == np.round(values)) and high - low < MOST_BINS:
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)

    width = (high - low or 1.0) / np.clip(1.2 * np.sqrt(len(values)), FEWEST_BINS, USUAL_BINS)
    if len(cuts) == 2:
        width = (cuts[1] - cuts[0]) / max(round((cuts[1] - cuts[0]) / width), 1)
    origin = cuts[0] if cuts else low
    first = max(np.floor((low - origin) / width), -MOST_BINS // 2)
    last = min(np.ceil((high - origin) / width), first + MOST_BINS)
    edges = origin + width * np.arange(first, max(last, first + 1) + 1)
    return np.asarray(edges[edges > floor - width * 0.999])


def _choose_edges(channels: Sequence[ChannelEvents], bounds: Bounds) -> dict[str, Array]:
    """By variable: M, the features that the region cuts on, and then the others."""
    channel = channels[0].background.channel
    variables = channel.variables
    m = np.concatenate([part.sample.data.m for part in channels])
    x = np.concatenate([part.sample.data.x for part in channels])
    passed = _passes(bounds, variables, m, x)
    edges = {}
    for name in sorted(variables, key=lambda name: name not in bounds)[:MOST_VARIABLES]:
        index = variables.index(name)
        values = [m, *x.T][index][_passes_the_others(passed, index) & (m > channel.cuts.tail_cut)]
        cuts = [cut for cut in bounds.get(name, ()) if cut is not None]
        if len(values) or cuts:
            edges[name] = _edges(values, cuts, channel.cuts.tail_cut if index == 0 else -np.inf)
    return edges


def _count_chunk(
    background: Background,
    signal_shares: Callable[[Array, Array], Array],
    bounds: Bounds,
    edges: dict[str, Array],
    components: list[str],
    events: Events,
) -> _Counts:
    variables = background.channel.variables
    events = events[events.m > background.binning.tail_cut]
    x = background.features(events)
    name = f"background:{events.name}" if events.role == "background" else events.role
    weights = {name: background.weights(events)}
    if events.role == "data":
        weights["excess"] = exactly_summable(events.weights * signal_shares(events.m, x))

    passed = _passes(bounds, variables, events.m, x)
    counts = {}
    for variable, variable_edges in edges.items():
        index = variables.index(variable)
        rows = _passes_the_others(passed, index)
        bin_count = len(variable_edges) + 1
        places = passed[index, rows] * bin_count + count_below(variable_edges, [events.m, *x.T][index][rows])
        sums = np.zeros((2, len(components), 2 * bin_count))
        for component, all_weights in weights.items():
            sums[0, components.index(component)] = np.bincount(places, all_weights[rows], 2 * bin_count)
            sums[1, components.index(component)] = np.bincount(places, all_weights[rows] ** 2, 2 * bin_count)
        counts[variable] = sums.reshape(2, len(components), 2, bin_count)
    return _Counts(counts)


def _distribution(edges: Array, sums: Array, components: list[str], region: Region, is_m: bool) -> Distribution:
    """The background is brought to the region's own expectation, and gets that one's relative systematic error.

    The region's likelihood has measured a ratio of data to background in its cuts on the features. That holds at
    every M, but says nothing of the features beyond those cuts.
    """
    weights, squares = sums.copy()
    modelled = slice(1, -1)
    counted = weights[modelled, 1].sum()
    relative_error = 0.0
    if counted > 0 and region.expected > 0:
        statistical_variance = squares[modelled, 1].sum() / counted**2
        relative_error = np.sqrt(max((region.expected_error / region.expected) ** 2 - statistical_variance, 0))
        scaled = slice(None) if is_m else 1
        weights[modelled, scaled] *= region.expected / counted
        squares[modelled, scaled] *= (region.expected / counted) ** 2
    if len(edges) > MOST_BINS:
        # These bins show only the surroundings of a narrow region, and all else would swamp the outer ones.
        weights[:, 0, [0, -1]] = squares[:, 0, [0, -1]] = 0
    return Distribution(
        edges=edges,
        events=dict(zip(components, weights.sum(axis=1), strict=True)),
        variances=dict(zip(components, squares.sum(axis=1), strict=True)),
        systematic_error=relative_error * np.abs(weights[modelled].sum(axis=(0, 1))),
    )


def distributions(channels: Sequence[ChannelEvents], region: Region) -> dict[str, Distribution]:
    """By variable, of these channels together. It takes one pass over the events."""
    processes = dict.fromkeys(process for part in channels for process in part.background.channel.processes)
    components = ["data", "control", *(f"background:{process}" for process in processes), "excess"]
    edges = _choose_edges(channels, region.cuts)
    first, *others = (
        part.background.channel.total(
            partial(_count_chunk, part.background, part.signal_shares, region.cuts, edges, components)
        )
        for part in channels
    )
    tail_variable = channels[0].background.channel.tail_variable
    return {
        name: _distribution(edges[name], sums, components, region, is_m=name == tail_variable)
        for name, sums in sum(others, first).sums.items()
    }
