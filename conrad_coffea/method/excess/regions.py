"""Regions in plain cuts, with the events that are seen and expected there, and a survey of the tail in such boxes."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise, product

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.model import Background
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.events import Channel, Events
from conrad_coffea.method.excess.findings import Box, Region
from conrad_coffea.method.kernels import count_below
from conrad_coffea.method.likelihood.fit import asimov, fit_binned, strength_error
from conrad_coffea.method.likelihood.limits import Exclusion, expected_limits
from conrad_coffea.method.likelihood.model import BinnedModel
from conrad_coffea.method.scan.candidate import GROUP_NAMES, LEVELS, THRESHOLDS, Bounds, Candidate, box
from conrad_coffea.method.scan.counter import tail_likelihood
from conrad_coffea.method.scan.learned.ridges import Ridges
from conrad_coffea.method.scan.likelihood import BIN_COUNT, signed_z
from conrad_coffea.method.values import rounded_between

__all__ = [
    "BROAD",
    "IN_PLANES",
    "IN_THE_BOX",
    "MEDIUM",
    "MOST_SURVEYED",
    "NARROW",
    "Range",
    "best_box",
    "box_likelihood",
    "core_box",
    "region_and_by_m",
    "regions",
    "survey",
    "tiles",
    "windows",
]

NARROW, MEDIUM, BROAD = 3, 8, 16
"""The widths of boxes in cells, which are 0.3, 0.8 and 1.6 standard deviations."""
SLICES_IN_A_WINDOW = 4
MOST_WINDOWS = 4
MOST_SURVEYED = 6
"""Features."""
MOST_SURVEYED_AT_ONCE = 2000
"""Boxes times channels. It bounds the memory."""
IN_PLANES = 3
"""The features whose planes are surveyed too."""
BOX_HEIGHTS = (0.75, 0.6, 0.45, 0.3, 0.15)
"""A candidate's bumps are cut at each of these shares of their peaks, to find its best box."""
LOST_AT_AN_END = (0.05, 0.15)
MOST_CUTS = 4
"""These two are for the boxes around a lump in combinations of the features."""

IN_THE_BOX, BESIDE_THE_BOX, IN_THE_SIDEBAND = (
    slice(LEVELS * GROUP_NAMES.index(group) + LEVELS - 1, None, BIN_COUNT) for group in ("high", "beside", "sideband")
)
"""Each channel's bin with a box's cuts on the features: in its window of M, in the rest of the tail, and below."""

Range = tuple[float | None, float | None]


def _quotable(edges: Array) -> list[float]:
    """Each edge with few digits, within a tenth of the distance to its neighbours."""
    gaps = np.minimum(np.diff(edges, prepend=-np.inf), np.diff(edges, append=np.inf))
    gaps = np.where(np.isfinite(gaps), gaps, 1e-2 * np.abs(edges) + 1e-30)
    return [rounded_between(edge - gap / 10, edge + gap / 10) for edge, gap in zip(edges, gaps, strict=True)]


def _frame(variables: Sequence[str], learned: Ridges) -> Bounds:
    """The cuts on the features that just hold these ridges."""
    bounds: Bounds = {}
    for variable, (low, high) in zip(learned.plane.variables, learned.extent().T.tolist(), strict=True):
        if variable:
            margin = (high - low) / 20
            bounds[variables[variable]] = rounded_between(low - margin, low), rounded_between(high, high + margin)
    return bounds


def box_likelihood(
    fits: Sequence[BackgroundFit], boxes: Sequence[Bounds], enabled: Collection[str] = GROUPS
) -> BinnedModel:
    """Their cuts on M must be edges of slices."""
    channel = fits[0].background.channel
    return tail_likelihood(fits, [box(bounds, channel.variables, channel.cuts.tail_cut) for bounds in boxes], enabled)


def core_box(channel: Channel, candidate: Candidate, height: float = 0.45, m_height: float = 0.45) -> Bounds:
    """The cuts within which each of the candidate's bumps reaches `height`, and its profile `m_height`."""
    bounds = {channel.tail_variable: candidate.profile.range_above(m_height)}
    if candidate.derived:
        return bounds | (_frame(channel.variables, candidate.ridges) if candidate.ridges else {})
    for axis, factor in candidate.factors.items():
        bounds[channel.features[axis]] = replace(factor, edges=np.array(_quotable(factor.edges))).range_above(height)
    return bounds


