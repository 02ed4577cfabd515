"""What an excess means in events, in the features, and in plain cuts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.likelihood.binned import STRENGTH, discovery
from conrad_coffea.models.flow.marginals import weighted_quantiles
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.candidates.bins import binned
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Place
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate, climb, nearest
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.candidates.scan import PROMISING, scan
from conrad_coffea.significance.candidates.shapes import BOX, Shape, kernels, levels
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.excess.findings import Excess, Interval, Region
from conrad_coffea.significance.excess.lumps import Lump, fit_lump
from conrad_coffea.significance.grid import CELLS
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = ["Described", "describe_excesses", "locate", "region_of"]

MOST_EXCESSES = 4
FURTHER_FROM = 3.0
HALO = 0.05
"""Events with more than this chance to belong to an excess are left out of further fits and scans."""
RIVALS = 20


@dataclass(frozen=True)
class Described:
    excess: Excess
    lump: Lump
    purity: float
    """The share of the lump that the sideband does not explain."""

    def covers(self, events: Pooled) -> Array:
        return np.asarray((self.lump.place(events) > 0) | (self.lump.share(events) > HALO))


def _interval(values: Array, weights: Array) -> Interval:
    """The peak is the middle of the range's densest quarter, which a long tail does not move."""
    quantiles, ranges = weighted_quantiles(values, weights, np.linspace(0, 1, 201)), []
    for size in (136, 68, 34):
        start = int(np.argmin(quantiles[size:] - quantiles[:-size]))
        quantiles = quantiles[start : start + size + 1]
        ranges.append(quantiles)
    return Interval(float(np.median(ranges[-1])), float(ranges[0][0]), float(ranges[0][-1]))


def locate(events: Pooled, weights: Array, names: Sequence[str]) -> dict[str, Interval]:
    """Where weighted events lie. `names` are those of M and the features."""
    rows = np.flatnonzero(weights > 1e-3 * weights.max(initial=0))
    if not len(rows):
        return {}
    return {
        name: _interval(values[rows], weights[rows])
        for name, values in zip(names, (events.m, *events.x.T), strict=True)
    }


def _best_box(tally: Tally, hypothesis: Hypothesis, place: Place) -> Candidate:
    """The most significant box, with a plain window in M, near the place's core."""
    profiles, heights = hypothesis.profiles.values, place(tally.fit.design.events) * tally.kept
    plain = np.all((profiles == 0) | (profiles == 1), axis=1)
    overlaps = profiles @ place.profile[hypothesis.first :] / np.linalg.norm(profiles, axis=1)
    core = tally.cells[:, heights >= heights.max() / 3]
    chosen = {
        axis: nearest(BOX, np.sign(np.bincount(core[axis], minlength=CELLS))) for axis in place.candidate.shape.axes
    }
    chosen = {axis: kernel or len(kernels(BOX).values) - 1 for axis, kernel in chosen.items()}
    start = Candidate(Shape.product(BOX, chosen), int(np.argmax(overlaps * plain)))
    residuals = Residuals.of(tally.fit, tally.cells, hypothesis, tally.kept)
    # Another excess must not draw the box away.
    own = np.where(levels([place.candidate.shape], residuals.cells)[0] > 0, residuals.values, np.float32(0))
    rivals = climb(replace(residuals, values=own), start, plain).neighbours(RIVALS)
    priors = [one.shape.log_prior(len(tally.cells)) for one in rivals]
    return rivals[int(np.argmax(discovery(binned(tally, hypothesis, rivals).model).z ** 2 / 2 + priors))]


def region_of(tally: Tally, hypothesis: Hypothesis, place: Place, names: Sequence[str]) -> Region:
    """The expectation is that of the likelihood with a free excess, so the region's own data do not pull it."""
    box = _best_box(tally, hypothesis, place)
    slices = hypothesis.first + np.flatnonzero(hypothesis.profiles.values[box.profile])
    edges = [*place.slicing.slice_edges.tolist(), None]
    cuts = {names[0]: (edges[slices[0] - 1], edges[slices[-1]])}
    for axis, kernel in zip(box.shape.axes, box.shape.kernels, strict=True):
        cuts[names[axis + 1]] = tally.grid.bounds(axis, *np.flatnonzero(kernels(BOX).values[kernel])[[0, -1]])
    model = binned(tally, hypothesis, [box]).model
    fit, observed = discovery(model, asymptotic=True).fit, model.data[0, -1]
    expected = float(fit.background[0, -1] + fit.others[0, -1])
    variance = fit.covariance(0)[STRENGTH, STRENGTH] - max(observed, expected)
    # Where the control has no event, it could have had one.
    error = float(np.sqrt(max(variance, model.exposure[0, -1] ** -2 * (model.control[0, -1] < 1))))
    return Region(cuts, round(observed), expected, error)


def _described(
    search: TailSearch, found: Searched, clean: Morphed, earlier: Sequence[Described], names: Sequence[str]
) -> Described:
    """`clean` is a fit that the excess has not pulled."""
    design, best = clean.fit.design, found.scan.best
    events, in_tail = design.events, design.slices >= search.hypothesis.first
    left = np.prod([1 - one.lump.share(events).clip(max=0.999) for one in earlier], axis=0)
    inside = found.place(events) > 0
    lump, error = fit_lump(clean.fit, found.place, inside | in_tail & clean.fit.used, clean.fit.odds / left)
    model = binned(found.tally, search.hypothesis, [best.candidate]).model
    plain = discovery(model, asymptotic=True)
    strength, own = plain.fit.parameters[0, STRENGTH], model.signal[0] > 0
    purity = float(strength / (strength + plain.fit.others[0, own].sum() + 1e-9))
    shares = purity * lump.share(events) * left * design.is_data
    size, features = float(shares.sum()), [names[axis + 1] for axis in best.candidate.shape.axes]
    # A size is known no better than that the excess is there.
    excess = Excess(
        size, max(error, size / max(best.z_local, 1)), best.z_local, locate(events, shares, names), features
    )
    region = region_of(found.tally, search.hypothesis, found.place, names)
    return Described(replace(excess, region=region, z_asymptotic=float(plain.z[0])), lump, purity)


def describe_excesses(
    search: TailSearch, found: Searched, clean: Morphed, names: Sequence[str]
) -> tuple[list[Described], Morphed]:
    """The leading excess, and further ones while the rest is significant. Also the fit without any of them."""
    described = [_described(search, found, clean, [], names)]

    while found.scan.z > FURTHER_FROM:
        kept = Outside([one.covers for one in described])
        clean = search.fit(clean, kept.places)
        if len(described) == MOST_EXCESSES:
            break
        tally = Tally(clean, search.grid, search.sideband.changes.each, search.extrapolation, kept)
        rest = scan(tally, search.hypothesis, search.further(clean, kept), PROMISING)
        if rest.z <= FURTHER_FROM:
            break
        found = Searched(
            rest, clean, tally, Place.of(rest.best.candidate, search.grid, found.place.slicing, search.hypothesis)
        )
        described.append(_described(search, found, search.fit(clean, [*kept.places, found.place]), described, names))
    return described, clean
