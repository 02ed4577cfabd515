"""How many events a discovery takes: of a simulated signal, or of one that fills a box (method.md, "Reach")."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri, ndtri_exp

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.regions import (
    BROAD,
    IN_PLANES,
    IN_THE_BOX,
    MEDIUM,
    MOST_SURVEYED,
    NARROW,
    Range,
    box_likelihood,
    tiles,
    windows,
)
from conrad_coffea.method.global_test import global_scan
from conrad_coffea.method.likelihood.fit import asimov
from conrad_coffea.method.likelihood.limits import expected_significance, strength_for
from conrad_coffea.method.scan.candidate import GROUP_NAMES, LEVELS, Bounds, box
from conrad_coffea.method.scan.family import Family
from conrad_coffea.method.scan.scan import channel_priors
from conrad_coffea.method.scan.trials import global_z, log_term_for, log_terms
from conrad_coffea.method.sensitivity.expected import Signal, with_signal
from conrad_coffea.method.sensitivity.signals import Tailored

__all__ = ["MAP_BOXES", "Curve", "Tile", "events_needed", "first_estimate", "median_z", "reach_map"]

MAP_BOXES = {"narrow": (NARROW, 1), "medium": (MEDIUM, 2), "broad": (BROAD, 3)}
"""By name, the width of the map's boxes in cells, and the most features that one cuts on."""
STANDING_OUT = 1.3
"""The factor above its neighbours' median from which a box is also tested with wider cuts. To test all boxes so takes
over twice as long, and lowers the events of one in seventy by as much as this factor."""
WIDENINGS = ((1, 0), (2, 0), (4, 0), (1, 2), (0, 4))
"""In cells on each side of each feature, and in slices of M."""
AMOUNTS = 60
NEIGHBOURS_GAIN = 3.0
"""About what a candidate's neighbours add to the evidence. It only places the first search."""
NEAR_ENOUGH = 0.6
"""In σ: the distance from the wanted significance within which a search's result is only corrected along the curve."""
MOST_SEARCHES = 5


@dataclass(frozen=True)
class Tile:
    cuts: Bounds
    width: str
    background: float
    events_5_sigma: float | None
    """None where it would take far more events than the box's range of M has."""


@dataclass(frozen=True)
class Curve:
    """The `z_global` that a signal's best candidate would give, roughly."""

    amounts: Array
    z: Array

    def log_amount(self, z: float) -> float:
        """For which the curve gives z. Beyond its end, each further σ counts as a factor of e."""
        return float(np.interp(z, self.z, np.log(self.amounts)) + max(z - self.z[-1], 0))


def _log_prior_of_all_channels(count: int) -> float:
    return channel_priors(count)[tuple(range(count))]


def _needed_in_boxes(fits: Sequence[BackgroundFit], boxes: Sequence[Bounds]) -> tuple[Array, Array]:
    """The events with which each box alone gives 5σ, at the prior of the candidate most like it; and its background."""
    channel = fits[0].background.channel
    binning = fits[0].background.binning
    family = Family(binning, binning.tail_slices)
    choices = [family.nearest(box(bounds, channel.variables, binning.tail_cut)) for bounds in boxes]
    log_priors = np.array(list(map(family.log_prior, choices))) + _log_prior_of_all_channels(len(fits))
    local_z = -ndtri_exp(log_priors - log_term_for(5.0))
    expected = asimov(box_likelihood(fits, boxes))
    in_window = expected.data.reshape(len(boxes), len(fits), len(GROUP_NAMES), LEVELS)[:, :, -1].sum(axis=(1, 2))
    # A box is out of reach if the whole background in its range of M, and some 500 events more, would not do.
    needed = strength_for(expected, local_z, most=in_window + 10 * local_z**2)
    return needed, expected.data[:, IN_THE_BOX].sum(axis=1)


def _stands_out(needed: Array, boxes: Sequence[Bounds]) -> Array:
    """Whether each box of one grid takes clearly more events than the boxes around it in the features."""
    shape = [len({bounds[name] for bounds in boxes}) for name in boxes[0]]
    around = median_filter(needed.reshape(shape), size=[1, *(3 for _ in shape[1:])], mode="mirror")
    return np.asarray((needed > STANDING_OUT * around.ravel()) | np.isinf(needed))


def _wider_range(ends: Range, edges: Array, steps: int) -> Range:
    """By so many edges on each side, as far as there are any."""
    low, high = ends
    if low is not None:
        low = min(low, float(edges.take(np.argmin(np.abs(edges - low)) - steps, mode="clip")))
    if high is not None:
        high = max(high, float(edges.take(np.argmin(np.abs(edges - high)) + steps, mode="clip")))
    return low, high


def _widened(fit: BackgroundFit, bounds: Bounds, cells: int, slices: int) -> Bounds:
    channel = fit.background.channel
    binning = fit.background.binning
    tail_edges = binning.slice_edges[binning.first_tail_slice - 1 :]
    widened = {channel.tail_variable: _wider_range(bounds[channel.tail_variable], tail_edges, slices)}
    for name, edges in zip(channel.features, binning.cell_edges, strict=True):
        if name in bounds:
            widened[name] = _wider_range(bounds[name], edges, cells)
    return widened


