"""From the counts of some candidates to their binned likelihoods (method.md, "A candidate's likelihood").

A bin is a level of the shape in a group of slices. Arrays are by (candidate, group, level) until they are flattened.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.old.binned import BinnedModel
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.candidates.constraint import Constraint
from conrad_coffea.significance.candidates.counts import Counts, Sum, Tally
from conrad_coffea.significance.candidates.profiles import GROUP_NAMES, GROUPS, STEPS, Hypothesis

__all__ = ["Binned", "binned"]

NORMALISATION = 3.0
"""The prior of the logarithm of a group's transfer factor, which leaves the spectrum of M free."""
HARDER = 1 / 3
"""Mismeasured events fall off more slowly in M than the rest, by this share of the spectrum's logarithmic slope."""
OWN = ("level", "change", "dip", "controls")
LEVEL, CHANGE, DIP, CONTROLS = range(-len(OWN), 0)
"""The places of a candidate's own nuisance parameters among the θ."""
DISAGREEMENT = 2.0
"""The local significance from which control groups differ."""
TINY = 1e-9


@dataclass(frozen=True)
class Binned:
    """In one channel."""

    model: BinnedModel
    """Its θ start with two for each variation: what the global fit cannot follow of it, and then what it can."""
    names: list[str]
    """Of the other θ."""
    heights: Array
    """The ratio of signal to background, up to a factor, by (candidate, bin)."""
    sums: Array
    """By (candidate, bin, `Sum`)."""
    constraint: Constraint
    loadings: Array
    """Of the constraint's rows on the first θ, by (candidate, row, θ)."""


def _grouped(counts: Counts, posterior: Posterior, shapes: Sequence[int], members: Array) -> tuple[Array, Array]:
    """The sums, and Σ information · d log(background)/dξ, by (candidate, group, level, part, column)."""
    stop = members.shape[2]
    sums, functions = (np.moveaxis(one[:, :, :stop], 2, 0) for one in (counts.sums, counts.functions))
    responses = functions.reshape(stop, -1, functions.shape[-1]) @ posterior.whitened[:stop]

    def grouped(values: Array) -> Array:
        values = values.reshape(stop, len(counts.sums), -1)
        found = [one.astype(values.dtype) @ values[:, shape] for one, shape in zip(members, shapes, strict=True)]
        return np.array(found).reshape(len(members), GROUPS, *sums.shape[2:4], -1)

    return grouped(sums), grouped(responses)


def _loadings(constraint: Constraint, bins: int) -> Array:
    """On unit-normal parameters: the variations' two, and the eigenvectors of what they leave of the bins."""
    covariance, varied = constraint.covariance.astype(float), slice(bins, bins + len(constraint.variations))
    followed = np.linalg.solve(np.linalg.cholesky(covariance[:, varied, varied]), covariance[:, varied]).swapaxes(1, 2)
    rest = covariance[:, :, :bins] - followed @ followed[:, :bins].swapaxes(1, 2)
    variances, axes = np.linalg.eigh(rest[:, :bins])
    errors = np.sqrt(variances.clip(0))[:, None, :]
    others = np.concatenate([axes * errors, rest[:, bins:] @ axes / np.maximum(errors, 1e-4)], axis=1)
    return np.concatenate([constraint.missed, followed, others], axis=2)


