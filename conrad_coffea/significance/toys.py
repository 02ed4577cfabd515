"""Pseudo-experiments drawn from a fitted background model."""

from dataclasses import replace

import numpy as np
from scipy.special import pdtr

from conrad_coffea.core.arrays import Array, mix
from conrad_coffea.significance.events import DATA, Pooled
from conrad_coffea.significance.global_test import GlobalTest
from conrad_coffea.significance.model import BackgroundModel

__all__ = ["as_data", "pseudo_experiment"]

POISSON_OF_ONE = pdtr(np.arange(12), 1.0)


def as_data(events: Pooled, copies: Array) -> Pooled:
    drawn = events[np.repeat(np.arange(len(events)), copies)]
    return replace(drawn, source=np.full(len(drawn), DATA, np.int16), weights=np.ones(len(drawn)))


def _positive(events: Pooled) -> Pooled:
    """The background's events of positive weight, lightened so that each source keeps its yield."""
    whole, positive = (np.bincount(events.source, weights) for weights in (events.weights, events.weights.clip(0)))
    kept = events[(events.source != DATA) & (events.weights > 0)]
    return replace(kept, weights=kept.weights * (whole / np.maximum(positive, 1e-300))[kept.source])


def _resampled(events: Pooled, salt: np.uint64) -> Pooled:
    """A Poisson bootstrap, in which an event and its variations are drawn together."""
    return events[np.repeat(np.arange(len(events)), np.searchsorted(POISSON_OF_ONE, mix(events.ids ^ salt) / 2.0**64))]


def pseudo_experiment(test: GlobalTest, model: BackgroundModel, rng: np.random.Generator) -> GlobalTest:
    """New data, control and simulation, with the nuisances drawn anew. No event of the real data is in it."""
    background, salt = _positive(test.events), rng.integers(2**64, dtype=np.uint64)
    fitted = replace(model, beta=model.beta + model.priors @ rng.standard_normal(model.priors.shape[2]))(background)
    mixture = model.basis.mixture
    totals = np.bincount(mixture.slicing.slice_of_bin, mixture.sums[:, DATA])
    # A wide prior can draw a process's rate below zero. The process is then absent.
    weights = fitted.weights.clip(0)
    means = weights * (totals / np.maximum(np.bincount(fitted.slices, weights), 1e-300))[fitted.slices]
    return replace(
        test,
        events=Pooled.join([as_data(background, rng.poisson(means)), _resampled(background, salt)]),
        variations=tuple(replace(one, events=_resampled(_positive(one.events), salt)) for one in test.variations),
    )