def _tiles_of_width(fits: Sequence[BackgroundFit], width: str, grids: Sequence[Sequence[Bounds]]) -> Iterator[Tile]:
    """Each figure comes from the likelihood of a box that holds the whole signal, so none is smoothed.

    The signal's own box can be a poor choice: if its few control events lie at its edges, a small drift could multiply
    its background. The scan would then take a wider candidate, and so the best of some wider boxes counts.
    """
    boxes = [bounds for grid in grids for bounds in grid]
    needed, backgrounds = _needed_in_boxes(fits, boxes)
    needed_by_grid = np.split(needed, np.cumsum([len(grid) for grid in grids])[:-1])
    poor = np.flatnonzero(np.concatenate(list(map(_stands_out, needed_by_grid, grids))))
    if len(poor):
        wider = [_widened(fits[0], boxes[index], *widening) for index in poor for widening in WIDENINGS]
        needed_in_wider, _ = _needed_in_boxes(fits, wider)
        needed[poor] = np.minimum(needed[poor], needed_in_wider.reshape(len(poor), -1).min(axis=1))
    for bounds, background, events in zip(boxes, backgrounds.tolist(), needed.tolist(), strict=True):
        yield Tile(
            cuts=bounds, width=width, background=background, events_5_sigma=events if events < math.inf else None
        )


def reach_map(fits: Sequence[BackgroundFit]) -> Iterator[Tile]:
    """Boxes of three widths along each feature, and in the planes and the volume of the first three, by window of M."""
    channel = fits[0].background.channel
    binning = fits[0].background.binning
    m_ranges = list(dict.fromkeys([(binning.tail_cut, None), *windows(binning)]))
    axes = range(min(len(channel.features), MOST_SURVEYED))
    for name, (width, most_features) in MAP_BOXES.items():
        spaces: list[tuple[int, ...]] = [(axis,) for axis in axes]
        spaces += [space for size in range(2, most_features + 1) for space in combinations(axes[:IN_PLANES], size)]
        yield from _tiles_of_width(fits, name, [tiles(channel, binning, space, width, m_ranges) for space in spaces])


def first_estimate(fits: Sequence[BackgroundFit], tailored: Tailored) -> Curve:
    """From the signal's best candidate alone, for up to as many events as the tail has."""
    tail_events = sum(fit.histograms[0].background[fit.background.binning.tail_slices].sum() for fit in fits)
    amounts = np.geomspace(3, tail_events, AMOUNTS)
    local_z = expected_significance(asimov(tailored.model)[np.zeros(AMOUNTS, int)], amounts)
    log_prior = tailored.log_prior + _log_prior_of_all_channels(len(fits))
    terms = log_terms(np.maximum.accumulate(local_z), np.array(log_prior + NEIGHBOURS_GAIN))
    return Curve(amounts, np.array([global_z(term) for term in terms]))


def median_z(channels: Sequence[Channel], signal: Signal, amount: float) -> float:
    """The whole search, with so many signal events in the tail of expected data.

    Real data have noise, which the scan fits with a place and a width along each feature, and with a profile. That
    adds half of a χ² to the evidence.
    """
    mixed = [with_signal(channel, events, amount) for channel, events in zip(channels, signal.by_channel, strict=True)]
    result = global_scan(mixed)
    degrees_of_freedom = 2 * len(result.best.candidate.derived or result.best.candidate.factors) + 1
    return global_z(result.evidence + float(chdtri(degrees_of_freedom, 0.5)) / 2)


def _next_log_amount(searched: dict[float, float], curve: Curve, wanted: float) -> float:
    """Between the two searches that enclose the wanted z, or else from the nearest one along the curve."""
    below = max((search for search in searched.items() if search[1] < wanted), default=None)
    above = min((search for search in searched.items() if search[1] >= wanted), default=None)
    if below and above:
        on_the_curve = [curve.log_amount(below[1]), curve.log_amount(above[1])]
        return float(np.interp(curve.log_amount(wanted), on_the_curve, [below[0], above[0]]))
    log_amount, z = below or above or (curve.log_amount(wanted), wanted)
    return log_amount + curve.log_amount(wanted) - curve.log_amount(z)


def events_needed(search: Callable[[float], float], curve: Curve, significances: Sequence[float]) -> list[float | None]:
    """The amounts for which `search` gives these significances. None if as many as the curve has would not do."""
    most = math.log(curve.amounts[-1])
    searched: dict[float, float] = {}
    needed: list[float | None] = []
    for wanted in significances:
        for _ in range(MOST_SEARCHES):
            log_amount = min(_next_log_amount(searched, curve, wanted), most)
            if log_amount in searched or any(abs(z - wanted) < NEAR_ENOUGH for z in searched.values()):
                break
            searched[log_amount] = search(math.exp(log_amount))
        log_amount = _next_log_amount(searched, curve, wanted)
        is_reached = log_amount <= most and max(searched.values()) > wanted - NEAR_ENOUGH
        needed.append(math.exp(log_amount) if is_reached else None)
    return needed
