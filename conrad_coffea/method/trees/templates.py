"""The background template against which the trees learn: what the data's tail would be without a signal."""

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.trees.boosting import fit_forest

__all__ = ["contrast", "without_negative_weights"]

SMOOTH = ClassifierSettings(rounds=40, leaves=6, min_leaf=200, l2=50, oversample=100)
"""For density ratios that are known to be gentle."""


def _density_ratio(sample: Contrast, points: Array, rng: np.random.Generator) -> Array:
    """The template's density over the observed one, both normalised to one, at points by (point, feature)."""
    forest = fit_forest(sample, SMOOTH, rng, members=1)
    observed_probability = forest(points)
    template_odds = (1 - observed_probability) / observed_probability
    # The odds include the ratio of the numbers of points on which the trees trained.
    observed_count = len(sample.observed)
    template_count = min(len(sample.template), int(SMOOTH.oversample * observed_count))
    return np.asarray(template_odds * observed_count / template_count)


def without_negative_weights(points: Points, rng: np.random.Generator) -> tuple[Array, Array]:
    """The x and weights of the positive events alone, each lightened by the local ratio of negative to positive weight.

    That keeps the density, where dropping the negative events or their signs would not.
    """
    positive = points[points.weights > 0]
    negative = points[points.weights < 0]
    if len(negative) < 2:
        return positive.x, positive.weights
    # The ratio's observed side takes no weights, so its events are drawn in proportion to theirs.
    drawn_rows = rng.choice(len(positive), len(positive), p=positive.weights / positive.weights.sum())
    by_sign = Contrast(observed=positive.x[drawn_rows], template=negative.x, weights=-negative.weights)
    shape_ratio = _density_ratio(by_sign, positive.x, rng)
    total_ratio = -negative.weights.sum() / positive.weights.sum()
    uncancelled_fraction = np.maximum(1 - total_ratio * shape_ratio, 0)
    return positive.x, positive.weights * uncancelled_fraction


def contrast(
    data: Points, control: Points, cut: float, settings: ClassifierSettings, rng: np.random.Generator
) -> Contrast:
    """The data's tail, M > `cut`, and its template, from events in z. method.md, "Working points", lists the kinds."""
    data_tail = data.x[data.m > cut]
    data_sideband = data.x[data.m <= cut]
    if settings.template == "sideband":
        return Contrast(observed=data_tail, template=data_sideband, weights=np.ones(len(data_sideband)))
    if settings.template == "normal":
        draw_count = max(int(settings.oversample * len(data_tail)), 2)
        draws = rng.standard_normal((draw_count, data_tail.shape[1]), np.float32)
        return Contrast(observed=data_tail, template=draws, weights=np.ones(draw_count))
    control_tail, tail_weights = without_negative_weights(control[control.m > cut], rng)
    if settings.template == "corrected":
        control_sideband, sideband_weights = without_negative_weights(control[control.m <= cut], rng)
        sidebands = Contrast(observed=data_sideband, template=control_sideband, weights=sideband_weights)
        control_over_data = _density_ratio(sidebands, control_tail, rng)
        tail_weights = tail_weights / control_over_data
    return Contrast(observed=data_tail, template=control_tail, weights=tail_weights)
