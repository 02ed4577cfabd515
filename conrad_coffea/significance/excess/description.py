"""What an excess means in events, in the features, and in plain cuts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.marginals import weighted_quantiles
from conrad_coffea.significance.old.binned import STRENGTH, BinnedModel, discovery, half_event
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.candidates.combination import Combined, of_pattern
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Bounds, Outside, Place
from conrad_coffea.significance.candidates.scan import PROMISING, scan
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.excess.findings import Excess, Interval, Share
from conrad_coffea.significance.excess.lumps import Lump, fit_lump
from conrad_coffea.significance.excess.regions import best_box, by_m, region_of
from conrad_coffea.significance.tail import Searched, TailSearch

__all__ = ["Described", "Measured", "describe", "describe_further", "locate", "measure"]

MOST_EXCESSES = 4
FURTHER_FROM = 3.0
HALO = 0.05
"""Events with more than this chance to belong to an excess are left out of further fits and scans."""


@dataclass(frozen=True)
class Measured:
    """A candidate with its likelihood. Its size is the likelihood's strength, and it has no location yet."""

    excess: Excess
    place: Place
    channels: tuple[int, ...]
    likelihood: Combined
    purity: float
    """The share of its excess that the sideband does not explain."""

    @property
    def exported(self) -> BinnedModel:
        return _exported(self.likelihood.model)


@dataclass(frozen=True)
class Described:
    excess: Excess
    lump: Lump
    channels: tuple[int, ...]
    purity: float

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


def locate(parts: Sequence[tuple[Pooled, Array]], names: Sequence[str]) -> dict[str, Interval]:
    """Where events with these weights lie. `names` are those of M and the features."""
    least = 1e-3 * max(weights.max(initial=0) for _, weights in parts)
    table = np.vstack(
        [np.column_stack([one[own > least].m, one.x[own > least], own[own > least]]) for one, own in parts]
    )
    return {name: _interval(values, table[:, -1]) for name, values in zip(names, table.T, strict=False) if len(table)}


def _exported(model: BinnedModel) -> BinnedModel:
    """With the control's half of the continuity correction, so that the data's counts stay those that were seen."""
    return replace(model, control=model.control + half_event(model))


def _strength(model: BinnedModel) -> tuple[float, float, float]:
    """Its value and error, and the share of the signal's bins' excess that it makes up."""
    fit = discovery(model, asymptotic=True).fit
    strength, error = fit.parameters[0, STRENGTH], np.sqrt(np.abs(fit.variances(model)[0, STRENGTH, STRENGTH]))
    return float(strength), float(error), float(strength / (strength + fit.others[model.signal > 0].sum() + 1e-9))


def _by_channel(
    search: TailSearch, tallies: Sequence[Tally], place: Place, bounds: Bounds
) -> tuple[dict[str, Share], float]:
    """Also the chance that free strengths fit so much better than a common one."""
    counts, shares, gain = [one.count_in(place.pattern) for one in tallies], {}, 0.0
    for part, tally, counted in zip(search.parts, tallies, counts, strict=True):
        own, region = of_pattern([tally], place.pattern, counts=[counted]), region_of([tally], bounds, search.names)
        seen = region.observed, region.expected, region.expected_error
        size, error, _ = _strength(own.model)
        shares[part.channel.name] = Share(size, error, float(own.signed_z()[0]), *seen)
        gain += float(discovery(own.model, asymptotic=True).z[0]) ** 2
    gain -= float(discovery(of_pattern(tallies, place.pattern, counts=counts).model, asymptotic=True).z[0]) ** 2
    return shares, float(chdtrc(len(tallies) - 1, max(gain, 0)))


def measure(
    search: TailSearch,
    tallies: Sequence[Tally],
    place: Place,
    channels: tuple[int, ...],
    bounds: Bounds,
    likelihood: Combined | None = None,
) -> Measured:
    """`tallies` are those of all channels, and `bounds` the cuts of the candidate's region."""
    members = [tallies[at] for at in channels]
    likelihood, features = (
        likelihood or of_pattern(members, place.pattern),
        [search.names[at + 1] for at in place.pattern.axes],
    )
    size, error, purity = _strength(likelihood.model)
    shares, agreement = _by_channel(search, tallies, place, bounds) if len(tallies) > 1 else ({}, None)
    excess = Excess(
        size,
        error,
        float(discovery(likelihood.model).z[0]),
        {},
        features,
        region_of(members, bounds, search.names),
        float(discovery(_exported(likelihood.model), asymptotic=True).z[0]),
        by_m(search, members, bounds),
        shares,
        agreement,
    )
    return Measured(excess, place, channels, likelihood, purity)


def describe(
    search: TailSearch, found: Measured, clean: Sequence[Morphed], earlier: Sequence[Described] = ()
) -> Described:
    """With the size and the location of a smooth lump. `clean` are fits that the excess has not pulled."""
    compared, lefts = [], []
    for at in found.channels:
        fit = clean[at].fit
        events, in_tail = fit.design.events, fit.design.slices >= search.parts[at].hypothesis.first
        lefts.append(
            np.prod([1 - one.lump.share(events).clip(max=0.999) for one in earlier if at in one.channels], axis=0)
        )
        compared.append((fit, (found.place(events) > 0) | in_tail & fit.used, fit.odds / lefts[-1]))
    lump, error = fit_lump(found.place, compared)
    shares = [
        (fit.design.events, found.purity * lump.share(fit.design.events) * left * fit.design.is_data)
        for (fit, *_), left in zip(compared, lefts, strict=True)
    ]
    size = sum(float(one.sum()) for _, one in shares)
    # A size is known no better than that the excess is there.
    error = max(error, size / max(found.excess.z_local, 1))
    excess = replace(found.excess, events=size, error=error, location=locate(shares, search.names))
    return Described(excess, lump, found.channels, found.purity)


def describe_further(
    search: TailSearch, first: Described, clean: list[Morphed]
) -> tuple[list[Described], list[Morphed]]:
    """A significant excess, and further ones while the rest is significant. Also the fits without any of them."""
    described = [first]
    while True:
        kept = Outside([one.covers for one in described])
        clean = search.fit(clean, kept.places)
        if len(described) == MOST_EXCESSES:
            return described, clean
        rest = scan(tallies := search.tallies(clean, kept), search.further(clean, kept), PROMISING)
        if rest.z <= FURTHER_FROM:
            return described, clean
        found = Searched(rest, tallies, search.place(rest.best.candidate))
        measured = measure(search, tallies, found.place, rest.best.channels, best_box(search, found))
        described.append(describe(search, measured, search.fit(clean, [*kept.places, found.place]), described))
