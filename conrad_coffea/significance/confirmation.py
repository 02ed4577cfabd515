"""An earlier run's leading candidate on other data, with nothing chosen on them (method.md, "Confirmation")."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.threads import one_thread
from conrad_coffea.significance.old.binned import discovery, fit_binned
from conrad_coffea.significance.candidates.combination import Combined, of_pattern
from conrad_coffea.significance.candidates.counts import Sum, Tally
from conrad_coffea.significance.candidates.places import Bounds, Pattern, Place
from conrad_coffea.significance.candidates.profiles import GROUPS
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.excess.checks import SIGNIFICANT
from conrad_coffea.significance.excess.description import Measured, describe, measure
from conrad_coffea.significance.global_test import Unblinded
from conrad_coffea.significance.outcome import Outcome
from conrad_coffea.significance.tail import SET_ASIDE_FROM

__all__ = ["Frozen", "confirmation", "frozen_z"]


@dataclass(frozen=True)
class Frozen:
    """All that another search needs of a candidate. A run stores it, so the fields are a format."""

    pattern: Pattern
    region: Bounds
    shortfalls: dict[str, Array]
    """For each of its channels: what the control and the simulation lack if the excess is a fluctuation, as a share of
    each group's background, by (control or simulation, bin)."""
    format: int = 1

    @classmethod
    def of(cls, leading: Measured, names: Sequence[str]) -> "Frozen":
        """`names` are those of all channels."""
        model, parts, shortfalls = leading.likelihood.model, leading.likelihood.parts, {}
        lacking = ((fit_binned(model, 0.0).control - model.control) / model.exposure).reshape(len(parts), -1)
        for at, part, own in zip(leading.channels, parts, lacking, strict=True):
            control = np.clip(part.sums[0, :, Sum.CONTROL_SECOND] / (part.sums[0, :, Sum.SECOND] + 1e-9), 0, 1)
            shortfalls[names[at]] = np.array([control, 1 - control]) * own / _group_totals(part.sums)
        assert leading.excess.region
        return cls(leading.place.pattern, leading.excess.region.cuts, shortfalls)


def _group_totals(sums: Array) -> Array:
    """By bin."""
    pooled = sums[0, :, Sum.POOLED].reshape(GROUPS, -1)
    return np.asarray(np.repeat(pooled.sum(axis=1).clip(0), pooled.shape[1]) + 1e-9)


def frozen_z(tallies: Sequence[Tally], pattern: Pattern, shortfalls: Sequence[Array]) -> tuple[float, Combined]:
    """The signed significance, and the likelihood of an excess.

    The first search chose a place where its background happened to be low. Where this one has the same background
    events, each channel's `shortfalls` are put back, or that fluctuation would confirm itself.
    """
    plain = of_pattern(tallies, pattern)
    lacking = np.hstack([own * _group_totals(part.sums) for own, part in zip(shortfalls, plain.parts, strict=True)])
    model = replace(plain.model, control=(plain.model.control + lacking * plain.model.exposure).clip(0))
    z = float(discovery(model).z[0])
    return z if z > 1e-2 else min(float(plain.signed_z()[0]), 0.0), replace(plain, model=model)


@one_thread
def confirmation(
    channels: Sequence[Channel], frozen: Frozen, members: tuple[int, ...], shortfalls: Sequence[Array]
) -> Outcome:
    """`members` are the channels in which it is tested, and `shortfalls` those that apply to each of all channels."""
    unblinded = Unblinded.of(channels)
    search, exactly, pattern = unblinded.search, unblinded.search.without_systematics(), frozen.pattern
    fits = search.fit(aside=[pattern])
    tallies, exact = search.tallies(fits), exactly.tallies(exactly.fit(fits, [pattern]))

    def tested(tallies: list[Tally], way: Sequence[int]) -> tuple[float, Combined]:
        return frozen_z([tallies[at] for at in way], pattern, [shortfalls[at] for at in way])

    (z, likelihood), place = tested(tallies, members), Place(pattern, search.grid, search.slicing)
    leading = measure(search, tallies, place, members, frozen.region, likelihood)
    described = [describe(search, leading, fits)] if z > SET_ASIDE_FROM else []
    outcome = unblinded.report(z, leading, tallies, fits if z > SIGNIFICANT else search.fit(fits), described)
    own = [(tested(tallies, [at])[0], tested(exact, [at])[0]) for at in range(len(channels))]
    return unblinded.completed(
        replace(outcome, z_stat=tested(exact, members)[0]), pattern if z > SIGNIFICANT else None, own
    )
