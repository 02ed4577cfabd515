"""Regions in plain cuts, with the events that are seen and expected there, and a survey of the tail in such boxes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, product

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.significance.old.binned import STRENGTH, BinnedModel, asimov, fit_binned
from conrad_coffea.significance.old.limits import Exclusion
from conrad_coffea.significance.candidates.combination import Combined, of_candidates, of_pattern
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Bounds, Pattern
from conrad_coffea.significance.candidates.profiles import GROUPS, STEPS, profiles
from conrad_coffea.significance.candidates.proposals import Candidate, climb, nearest
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.candidates.shapes import BOX, Shape, kernels, levels
from conrad_coffea.significance.excess.findings import Box, Goodness, Region
from conrad_coffea.significance.grid import CELLS
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = [
    "BROAD",
    "MEDIUM",
    "NARROW",
    "best_box",
    "bounds_of",
    "box_likelihood",
    "boxes",
    "broad_boxes",
    "by_m",
    "counted",
    "goodness",
    "region_of",
    "survey",
    "surveyed",
    "windows",
]

RIVALS = 20
NARROW, MEDIUM, BROAD = ((0, *range(first, CELLS - 3, width), CELLS) for first, width in ((4, 2), (4, 5), (9, 10)))
"""The cells at which the boxes along a feature start. They are 0.3, 0.8 and 1.6 standard deviations wide."""
SLICES_A_WINDOW, MOST_WINDOWS = 3, 4
MOST_SURVEYED, IN_PLANES = 6, 3
"""Features."""
FEWEST_IN_A_CELL = 5.0
"""The information from which a cell enters χ²."""
SIGNAL = slice(2 * GROUPS - 1, None, 2 * GROUPS)
"""A box's bin in each channel."""
BESIDE = 3
"""The bin of its cuts on the features, outside its window of M."""


def bounds_of(search: TailSearch, box: Candidate) -> Bounds:
    slices, edges = np.flatnonzero(search.parts[0].hypothesis.profiles.values[box.profile]), search.slicing.tail_edges
    bounds: Bounds = {search.names[0]: (float(edges[slices[0]]), [*edges.tolist(), None][slices[-1] + 1])}
    for axis, kernel in zip(box.shape.axes, box.shape.kernels, strict=True):
        bounds[search.names[axis + 1]] = search.grid.bounds(axis, *np.flatnonzero(kernels(BOX).values[kernel])[[0, -1]])
    return bounds


def best_box(search: TailSearch, found: Searched) -> Bounds:
    """The most significant box, with a plain window in M, near the leading candidate's core."""
    tallies, best = found.members, found.scan.best.candidate
    known = tallies[0].hypothesis.profiles.values
    plain = np.all((known == 0) | (known == 1), axis=1)
    overlaps = known @ known[best.profile] / np.linalg.norm(known, axis=1)
    heights = np.concatenate([found.place(one.fit.design.events) * one.kept for one in tallies])
    core = np.hstack([one.cells for one in tallies])[:, heights >= heights.max() / 3]
    chosen = {axis: nearest(BOX, np.sign(np.bincount(core[axis], minlength=CELLS))) for axis in best.shape.axes}
    chosen = {axis: kernel or len(kernels(BOX).values) - 1 for axis, kernel in chosen.items()}
    start = Candidate(Shape.product(BOX, chosen), int(np.argmax(overlaps * plain)))
    residuals = Residuals.join([Residuals.of(one.fit, one.cells, one.hypothesis, one.kept) for one in tallies])
    # Another excess must not draw the box away.
    own = replace(residuals, values=residuals.values * (levels([best.shape], residuals.cells)[0] > 0))
    summit = climb(own if best.sign > 0 else own.flipped(), start, plain)
    rivals = summit.neighbours(RIVALS)
    priors = [one.shape.log_prior(len(search.grid.edges)) for one in rivals]
    return bounds_of(search, rivals[int(np.argmax(of_candidates(tallies, rivals).signed_z() ** 2 / 2 + priors))])


