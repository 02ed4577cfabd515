"""The learned components as parts of the fitted background, for histograms, ABCD and pseudo-experiments."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Fit
from conrad_coffea.significance.candidates.places import Outside
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.excess.lumps import Lump, fit_lump
from conrad_coffea.significance.sideband import Sideband

__all__ = ["Learned", "fit_learned"]

PULLS = np.linspace(-4, 4, 81)
HIGHEST = 3.0
"""Of the factor on a component's ratio. The control's few events in an empty place cannot stand for more."""


@dataclass(frozen=True)
class Learned:
    lump: Lump
    factors: Array
    """On the lump's ratio, by slice."""
    growth: Array
    """The change of their logarithms for a pull of one."""
    pull: float
    error: float

    def log_factor(self, events: Pooled) -> Array:
        """On the background's weights."""
        ratio = np.exp(self.lump.log_ratio(events)) * self.factors[self.lump.place.slicing.slices(events.m)]
        return np.asarray(self.lump.sign * np.log1p(ratio))


def fit_learned(sideband: Sideband, fit: Fit, excesses: Outside) -> list[Learned]:
    """A bump adds events, and keeps its share of them within its prior. The tail tells, outside of the `excesses`."""
    design, first, found = fit.design, sideband.tail.first, list[Learned]()
    events, slices, is_data = (
        design.events[: len(fit.odds)],
        design.slices[: len(fit.odds)],
        design.is_data[: len(fit.odds)],
    )
    below, count, outside = slices < first, len(design.slicing), excesses(events)
    weights, odds = design.weights[: len(slices)] * fit.corrections * ~is_data, fit.odds.astype(float)
    distance = sideband.tail.distance * (np.arange(count) >= first)
    for place in sideband.learned:
        lump, _ = fit_lump(place, [(fit, below & (fit.used[: len(slices)] | (place(events) > 0)), odds)])
        ratio = np.exp(lump.log_ratio(events))
        under, totals = (np.bincount(slices, one, count) for one in (weights * ratio, weights))
        steady = under[:first].sum() / totals[:first].sum() * totals / np.maximum(under, 1e-9)
        factors = np.where(totals > 0, np.clip(steady, 0, HIGHEST), 1) if lump.sign > 0 else np.ones(count)
        rows = np.flatnonzero(~below & outside & (ratio > 0.02))
        counts, growth = np.where(is_data[rows], 1, weights[rows] / odds[rows]), sideband.tail.growth * distance
        chances = -(PULLS**2) / 2
        for step, pull in enumerate(PULLS):
            change = lump.sign * np.log1p(ratio[rows] * (factors * np.exp(pull * growth))[slices[rows]])
            chances[step] += counts @ (is_data[rows] * change - np.log1p(odds[rows] * np.exp(change)))
        chances = np.exp(chances - chances.max())
        pull = float(np.average(PULLS, weights=chances))
        error = float(np.sqrt(np.average((PULLS - pull) ** 2, weights=chances)))
        found.append(Learned(lump, factors * np.exp(pull * growth), growth, pull, error))
        factor = np.exp(found[-1].log_factor(events))
        weights, odds = weights * factor, odds * factor
    return found