def _control(sums: Array, heights: Array, extrapolation: Extrapolation | None) -> tuple[Array, Array, Array]:
    """The background's sum of weights, and the unit and pedestal of the Poisson count that stands for it (eq. 2)."""
    overall = sums.sum(axis=2, keepdims=True)
    sums = sums + 1e-6 * overall / (overall[..., Sum.POOLED, None] + TINY)
    background, pooled, second = sums[..., Sum.BACKGROUND], sums[..., Sum.POOLED] + TINY, sums[..., Sum.SECOND] + TINY
    unit = np.maximum(second / pooled, sums[..., Sum.SQUARES] / (sums[..., Sum.SIZES] + TINY))
    step = unit * np.clip(sums[..., Sum.THIRD] * pooled / second**2, 0.01, 1)
    if extrapolation:
        carried, noise = sums[..., Sum.CARRIED], sums[..., Sum.CONTROL_SECOND]
        helped = (overall[..., Sum.CARRIED] > 0) & (np.arange(sums.shape[2]) > 0)
        difference = (carried - sums[..., Sum.CONTROL]) * helped

        def total(values: Array) -> Array:
            return np.asarray(values.sum(axis=(1, 2), keepdims=True))

        size = total(heights * carried) ** 2 / (total(heights**2 * carried.clip(0) * unit) + TINY)
        beta, gain = extrapolation.trust(size, total(heights * difference) / np.sqrt(total(heights**2 * noise) + TINY))
        background, narrower = background + beta * difference, 1 - gain * helped * noise / second
        unit, step = unit * narrower, step * narrower
    return background, step, pooled * (unit / step - 1) / step


def _level(hypothesis: Hypothesis, heights: Array, data: Array, background: Array, unit: Array) -> Array:
    """The prior of the ratio of data to background that sideband and tail share, from the sideband's bins.

    It widens to a ratio that the sideband shows at 2σ, as far as the control has the events there to measure one.
    """
    seen, expected = (np.sum(heights * one.clip(0), axis=1) for one in (data, background))
    events = [
        total**2 / (np.sum(heights**2 * one.clip(0), axis=1) + TINY)
        for total, one in ((seen, data), (expected, background * unit))
    ]
    shown = np.abs(np.log((seen + TINY) / (expected + TINY))) - 2 * np.sqrt(sum(1 / (one + TINY) for one in events))
    return np.asarray(np.hypot(hypothesis.level, np.clip(shown, 0, hypothesis.level * np.sqrt(events[1]))))


def _migration(hypothesis: Hypothesis, yields: Array) -> Array:
    """By slice, the share of events that one standard deviation brings up from the sideband by a mismeasured M."""
    above = np.cumsum(yields[::-1])[::-1] - yields / 2 + TINY
    searched = np.arange(len(yields)) >= hypothesis.first
    return np.asarray(hypothesis.migration * searched * (yields[searched].sum() / above) ** HARDER)


def _disagreement(level: float, shape: Array, sums: Array, groups: Array, unit: Array) -> Array:
    """How much more background the highest control group expects in the tail, as far as that is significant.

    A difference that the sideband shows too does not count. `groups` is by (candidate, group, level, control group).
    """
    control, heights = groups.sum(axis=3, keepdims=True), (STEPS[:, None] * shape)[..., None]
    expected = control * groups.sum(axis=2, keepdims=True) / (control.sum(axis=2, keepdims=True) + TINY)
    seen, due, whole = (np.sum(heights * one.clip(0), axis=(1, 2)) + TINY for one in (groups, expected, control))
    scale = whole / (np.sum(heights**2 * control.clip(0) * unit[..., None], axis=(1, 2)) + TINY)
    prior = 1 / max(level, 1e-3) ** 2
    below, usual = (scale * (shape @ one[:, 0].clip(0)) + prior for one in (groups, expected))
    chance, events = np.clip(due / whole * below / usual, TINY, 1 - TINY), scale * whole
    share = np.clip((scale * seen - 0.5) / events, chance, 1)
    deviance = 2 * events * (xlogy(share, share / chance) + xlogy(1 - share, (1 - share) / (1 - chance)))
    significant = np.sqrt(np.clip(1 - DISAGREEMENT**2 * (1 + scale * due / usual) / (deviance + TINY), 0, 1))
    part = whole / np.maximum(np.sum(heights * sums[..., Sum.SIZES, None], axis=(1, 2)), whole)
    return np.asarray(np.log1p((seen / whole / chance - 1) * significant * part).max(axis=1))