def counted(model: BinnedModel) -> Iterator[tuple[int, float, float]]:
    """Of each box: the events observed and expected, and the error. Its own data do not pull the expectation."""
    # Nor do those with the same features in the rest of the tail, where an excess may go on.
    kept = np.arange(model.data.shape[1]) % (2 * GROUPS) != BESIDE
    counts = {name: getattr(model, name) * kept for name in ("data", "control", "pedestal")}
    model = replace(
        model, **counts, migrated=model.migrated * kept[:, None], unsimulated=model.unsimulated * kept[:, None]
    )
    # Added signal keeps the strength off its bound at zero, where a deficit would pull the background.
    lifted = replace(
        model, data=model.data + model.signal * (10 + 10 * np.sqrt(model.data[:, SIGNAL].sum(axis=1)))[:, None]
    )
    fit, observed = fit_binned(lifted, None), model.data[:, SIGNAL].sum(axis=1)
    expected = (fit.background + fit.others)[:, SIGNAL].sum(axis=1)
    variances = fit.variances(model)[:, STRENGTH, STRENGTH] - np.maximum(lifted.data[:, SIGNAL].sum(axis=1), expected)
    # Where the control has no event, it could have had one.
    least = np.min(model.exposure[:, SIGNAL], axis=1) ** -2 * (model.control[:, SIGNAL].sum(axis=1) < 1)
    errors = np.sqrt(np.maximum(variances, least))
    return zip(observed.round().astype(int).tolist(), expected.tolist(), errors.tolist(), strict=True)


def box_likelihood(tallies: Sequence[Tally], bounds: Bounds, names: Sequence[str]) -> Combined:
    return of_pattern(tallies, Pattern.box(bounds, names, tallies[0].fit.design.slicing.cuts.tail_cut))


def region_of(tallies: Sequence[Tally], bounds: Bounds, names: Sequence[str]) -> Region:
    return Region(bounds, *next(counted(box_likelihood(tallies, bounds, names).model)))


def windows(search: TailSearch) -> list[int]:
    """The profiles of the whole tail, and of a few ranges of M that tile it."""
    known = profiles(count := len(search.slicing.tail_edges)).values
    ends = [*range(0, count, SLICES_A_WINDOW)[:MOST_WINDOWS], count]
    wanted = [STEPS[-1] * ((np.arange(count) >= low) & (np.arange(count) < high)) for low, high in pairwise(ends)]
    return list(dict.fromkeys([0, *(int(np.argmax(np.all(known == one, axis=1))) for one in wanted)]))


def by_m(search: TailSearch, tallies: Sequence[Tally], bounds: Bounds) -> list[Region]:
    """The cuts on the features: in the sideband, as the background's events have it, and in each range of the tail."""
    variable, pattern = (
        search.names[0],
        Pattern.box(bounds | {search.names[0]: (None, None)}, search.names, search.slicing.cuts.tail_cut),
    )
    # With one channel, a window is made of whole slices, and the counts by slice serve for all.
    counts, found = [one.count_in(pattern) for one in tallies if len(search.parts) == 1], []
    for profile in windows(search)[1:] or [0]:
        cuts = bounds | bounds_of(search, Candidate(Shape(BOX, (), ()), profile))
        window = Pattern.box(cuts, search.names, search.slicing.cuts.tail_cut)
        model = of_pattern(tallies, window, counts=counts).model
        found.append(Region(cuts, *next(counted(model))))
    data, control, pedestal, exposure, offset = (
        one[0, 1 :: 2 * GROUPS] for one in (model.data, model.control, model.pedestal, model.exposure, model.offset)
    )
    scale, cuts = np.exp(offset) / exposure, bounds | {variable: (None, search.slicing.cuts.tail_cut)}
    return [
        Region(cuts, round(data.sum()), float(scale @ (control - pedestal)), float(np.sqrt(scale**2 @ control))),
        *found,
    ]


