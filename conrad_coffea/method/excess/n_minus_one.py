"""The events along each variable, with an excess's cuts on all the others."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.events import Channel, Events, join
from conrad_coffea.method.excess.findings import Region
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.sample import Sample
from conrad_coffea.method.scan.candidate import Bounds

__all__ = ["ChannelEvents", "Distribution", "distributions"]

MOST_VARIABLES = 6
FEWEST_BINS = 12
USUAL_BINS = 30
"""The number of bins grows with the events, from the first of these to the second."""
FEWEST_IN_A_REGION = 3
MOST_BINS = 50
"""A narrow region takes narrow bins, and so many of them show only its surroundings."""
OUTSIDE, INSIDE = 0, 1
"""Of the region's cut on the variable that is shown."""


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
    """Of one variable in the tail. Arrays are by bin, with the region's underflow first and its overflow last."""

    edges: Array
    """They are evenly spaced."""
    events: dict[str, Array]
    """Of `data`, `control`, each `background:PROCESS`, and the fitted `excess`."""
    variances: dict[str, Array]
    """Σw² of the same."""
    systematic_error: Array


@dataclass(frozen=True)
class _Counts:
    """By variable, with arrays by (component, `OUTSIDE` or `INSIDE`, bin)."""

    weights: dict[str, Array]
    squares: dict[str, Array]

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(
            weights={name: sums + other.weights[name] for name, sums in self.weights.items()},
            squares={name: sums + other.squares[name] for name, sums in self.squares.items()},
        )


def _columns(channel: Channel, m: Array, x: Array) -> dict[str, Array]:
    return dict(zip(channel.variables, [m, *x.T], strict=True))


def _passes(columns: Mapping[str, Array], bounds: Bounds, names: Iterable[str]) -> Array:
    """Whether each event passes the cuts on these variables."""
    passed = np.ones(len(next(iter(columns.values()))), bool)
    for name in names:
        low, high = bounds.get(name, (None, None))
        values = columns[name]
        # A feature's cuts have single precision, as in the region's likelihood.
        precision = values.dtype.type
        if low is not None:
            passed &= values > precision(low)
        if high is not None:
            passed &= values <= precision(high)
    return passed


