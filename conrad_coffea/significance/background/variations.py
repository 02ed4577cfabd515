"""The user's systematic variations of the control and the simulation, as changes of the weighted background."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.design import Design
from conrad_coffea.significance.background.fit import Nuisance
from conrad_coffea.significance.background.nuisances import VARIATIONS
from conrad_coffea.significance.events import CONTROL, Pooled, Variation

__all__ = ["Change", "Changes"]


@dataclass(frozen=True)
class Change:
    """What +1σ of a systematic does to the nominal design: half of up less down, if it has both sides."""

    name: str
    own: Array
    """The relative change of each event's weight."""
    added: Pooled
    """The varied events, whose weights have the sign of their side."""


def _change(design: Design, name: str, sides: Sequence[Variation]) -> Change:
    mixture, events = design.basis.mixture, design.events
    shares = [side.sign / len(sides) for side in sides]
    own = -np.sum(
        [
            share * np.isin(events.source, np.unique(side.events.source))
            for side, share in zip(sides, shares, strict=True)
        ],
        axis=0,
    )
    added = Pooled.join(
        [replace(side.events, weights=share * side.events.weights) for side, share in zip(sides, shares, strict=True)]
    )
    # The control stands for the rest of the data, so it gives way to whatever the variation adds in a bin of M.
    bins, others = mixture.slicing.bins(events.m), mixture.slicing.bins(added.m)
    control = (mixture.factors * mixture.sums)[:, CONTROL]
    gained = np.bincount(bins, own * design.weights, len(control))
    gained += np.bincount(others, added.weights * mixture.factors[others, added.source], len(control))
    own -= np.divide(gained, control, np.zeros(len(control)), where=control > 0)[bins] * (events.source == CONTROL)
    return Change(name, own.astype(np.float32), added)


@dataclass(frozen=True)
class Changes:
    """All of the user's systematics."""

    each: Sequence[Change]
    design: Design | None
    """The nominal one, if there are any."""

    @classmethod
    def of(cls, design: Design, variations: Sequence[Variation]) -> "Changes":
        names = sorted({one.name for one in variations})
        each = [_change(design, name, [one for one in variations if one.name == name]) for name in names]
        return cls(each, Design(design.basis, design.events, design.samples, design.expanded_at) if each else None)

    def nuisances(self, used: Callable[[Pooled], Array]) -> list[Nuisance]:
        """Each as the sum of the basis' functions that comes nearest to it, among the events that a fit uses."""
        if not (design := self.design):
            return []
        count, size, weights = len(design.slicing), len(design.basis), design.weights * (kept := used(design.events))
        gram, sums = np.zeros((count, size, size)), np.zeros((count, size, len(self.each)))
        for index, rows, block in design.blocks(count):
            gram[index] += (block * (design.sizes[rows] * (kept[rows] & ~design.is_data[rows]))[:, None]).T @ block
            sums[index] += block.T @ np.column_stack([change.own[rows] * weights[rows] for change in self.each])
            design.forget()
        for at, change in enumerate(self.each):
            varied = Design(design.basis, change.added[used(change.added)], design.samples, design.expanded_at)
            for index, rows, block in varied.blocks(count):
                sums[index, :, at] += varied.weights[rows] @ block
                varied.forget()
        directions = np.linalg.solve(gram + (1e-3 * gram[:, :1, :1] + 3) * np.eye(size), sums)
        return [
            Nuisance(change.name, VARIATIONS, directions[:, :, at], np.ones((1, count)), np.ones(1))
            for at, change in enumerate(self.each)
        ]