def _cell_counts(background: Background, candidate: Candidate, events: Events) -> Array:
    """Of the data in the candidate's core, by (feature, cell)."""
    all_edges = background.binning.cell_edges
    data = events if events.role == "data" else events[:0]
    x = data.x[candidate.profile(data.m) * candidate.heights(data.m, data.x) >= THRESHOLDS[1]]
    size = max(map(len, all_edges)) + 1
    return np.array([np.bincount(cells, minlength=size) for cells in map(count_below, all_edges, x.T)])


def _boxes_around_events(fits: Sequence[BackgroundFit], candidate: Candidate) -> list[Bounds]:
    """For a lump in combinations of the features: cuts on the few features in which its events are most crowded."""
    background = fits[0].background
    counts = sum(fit.background.channel.total(partial(_cell_counts, fit.background, candidate)) for fit in fits)
    below = np.cumsum(counts, axis=1)
    boxes = []
    for lost in LOST_AT_AN_END:
        windows, kept_of_all = {}, {}
        for axis in candidate.factors:
            first, last = np.searchsorted(below[axis], np.array([lost, 1 - lost]) * below[axis, -1])
            ends = [None, *_quotable(background.binning.cell_edges[axis]), None]
            windows[axis] = ends[first], ends[last + 1]
            kept_of_all[axis] = background.scales[axis].quantiles[last] - background.scales[axis].quantiles[first]
        tightest = sorted(windows, key=kept_of_all.__getitem__)[:MOST_CUTS]
        for count in range(1, len(tightest) + 1):
            cuts = {background.channel.features[axis]: windows[axis] for axis in sorted(tightest[:count])}
            boxes.append(core_box(background.channel, candidate) | cuts)
    return boxes


def best_box(fits: Sequence[BackgroundFit], candidate: Candidate, enabled: Collection[str] = GROUPS) -> Bounds:
    """The most significant of the boxes that follow the candidate's contours."""
    channel = fits[0].background.channel
    if candidate.derived and not candidate.ridges:
        boxes = _boxes_around_events(fits, candidate)
    else:
        boxes = [core_box(channel, candidate, height, m_height) for m_height in THRESHOLDS for height in BOX_HEIGHTS]
    return boxes[int(np.argmax(signed_z(box_likelihood(fits, boxes, enabled))))]


def regions(boxes: Sequence[Bounds], model: BinnedModel) -> list[Region]:
    """Each box of a `box_likelihood` with the background that is expected there. Its own data do not pull that."""
    # Nor do those with the same features in the rest of the tail, where an excess may go on.
    kept = np.ones(model.data.shape[1])
    kept[BESIDE_THE_BOX] = 0
    others = tuple(replace(process, rates=process.rates * kept) for process in model.others)
    model = replace(
        model, data=model.data * kept, control=model.control * kept, pedestal=model.pedestal * kept, others=others
    )
    # With plenty of added signal, μ is off its bound at zero, and takes up whatever the box's data do.
    # Any amount will do that lifts the data well above the background; this one lifts them by ten errors.
    observed = model.data[:, IN_THE_BOX].sum(axis=1)
    background = (model.control / model.exposure)[:, IN_THE_BOX].sum(axis=1)
    added = 10 + (background - observed).clip(min=0) + 10 * np.sqrt(observed + background)
    fit = fit_binned(replace(model, data=model.data + added[:, None] * model.signal.rates), None)

    expected = fit.background[:, IN_THE_BOX].sum(axis=1)
    # μ is the box's count less its background, so the background's variance is that of μ less that of the count.
    variances = strength_error(model, fit) ** 2 - np.maximum(observed + added, expected)
    # Where the control has no event, it could have had one.
    is_empty = model.control[:, IN_THE_BOX].sum(axis=1) < 1
    errors = np.sqrt(np.maximum(variances, is_empty / model.exposure[:, IN_THE_BOX].min(axis=1) ** 2))
    return list(map(Region, boxes, observed.round().astype(int).tolist(), expected.tolist(), errors.tolist()))


