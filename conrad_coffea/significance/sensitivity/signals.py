"""A simulated signal in the bins that suit it best. They are chosen without the data's counts in the tail.

A choice that saw those would favour bins in which a signal has fluctuated down, and exclude it too often.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.old.binned import BinnedModel
from conrad_coffea.significance.old.limits import Exclusion
from conrad_coffea.significance.candidates.bins import Binned
from conrad_coffea.significance.candidates.combination import Combined, of_pattern
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Pattern
from conrad_coffea.significance.candidates.proposals import Candidate, propose
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.events import Pooled, Variation
from conrad_coffea.significance.tail import TailSearch

__all__ = ["SignalEvents", "Tailored", "tailor"]

CHOSEN_AT = 25.0
"""The score at which the bins are chosen, about that of a discovery."""
MOST_TRIED = 4
LARGEST_SHIFT = 1.5
STATISTICS = "signal_statistics"


@dataclass(frozen=True)
class SignalEvents:
    """In one channel. Over all channels, the weights of the tail sum to one."""

    events: Pooled
    variations: tuple[Variation, ...] = ()


@dataclass(frozen=True)
class Tailored:
    candidate: Candidate
    pattern: Pattern
    likelihood: Combined
    """Its strength counts all of the signal's events in the tail."""
    names: list[str]
    """Of the θ that act on the signal alone, which come last."""


def _as_residuals(tally: Tally, signal: Pooled, amount: float) -> Residuals:
    """The residuals that the signal would add to a perfect fit, with variances from the background's events."""
    fit, hypothesis, slicing = tally.fit, tally.hypothesis, tally.fit.design.slicing
    rows = np.flatnonzero((fit.design.slices >= hypothesis.first) & ~fit.design.is_data)
    tail, information = signal[signal.m > slicing.cuts.tail_cut], fit.information[rows] * (1 + fit.odds[rows])
    chance = float(np.average(fit.odds[rows] / (1 + fit.odds[rows]), weights=information + 1e-30))
    slots = hypothesis.slots[np.append(fit.design.slices[rows], slicing.slices(tail.m)) - hypothesis.first]
    cells = np.vstack([np.hstack([tally.cells[:, rows], tally.grid(tail.x)]), slots.astype(np.uint8)])
    values = np.append(np.zeros(len(rows)), amount * (1 - chance) * tail.weights).astype(np.float32)
    information = np.append(information, chance * np.abs(values[len(rows) :])).astype(np.float32)
    return Residuals(
        cells, values, information, chance, np.pad(hypothesis.profiles.values, ((0, 0), (0, 1))), hypothesis
    )


def _candidates(tallies: Sequence[Tally], signals: Sequence[SignalEvents]) -> list[Candidate]:
    amount = 2 * np.sqrt(sum(one.yields[one.hypothesis.first :].sum() for one in tallies))
    for _ in range(3):
        parts = [_as_residuals(tally, one.events, amount) for tally, one in zip(tallies, signals, strict=True)]
        summits = sorted(propose(Residuals.join(parts), 1, (), -np.inf), key=lambda one: -one.score)
        if abs(change := np.log(CHOSEN_AT / max(summits[0].score, 1))) < 1:
            break
        amount *= np.exp(change / 1.7)
    return [one.best for one in summits[:MOST_TRIED]]


def _template(tally: Tally, part: Binned, pattern: Pattern, signal: Pooled) -> Array:
    """By bin, less what the signal would add to the fitted background by pulling the global fit."""
    bins, size = pattern.bins(signal.m, signal.x, tally.fit.design.slicing), part.heights.shape[1]
    residuals, slope = tally.fit.pull_of(signal, signal.weights * tally.used(signal))
    moved, inner = np.zeros(size), np.arange(size) % len(pattern.heights) > 0
    moved[inner] = part.constraint.moved_by(slope, np.bincount(bins, residuals, size)[None])[0, : inner.sum()]
    model = part.model
    return np.asarray(
        np.bincount(bins, signal.weights, size) - moved * ((model.control - model.pedestal) / model.exposure)[0]
    )


def _shifts(tally: Tally, pattern: Pattern, signal: SignalEvents, names: list[str], size: int) -> Array:
    """Of the logarithm of the signal in each bin, by (bin, variation)."""

    def counts(events: Pooled) -> Array:
        return np.bincount(pattern.bins(events.m, events.x, tally.fit.design.slicing), events.weights, size).clip(0)

    nominal, shifts = counts(signal.events), np.zeros((size, len(names)))
    for one in signal.variations:
        sides = sum(other.name == one.name for other in signal.variations)
        shifts[:, names.index(one.name)] += one.sign * (counts(one.events) - nominal) / (nominal + 1e-12) / sides
    return shifts.clip(-LARGEST_SHIFT, LARGEST_SHIFT)


def _tailored(
    search: TailSearch, tallies: Sequence[Tally], signals: Sequence[SignalEvents], candidate: Candidate
) -> Tailored:
    pattern = search.place(candidate).pattern
    combined = of_pattern(tallies, pattern)
    own = sorted({one.name for signal in signals for one in signal.variations} - set(combined.variations))
    names, model, size = [*combined.variations, *own], combined.model, combined.parts[0].heights.shape[1]
    parts = list(zip(tallies, combined.parts, signals, strict=True))
    template = np.hstack([_template(tally, part, pattern, one.events) for tally, part, one in parts])
    varied = np.vstack([_shifts(tally, pattern, one, names, size) for tally, _, one in parts])
    weights = np.hstack([one.events.weights * pattern(one.events) for one in signals])
    shifts = np.pad(model.shifts, ((0, 0), (0, 0), (0, len(own) + 1)))
    on_signal = np.zeros_like(shifts)
    on_signal[0, :, : len(combined.variations)], on_signal[0, :, -len(own) - 1 : -1] = np.split(
        varied, [len(combined.variations)], axis=1
    )
    on_signal[0, :, -1] = min(np.linalg.norm(weights) / max(weights.sum(), 1e-12), LARGEST_SHIFT)
    model = replace(model, shifts=shifts, signal=template[None], signal_shifts=on_signal)
    return Tailored(candidate, pattern, replace(combined, model=model), [*own, STATISTICS])


def _expected_limit(model: BinnedModel) -> float:
    background = ((model.control - model.pedestal) / model.exposure).clip(0) * np.exp(model.offset)
    return float(Exclusion(replace(model, data=background + model.unsimulated.sum(axis=2))).limits()[0])


def tailor(search: TailSearch, tallies: Sequence[Tally], signals: Sequence[SignalEvents]) -> Tailored:
    """Of the candidates that the scan would propose for this signal, the one with the lowest expected limit."""
    tried = [_tailored(search, tallies, signals, one) for one in _candidates(tallies, signals)]
    return min(tried, key=lambda one: _expected_limit(one.likelihood.model))
