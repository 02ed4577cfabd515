"""The background template against which the trees learn: what the data's tail would be without a signal."""

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.trees.boosting import fit_forest

__all__ = ["contrast", "without_negative_weights"]

SMOOTH = ClassifierSettings(rounds=40, leaves=6, min_leaf=200, l2=50, oversample=100)
"""For density ratios that are known to be gentle."""


def _density_ratio(sample: Contrast, at: Array, rng: np.random.Generator) -> Array:
    """Template over observed density at some points, for samples of equal total weight."""
    chance = fit_forest(sample, SMOOTH, rng, members=1)(at)
    return np.asarray(
        (1 - chance) / chance * len(sample.observed) / min(len(sample.template), 100 * len(sample.observed))
    )


def without_negative_weights(points: Points, rng: np.random.Generator) -> tuple[Array, Array]:
    """The positive events alone, each lightened by the local ratio of negative to positive weight.

    That keeps the density, where dropping the negative events or their signs would not.
    """
    positive, negative = points[points.weights > 0], points[points.weights < 0]
    if len(negative) < 2:
        return positive.x, positive.weights
    # The ratio's observed side takes no weights, so its events are drawn in proportion to theirs.
    drawn = rng.choice(len(positive), len(positive), p=positive.weights / positive.weights.sum())
    ratio = _density_ratio(Contrast(positive.x[drawn], negative.x, -negative.weights), positive.x, rng)
    share = -negative.weights.sum() / positive.weights.sum()
    return positive.x, positive.weights * np.maximum(1 - share * ratio, 0)


def contrast(
    data: Points, control: Points, cut: float, settings: ClassifierSettings, rng: np.random.Generator
) -> Contrast:
    """The data's tail and its template, from events in z."""
    observed, sideband = data.x[data.m > cut], data.x[data.m <= cut]
    if settings.template == "sideband":
        return Contrast(observed, sideband, np.ones(len(sideband)))
    if settings.template == "normal":
        draws = rng.standard_normal((max(int(settings.oversample * len(observed)), 2), observed.shape[1]), np.float32)
        return Contrast(observed, draws, np.ones(len(draws)))
    template, weights = without_negative_weights(control[control.m > cut], rng)
    if settings.template == "corrected":
        below = Contrast(sideband, *without_negative_weights(control[control.m <= cut], rng))
        weights = weights / _density_ratio(below, template, rng)
    return Contrast(observed, template, weights)