def windows(binning: Binning) -> list[Range]:
    """A few ranges of M that tile the tail."""
    lower_edges = binning.slice_edges[binning.first_tail_slice - 1 :: SLICES_IN_A_WINDOW][:MOST_WINDOWS]
    return list(pairwise([*lower_edges.tolist(), None]))


def region_and_by_m(fits: Sequence[BackgroundFit], bounds: Bounds) -> list[Region]:
    """A box, and then its cuts on the features: in the sideband, as the background has it, and in each window of M."""
    background = fits[0].background
    variable = background.channel.tail_variable
    boxes = [bounds, *(bounds | {variable: window} for window in windows(background.binning))]
    model = box_likelihood(fits, boxes)

    weights = (np.exp(model.offset) / model.exposure)[0, IN_THE_SIDEBAND]
    control = model.control[0, IN_THE_SIDEBAND]
    in_sideband = Region(
        cuts=bounds | {variable: (None, background.binning.tail_cut)},
        observed=round(model.data[0, IN_THE_SIDEBAND].sum()),
        expected=float(weights @ (control - model.pedestal[0, IN_THE_SIDEBAND])),
        expected_error=float(np.sqrt(weights**2 @ control)),
    )
    region, *in_windows = regions(boxes, model)
    return [region, in_sideband, *in_windows]


def tiles(
    channel: Channel, binning: Binning, axes: Sequence[int], width: int, m_ranges: Sequence[Range]
) -> list[Bounds]:
    """The boxes, about `width` cells wide, that fill the space of these features in each range of M."""
    ranges = []
    for axis in axes:
        edges = _quotable(binning.cell_edges[axis])
        # A feature with few values keeps a box for each.
        step = width if len(edges) > 2 * MEDIUM else 1
        ranges.append(list(pairwise([None, *edges[(len(edges) - 1) % step // 2 :: step], None])))
    names = [channel.tail_variable, *(channel.features[axis] for axis in axes)]
    return [dict(zip(names, cuts, strict=True)) for cuts in product(m_ranges, *ranges)]


def survey(fits: Sequence[BackgroundFit], first_axes: Sequence[int]) -> list[Box]:
    """Each feature in each window of M, and each plane over the whole tail. The `first_axes` are surely in it."""
    channel = fits[0].background.channel
    binning = fits[0].background.binning
    axes = list(dict.fromkeys([*first_axes, *range(len(channel.features))]))[:MOST_SURVEYED]
    whole_tail: Range = binning.tail_cut, None
    boxes = []
    for axis in axes:
        boxes += tiles(channel, binning, [axis], MEDIUM, list(dict.fromkeys([whole_tail, *windows(binning)])))
    for plane in combinations(sorted(axes[:IN_PLANES]), 2):
        boxes += tiles(channel, binning, plane, MEDIUM, [whole_tail])

    batch_size = max(MOST_SURVEYED_AT_ONCE // len(fits), 1)
    batches = [boxes[start : start + batch_size] for start in range(0, len(boxes), batch_size)]
    return [surveyed for batch in batches for surveyed in _survey_boxes(fits, batch)]


def _survey_boxes(fits: Sequence[BackgroundFit], boxes: Sequence[Bounds]) -> Iterator[Box]:
    """It takes one pass over the events."""
    model = box_likelihood(fits, boxes)
    figures = np.column_stack([signed_z(model), Exclusion(model).limits(), Exclusion(asimov(model)).limits()])

    # The bands of an expected limit are slow to find, so only the boxes whose limits are plotted get them.
    channel = fits[0].background.channel
    whole_tail = channel.cuts.tail_cut, None
    plotted = [row for row, cuts in enumerate(boxes) if len(cuts) == 2 and cuts[channel.tail_variable] == whole_tail]
    bands = dict(zip(plotted, expected_limits(model[plotted]).T.tolist(), strict=True)) if plotted else {}

    for row, region in enumerate(regions(boxes, model)):
        z_local, limit, median = figures[row].tolist()
        yield Box(
            **vars(region), z_local=z_local, limit=limit, expected_limit=median, expected_limits=bands.get(row, [])
        )
