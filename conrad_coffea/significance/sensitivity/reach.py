"""How many events a discovery takes: of a simulated signal, or of one that fills a box."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtri_exp

from conrad_coffea.core.arrays import Array
from conrad_coffea.likelihood.binned import BinnedModel, asimov
from conrad_coffea.likelihood.limits import expected_significance, strength_for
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
NEAR_ENOUGH, MOST_SEARCHES = 0.7, 3
"""In σ: the distance from a level within which a search's result is only corrected by the curve's slope."""
USUAL_GAIN = 3.0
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
    """For each of the `LEVELS`, from whole searches near it. None if as many as the tail has would not do."""
    logs, searched = np.log(curve.amounts), dict[float, float]()

    def solved(level: float) -> float:
        """The log amount at which the curve reaches the level, when it is bent to pass through the searches."""
        known = np.array(sorted(searched)) if searched else logs[:1]
        misses = [searched[one] - np.interp(one, logs, curve.z) if searched else 0.0 for one in known]
        finer = np.union1d(np.linspace(logs[0], logs[-1], 1000), known)
        bent = np.interp(finer, logs, curve.z) + np.interp(finer, known, misses)
        return float(finer[np.argmax(bent >= level)]) if bent.max() >= level else math.inf

    for level in LEVELS:
        for _ in range(MOST_SEARCHES):
            if (
                any(abs(z - level) < NEAR_ENOUGH for z in searched.values())
                or (at := min(solved(level), logs[-1])) in searched
            ):
                break
            searched[at] = median_z(channels, signals, math.exp(at))
    return [math.exp(at) if math.isfinite(at := solved(level)) else None for level in LEVELS]