def _edges(values: Array, cuts: Sequence[float], floor: float) -> Array:
    """Even bins for these values, none of which lies below `floor`. The `cuts` are among the edges."""
    bulk = np.quantile(values.astype(float), [0.002, 0.995]).tolist() if len(values) else []
    low = min([*bulk, *cuts])
    high = max([*bulk, *cuts])
    are_whole_numbers = np.all(values == np.round(values))
    if are_whole_numbers and high - low < MOST_BINS:
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)

    width = (high - low or 1.0) / np.clip(1.2 * np.sqrt(len(values)), FEWEST_BINS, USUAL_BINS)
    if len(cuts) == 2:
        region_width = cuts[1] - cuts[0]
        width = region_width / max(round(region_width / width), FEWEST_IN_A_REGION)
    origin = cuts[0] if cuts else low
    bins_below = int(np.ceil((origin - low) / width))
    bins_above = max(int(np.ceil((high - origin) / width)), 1)
    if bins_below + bins_above > MOST_BINS:
        bins_below = min(bins_below, MOST_BINS // 2)
        bins_above = min(bins_above, MOST_BINS - bins_below)
    edges = origin + width * np.arange(-bins_below, bins_above + 1)
    for cut in cuts:
        edges[np.isclose(edges, cut, rtol=0, atol=1e-6 * width)] = cut
    # The first bin may straddle the floor, but must not end there.
    return np.asarray(edges[edges > floor - 0.999 * width])


def _choose_edges(channels: Sequence[ChannelEvents], bounds: Bounds) -> dict[str, Array]:
    """By variable: M, the features that the region cuts on, and then the others."""
    channel = channels[0].background.channel
    data = join([events.sample.data for events in channels])
    tail = data[data.m > channel.cuts.tail_cut]
    columns = _columns(channel, tail.m, tail.x)
    edges = {}
    for name in sorted(columns, key=lambda name: name not in bounds)[:MOST_VARIABLES]:
        values = columns[name][_passes(columns, bounds, columns.keys() - {name})]
        cuts = [cut for cut in bounds.get(name, ()) if cut is not None]
        floor = channel.cuts.tail_cut if name == channel.tail_variable else -np.inf
        if len(values) or cuts:
            edges[name] = _edges(values, cuts, floor)
    return edges


def _count_chunk(
    background: Background,
    signal_shares: Callable[[Array, Array], Array],
    bounds: Bounds,
    edges: dict[str, Array],
    components: list[str],
    events: Events,
) -> _Counts:
    events = events[events.m > background.binning.tail_cut]
    x = background.features(events)
    source = f"background:{events.name}" if events.role == "background" else events.role
    weights = {source: background.weights(events)}
    if events.role == "data":
        weights["excess"] = exactly_summable(events.weights * signal_shares(events.m, x))

    columns = _columns(background.channel, events.m, x)
    counts = _Counts(weights={}, squares={})
    for name, variable_edges in edges.items():
        rows = _passes(columns, bounds, columns.keys() - {name})
        sides = np.where(_passes(columns, bounds, [name]), INSIDE, OUTSIDE)[rows]
        # The edges get the precision of the cuts among them, so that an event on a cut stays on its side.
        bins = count_below(variable_edges.astype(columns[name].dtype).astype(float), columns[name][rows])
        counts.weights[name] = np.zeros((len(components), 2, len(variable_edges) + 1))
        counts.squares[name] = np.zeros_like(counts.weights[name])
        for component, component_weights in weights.items():
            index = components.index(component)
            np.add.at(counts.weights[name][index], (sides, bins), component_weights[rows])
            np.add.at(counts.squares[name][index], (sides, bins), component_weights[rows] ** 2)
    return counts


def _distribution(
    edges: Array, weights: Array, squares: Array, components: list[str], region: Region, is_m: bool
) -> Distribution:
    """The background is brought to the region's own expectation, and gets that one's relative systematic error.

    The region's likelihood has measured a ratio of data to background in its cuts on the features. That holds at
    every M, but says nothing of the features beyond those cuts.
    """
    is_background = ~np.isin(components, ["data", "excess"])
    counted = weights[is_background, INSIDE].sum()
    factors = np.ones_like(weights)
    relative_error = 0.0
    if counted > 0 and region.expected > 0:
        statistical_variance = squares[is_background, INSIDE].sum() / counted**2
        relative_error = np.sqrt(max((region.expected_error / region.expected) ** 2 - statistical_variance, 0))
        factors[is_background, slice(None) if is_m else INSIDE] = region.expected / counted
    # Beyond the edges only the region's own events count. All others could swamp the outer bins.
    factors[:, OUTSIDE, [0, -1]] = 0
    events = np.sum(factors * weights, axis=1)
    return Distribution(
        edges=edges,
        events=dict(zip(components, events, strict=True)),
        variances=dict(zip(components, np.sum(factors**2 * squares, axis=1), strict=True)),
        systematic_error=relative_error * np.abs(events[is_background].sum(axis=0)),
    )


def distributions(channels: Sequence[ChannelEvents], region: Region) -> dict[str, Distribution]:
    """By variable, of these channels together. It takes one pass over the events."""
    processes = dict.fromkeys(process for events in channels for process in events.background.channel.processes)
    components = ["data", "control", *(f"background:{process}" for process in processes), "excess"]
    edges = _choose_edges(channels, region.cuts)
    first, *others = (
        events.background.channel.total(
            partial(_count_chunk, events.background, events.signal_shares, region.cuts, edges, components)
        )
        for events in channels
    )
    counts = sum(others, first)
    tail_variable = channels[0].background.channel.tail_variable
    return {
        name: _distribution(
            edges[name], counts.weights[name], counts.squares[name], components, region, is_m=name == tail_variable
        )
        for name in edges
    }