def binned(
    tally: Tally, counts: Counts, shapes: Sequence[int], groups: Array, shape: Array, posterior: Posterior | None = None
) -> Binned:
    """A candidate is one of the counts' `shapes`, whose levels have the heights `shape`, with a group for each slice.

    `posterior` replaces the fit's own.
    """
    posterior, hypothesis, count = posterior or tally.fit.posterior, tally.hypothesis, len(shapes)
    members = groups[:, None, :] == np.arange(GROUPS)[:, None]
    parts, responses = _grouped(counts, posterior, shapes, members)
    constraint = Constraint(parts, responses, posterior, tally.changes)
    sums, inner = parts.sum(axis=3), GROUPS * (len(shape) - 1)
    heights = np.broadcast_to(STEPS[:, None] * shape, sums.shape[:3])
    background, unit, pedestal = _control(sums, heights, tally.extrapolation)
    data, pooled = sums[..., Sum.DATA].round(), sums[..., Sum.POOLED].clip(0)
    # Where there is no event at all, a signal is spread as the channel's events are.
    events = heights * (pooled + 1e-8 * pooled.sum(axis=2, keepdims=True))
    signal, loadings = events / (events.sum(axis=(1, 2), keepdims=True) + 1e-30), _loadings(constraint, inner)
    fitted = loadings.shape[2]
    offset, shifts = np.zeros(data.shape), np.zeros((*data.shape, fitted + GROUPS + len(OWN)))
    offset[:, :, 1:] = constraint.mean[:, :inner].reshape(count, GROUPS, -1)
    shifts[:, :, 1:, :fitted] = loadings[:, :inner].reshape(count, GROUPS, -1, fitted)
    shifts[..., fitted : fitted + GROUPS] = NORMALISATION * np.eye(GROUPS)[:, None, :]
    migrated, unsimulated, growth = np.zeros((3, *data.shape))
    if hypothesis.first:
        totals, yields = tally.yields[: hypothesis.stop], members @ tally.yields[: hypothesis.stop] + TINY
        distance = members @ (totals * hypothesis.distance[: hypothesis.stop]) / yields
        distance = (distance - distance[:, :1])[:, :, None]
        # The priors are those of the places where the signal lies.
        own = (shape / (np.sum(signal * shape, axis=(1, 2), keepdims=True) + TINY)).clip(max=8)
        expected = background[:, 0].clip(0)
        shifts[..., LEVEL] = _level(hypothesis, shape, data[:, 0], expected, unit[:, 0])[:, None, None] * own
        shifts[..., CHANGE] = hypothesis.change * distance * own
        if hypothesis.controls:
            size = _disagreement(hypothesis.level, shape, sums, sums[..., tally.groups], unit)
            shifts[..., CONTROLS] = size[:, None, None] * own * np.sqrt(STEPS[:, None])
        shares = members @ (totals * _migration(hypothesis, totals))
        migrated = background[:, :1].clip(0) / yields[:, :1, None] * shares[:, :, None]
        unsimulated = ((data[:, 0] - expected).clip(0) * (shape > 0))[:, None, :] * (yields / yields[:, :1])[:, :, None]
        growth = growth + hypothesis.growth * distance
        shifts[:, 0, 1:, DIP] = np.log((data[:, 0] + unit[:, 0]) / (expected + unit[:, 0])).clip(max=0)[:, 1:]

    def flat(values: Array) -> Array:
        return values.reshape(count, heights[0].size, *values.shape[3:])

    control, own_terms = (
        (background / unit + pedestal).clip(0),
        (one[..., None] for one in (migrated, unsimulated, growth)),
    )
    columns = data, control, 1 / unit, pedestal.clip(0), offset, shifts, *own_terms, events, shifts[..., :0]
    model = BinnedModel(*map(flat, columns), np.zeros((count, 0)))  # type: ignore[call-arg]
    names = [*(f"fit_{inner - at}" for at in range(inner)), *(f"transfer_{name}" for name in GROUP_NAMES), *OWN]
    return Binned(model, names, flat(heights), flat(sums), constraint, loadings)
