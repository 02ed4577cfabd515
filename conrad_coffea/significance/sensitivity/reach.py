"""How many events a discovery takes: of a simulated signal, or of one that fills a box."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtri_exp

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.old.binned import BinnedModel, asimov
from conrad_coffea.significance.old.limits import expected_significance, strength_for
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Bounds
from conrad_coffea.significance.candidates.profiles import GROUPS
from conrad_coffea.significance.candidates.proposals import Candidate
from conrad_coffea.significance.candidates.scan import log_prior, ways
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.excess.regions import BROAD, MEDIUM, NARROW, SIGNAL, bounds_of, boxes, surveyed, windows
from conrad_coffea.significance.sensitivity.expected import median_z
from conrad_coffea.significance.sensitivity.signals import SignalEvents, Tailored
from conrad_coffea.significance.tail import TailSearch
from conrad_coffea.significance.trials import log_term_for

__all__ = ["LEVELS", "Curve", "Tile", "events_needed", "first_estimate", "reach_map"]

LEVELS = (5.0, 3.0)
WIDTHS = {"narrow": NARROW, "medium": MEDIUM, "broad": BROAD}
AMOUNTS = 60
NEAR_ENOUGH, MOST_SEARCHES = 0.7, 6
"""In σ: the distance from a level within which a search's result is only corrected by the curve's slope."""
FOLLOWS = 0.4
"""In the log amount: while the searches agree this well on the curve's error, it is trusted from level to level."""
USUAL_GAIN = 8.0
"""In the log term: what a candidate's neighbours and the noise add. It only places the first search."""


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


def _log_priors(tallies: Sequence[Tally], candidates: Sequence[Candidate]) -> Array:
    together = ways(len(tallies))[tuple(range(len(tallies)))]
    return np.array([log_prior(tallies[0], one) + together for one in candidates])


def reach_map(search: TailSearch, tallies: Sequence[Tally]) -> Iterator[Tile]:
    """Boxes of three widths along each feature, in the planes and in the volume of the first three, by window of M.

    The events are those with which the box alone gives 5σ. The candidates around it add to that, so fewer suffice.
    """
    for turn, axes in enumerate(surveyed(search)):
        sets: list[tuple[str, list[tuple[int, ...]]]] = [("narrow", [(axis,)]) for axis in axes]
        sets += [
            (width, [one for size in range(1, 2 if turn else most) for one in combinations(axes, size)])
            for width, most in (("medium", 3), ("broad", 4))
        ]
        for width, spaces in sets:
            for candidates, combined in boxes(search, tallies, WIDTHS[width], spaces, [windows(search)] * len(spaces)):
                expected = asimov(combined.model)
                window = expected.data.reshape(len(candidates), -1, GROUPS, 2)[:, :, -1].sum(axis=(1, 2))
                z = -ndtri_exp(_log_priors(tallies, candidates) - log_term_for(LEVELS[0]))
                needed, backgrounds = (
                    strength_for(expected, z, window + 10 * z**2),
                    expected.data[:, SIGNAL].sum(axis=1),
                )
                for one, background, events in zip(candidates, backgrounds.tolist(), needed.tolist(), strict=True):
                    yield Tile(bounds_of(search, one), width, background, events if math.isfinite(events) else None)


def first_estimate(tallies: Sequence[Tally], tailored: Tailored) -> Curve:
    expected, (prior,) = asimov(tailored.likelihood.model), _log_priors(tallies, [tailored.candidate])
    amounts = np.geomspace(3, sum(one.yields[one.hypothesis.first :].sum() for one in tallies), AMOUNTS)
    z = np.maximum.accumulate(expected_significance(BinnedModel.join([expected] * AMOUNTS), amounts))
    return Curve(
        amounts,
        np.sqrt(np.maximum(z**2 + 2 * (prior + USUAL_GAIN), 0)) + np.minimum(z - np.sqrt(-2 * (prior + USUAL_GAIN)), 0),
    )


def events_needed(channels: Sequence[Channel], signals: Sequence[SignalEvents], curve: Curve) -> list[float | None]:
    """For each of the `LEVELS`, from whole searches near it. None if as many as the tail has would not do.

    The curve is mostly wrong by a factor on the amount. Each search measures that factor.
    """
    logs, searched = np.log(curve.amounts), dict[float, float]()

    def due(z: float) -> float:
        """The log amount for which the curve gives z. Beyond its end, each further σ counts as a factor of e."""
        return float(np.interp(z, curve.z, logs) + max(z - curve.z[-1], 0))

    def disagreement() -> float:
        """Of the searches, on the logarithm of that factor."""
        return float(np.ptp([at - due(z) for at, z in searched.items()]))

    def solved(level: float) -> tuple[float, bool]:
        """The log amount, and whether the searches are near enough to tell."""
        low = max((one for one in searched.items() if one[1] < level), default=None)
        high = min((one for one in searched.items() if one[1] >= level), default=None)
        miss = min((abs(z - level) for z in searched.values()), default=math.inf)
        if low and high:
            return float(np.interp(due(level), [due(low[1]), due(high[1])], [low[0], high[0]])), miss < 2 * NEAR_ENOUGH
        if not (nearest := low or high):
            return due(level), False
        # Where more events have helped little, the steps grow.
        haste = 1 if high else math.exp(min(disagreement(), 2))
        return nearest[0] + haste * (due(level) - due(nearest[1])), abs(nearest[1] - level) * haste < NEAR_ENOUGH

    for level in LEVELS:
        for _ in range(MOST_SEARCHES):
            at, near = solved(level)
            if near or (at := min(at, logs[-1])) in searched:
                break
            searched[at] = median_z(channels, signals, math.exp(at))
        if disagreement() < FOLLOWS:
            break
    found = [(solved(level)[0], level) for level in LEVELS]
    return [
        math.exp(at) if at <= logs[-1] and max(searched.values()) > level - NEAR_ENOUGH else None for at, level in found
    ]