def tiles(starts: Sequence[int], axes: Sequence[int]) -> list[Shape]:
    """The boxes that fill the space of these features."""
    cells = np.arange(CELLS)
    along = [nearest(BOX, (cells >= low) & (cells < high)) for low, high in pairwise(starts)]
    return [Shape.product(BOX, dict(zip(axes, one, strict=True))) for one in product(along, repeat=len(axes))]


def boxes(
    search: TailSearch,
    tallies: Sequence[Tally],
    starts: Sequence[int],
    spaces: Sequence[Sequence[int]],
    ranges: Sequence[Sequence[int]],
) -> Iterator[tuple[list[Candidate], Combined]]:
    """The tiles of some spaces of features, each space with its own profiles, if there are any."""
    candidates = [
        Candidate(one, at)
        for space, own in zip(spaces, ranges, strict=True)
        for at in own
        for one in tiles(starts, space)
    ]
    # Tied values leave some boxes without any value.
    if candidates := [one for one in candidates if all(low != high for low, high in bounds_of(search, one).values())]:
        merged = np.array(starts, np.uint8)[np.searchsorted(starts, np.arange(CELLS), side="right") - 1]
        combined = of_candidates(tallies, candidates, merged)
        yield candidates, replace(combined, model=combined.model.without_idle())


def broad_boxes(search: TailSearch, tallies: Sequence[Tally]) -> Iterator[tuple[list[Bounds], BinnedModel]]:
    """Along each feature, in each window of M."""
    for axes in surveyed(search):
        for candidates, combined in boxes(
            search, tallies, BROAD, [[one] for one in axes], [windows(search)] * len(axes)
        ):
            yield [bounds_of(search, one) for one in candidates], combined.model


def surveyed(search: TailSearch, first: Sequence[int] = ()) -> list[list[int]]:
    """The features of a survey, in sets that are counted at once. The first set also has its planes."""
    axes = list(dict.fromkeys([*first, *range(len(search.grid.edges))]))[:MOST_SURVEYED]
    return [sorted(axes[at : at + IN_PLANES]) for at in range(0, len(axes), IN_PLANES)]


def survey(search: TailSearch, tallies: Sequence[Tally], first: Sequence[int]) -> list[Box]:
    """Each feature in each window of M, and each plane over the whole tail. The features `first` are surely in it."""
    found = []
    for turn, axes in enumerate(surveyed(search, first)):
        planes = [] if turn else list(combinations(axes, 2))
        spaces, ranges = [*([one] for one in axes), *planes], [windows(search)] * len(axes) + [[0]] * len(planes)
        for candidates, combined in boxes(search, tallies, MEDIUM, spaces, ranges):
            figures = np.vstack(
                [combined.signed_z(), *(Exclusion(one).limits() for one in (combined.model, asimov(combined.model)))]
            ).T.tolist()
            rows = zip(candidates, counted(combined.model), figures, strict=True)
            found += [Box(bounds_of(search, one), *counts, *rest) for one, counts, rest in rows]
    return found


def goodness(search: TailSearch, tallies: Sequence[Tally]) -> Goodness:
    """Of the fitted background in the tail, in broad cells of the first features and in ranges of M, by channel."""
    chi2, ndof = 0.0, 0
    for tally in tallies:
        fit, rows = tally.fit, slice(tally.fit.design.starts[tally.hypothesis.first], None)
        cells = np.minimum((fit.design.slices[rows] - tally.hypothesis.first) // SLICES_A_WINDOW, MOST_WINDOWS - 1)
        ranges, cells = len(np.unique(cells)), cells.astype(int)
        for axis in surveyed(search)[0]:
            cells = cells * len(BROAD) + np.searchsorted(BROAD, tally.cells[axis, rows], side="right")
        residuals, variances = (np.bincount(cells, one[rows]) for one in (fit.residuals, fit.information))
        full = variances > FEWEST_IN_A_CELL
        chi2, ndof = chi2 + float(np.sum(residuals[full] ** 2 / variances[full])), ndof + int(full.sum()) - ranges
    return Goodness(chi2, max(ndof, 1), float(chdtrc(max(ndof, 1), chi2)))
