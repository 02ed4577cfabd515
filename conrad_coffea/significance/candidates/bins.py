"""From the counts of some candidates to their binned likelihoods (method.md, "A candidate's likelihood").

A bin is a level of the shape in a group of slices. Arrays are by (candidate, group, level) until they are flattened.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.likelihood.binned import BinnedModel
from conrad_coffea.significance.background.extrapolation import Extrapolation
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.candidates.constraint import from_other_events
from conrad_coffea.significance.candidates.counts import Sum, Tally
from conrad_coffea.significance.candidates.profiles import GROUPS, STEPS, Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate
from conrad_coffea.significance.candidates.shapes import HEIGHTS

__all__ = ["Binned", "binned"]

NORMALISATION = 3.0
"""The prior of the logarithm of a group's transfer factor, which leaves the spectrum of M free."""
HARDER = 1 / 3
"""Mismeasured events fall off more slowly in M than the rest, by this share of the spectrum's logarithmic slope."""
LEVEL, CHANGE, DIP = range(-(OWN := 3), 0)
"""The places of a candidate's own nuisance parameters among the θ."""
TINY = 1e-9


@dataclass(frozen=True)
class Binned:
    model: BinnedModel
    """Its last θ are the groups' transfer factors, and then its own. Those before are the global fit's."""
    heights: Array
    """The ratio of signal to background, up to a factor, by (candidate, bin)."""
    loadings: Array
    """Of the nuisances that have a summary on the global fit's θ, by (candidate, nuisance, θ)."""
    variances: Array
    """Of those nuisances, without the bins' counts."""


def _grouped(
    tally: Tally, posterior: Posterior, hypothesis: Hypothesis, candidates: Sequence[Candidate]
) -> tuple[Array, Array]:
    """The sums, and Σ information · d log(background)/dξ, by (candidate, group, level, part, column)."""
    shapes = list(dict.fromkeys(one.shape for one in candidates))
    counts, places, stop = tally.count(shapes), {shape: at for at, shape in enumerate(shapes)}, hypothesis.stop
    sums, functions = (np.moveaxis(one[:, :, :stop], 2, 0) for one in (counts.sums, counts.functions))
    responses = functions.reshape(stop, -1, functions.shape[-1]) @ posterior.whitened[:stop]
    members = hypothesis.groups[:, None, :] == np.arange(GROUPS)[:, None]

    def grouped(values: Array) -> Array:
        values = values.reshape(stop, len(shapes), -1)
        found = [members[one.profile].astype(values.dtype) @ values[:, places[one.shape]] for one in candidates]
        return np.array(found).reshape(len(candidates), GROUPS, *sums.shape[2:4], -1)

    return grouped(sums), grouped(responses)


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


def binned(
    tally: Tally, hypothesis: Hypothesis, candidates: Sequence[Candidate], posterior: Posterior | None = None
) -> Binned:
    """For candidates of one family. `posterior` replaces the fit's own."""
    posterior, count, shape = posterior or tally.fit.posterior, len(candidates), HEIGHTS[candidates[0].shape.family]
    parts, responses = _grouped(tally, posterior, hypothesis, candidates)
    mean, covariance = from_other_events(parts, responses, posterior, tally.changes)
    sums, inner = parts.sum(axis=3), GROUPS * (len(shape) - 1)
    heights = np.broadcast_to(STEPS[:, None] * shape, sums.shape[:3])
    background, unit, pedestal = _control(sums, heights, tally.extrapolation)
    data, signal = sums[..., Sum.DATA].round(), heights * sums[..., Sum.POOLED].clip(0)
    signal /= signal.sum(axis=(1, 2), keepdims=True) + TINY
    variances, axes = np.linalg.eigh(covariance[:, :inner, :inner].astype(float))
    errors = np.sqrt(variances.clip(TINY**2))[:, None, :]
    offset, shifts = np.zeros(data.shape), np.zeros((*data.shape, inner + GROUPS + OWN))
    offset[:, :, 1:] = mean[:, :inner].reshape(count, GROUPS, -1)
    shifts[:, :, 1:, :inner] = (axes * errors).reshape(count, GROUPS, -1, inner)
    shifts[..., inner:-OWN] = NORMALISATION * np.eye(GROUPS)[:, None, :]
    migrated, unsimulated, growth = np.zeros((3, *data.shape))
    if hypothesis.first:
        members = hypothesis.groups[[one.profile for one in candidates]][:, None, :] == np.arange(GROUPS)[:, None]
        totals, yields = tally.yields[: hypothesis.stop], members @ tally.yields[: hypothesis.stop] + TINY
        distance = members @ (totals * hypothesis.distance[: hypothesis.stop]) / yields
        distance = (distance - distance[:, :1])[:, :, None]
        # The priors are those of the places where the signal lies.
        own = shape / (np.sum(signal * shape, axis=(1, 2))[:, None] + TINY)
        expected = background[:, 0].clip(0)
        shifts[..., LEVEL] = (_level(hypothesis, shape, data[:, 0], expected, unit[:, 0])[:, None] * own.clip(max=8))[
            :, None, :
        ]
        shifts[..., CHANGE] = hypothesis.change * distance * own.clip(max=8)[:, None, :]
        migrated = (
            background[:, :1].clip(0)
            / yields[:, :1, None]
            * (members @ (totals * _migration(hypothesis, totals)))[:, :, None]
        )
        unsimulated = ((data[:, 0] - expected).clip(0) * (shape > 0))[:, None, :] * (yields / yields[:, :1])[:, :, None]
        growth = growth + hypothesis.growth * distance
        shifts[:, 0, 1:, DIP] = np.log((data[:, 0] + unit[:, 0]) / (expected + unit[:, 0])).clip(max=0)[:, 1:]
    control = (background / unit + pedestal).clip(0)
    columns = data, control, 1 / unit, pedestal.clip(0), offset, shifts, migrated, unsimulated, growth, signal
    model = BinnedModel(*(one.reshape(count, -1, *one.shape[3:]) for one in columns))
    loadings = covariance[:, inner:, :inner] @ axes / np.maximum(errors, 1e-4)
    return Binned(
        model, heights.reshape(count, -1), loadings, np.diagonal(covariance[:, inner:, inner:], axis1=1, axis2=2)
    )
