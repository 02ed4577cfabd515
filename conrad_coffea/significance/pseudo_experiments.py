"""Pseudo-experiments drawn from a fitted background model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import pdtr

from conrad_coffea.core.arrays import Array, mix
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.events import CONTROL, DATA, Pooled
from conrad_coffea.significance.global_test import GlobalTest
from conrad_coffea.significance.model import BackgroundModel

__all__ = ["as_data", "pseudo_experiment"]

MOST_COPIES = 8


def as_data(events: Pooled, copies: Array) -> Pooled:
    drawn = events[np.repeat(np.arange(len(events)), copies)]
    return replace(drawn, source=np.full(len(drawn), DATA, np.int16), weights=np.ones(len(drawn)))


def _positive(events: Pooled, samples: Sequence[LocalWeights]) -> tuple[Pooled, Array]:
    """The background's events of positive weight, and how much negative weight there is for each of them."""
    kept = events[(events.source != DATA) & (events.weights > 0)]
    purity = np.ones(len(kept))
    for source, sample in enumerate(samples, CONTROL):
        rows = kept.source == source
        purity[rows] = sample.purity[sample.partition(kept.m[rows], kept.x[rows])]
    return kept, np.clip((1 - purity) / (1 + purity), 0, 1)


def _resampled(events: Pooled, samples: Sequence[LocalWeights], salt: np.uint64) -> Pooled:
    """A Poisson bootstrap, in which an event and its variations are drawn together.

    Negative weights are drawn at the places of positive ones, so that the sample's mean is the density of the data.
    """
    kept, negative = _positive(events, samples)
    chances = [mix(kept.ids ^ salt + np.uint64(turn)) / 2.0**64 for turn in range(2)]
    copies = np.zeros((2, len(kept)), int)
    for count in range(MOST_COPIES):
        copies += [
            chance > pdtr(count, mean)
            for chance, mean in zip(chances, (1.0, negative if negative.any() else 0.0), strict=True)
        ]
    drawn = kept[np.repeat(np.arange(len(kept)), copies.sum(axis=0))]
    return replace(drawn, weights=drawn.weights * np.repeat(np.tile([1, -1], len(kept)), copies.T.ravel()))


def pseudo_experiment(test: GlobalTest, model: BackgroundModel, rng: np.random.Generator) -> GlobalTest:
    """New data, control and simulation, with the nuisances drawn anew. No event of the real data is in it."""
    (background, negative), salt = _positive(test.events, model.samples), rng.integers(2**63, dtype=np.uint64)
    beta = model.beta + model.priors @ rng.standard_normal(model.priors.shape[2])
    mixture, rates = model.basis.mixture, model.basis.rates
    # A wide prior can draw a process's rate below zero. The process is then absent.
    drawn = replace(mixture, rates=np.maximum(mixture.rates + beta[:, rates], -1 + 1e-6))
    beta[:, rates] = 0
    fitted = replace(model, basis=replace(model.basis, mixture=drawn), beta=beta)(background)
    totals = np.bincount(fitted.slices, model(background).weights * (1 - negative))
    weights = fitted.weights * (1 - negative)
    means = weights * (totals / np.maximum(np.bincount(fitted.slices, weights, len(totals)), 1e-300))[fitted.slices]
    return replace(
        test,
        events=Pooled.join([as_data(background, rng.poisson(means)), _resampled(test.events, model.samples, salt)]),
        variations=tuple(replace(one, events=_resampled(one.events, model.samples, salt)) for one in test.variations),
    )
