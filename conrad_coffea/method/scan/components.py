"""Axes that undo a mixing of the features, as in a network's embedding (method.md, "Mixed features").

A sum of independent quantities is more nearly normal than its parts. So the least normal combinations of the features
are the best guess at what was mixed. They are taken from the background's sideband, which no candidate tests.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import kurtosis, skew

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.channels import FittedChannels
from conrad_coffea.method.background.moves import FeatureScale
from conrad_coffea.method.binning import make_cell_edges
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.events import join

__all__ = ["Combination", "find_components"]

FEWEST_FEATURES = 5
"""In fewer, the bumps along the features themselves can surround a signal."""
MOST_COMPONENTS = 4
MOST_EVENTS = 60_000
FEWEST_EVENTS = 100
"""For each feature."""
LEAST_NON_NORMAL = 10.0
"""A component's Jarque–Bera statistic must be so many times the number of features. Noise reaches about three."""
ALIGNED = 0.9
"""The correlation from which a component is only one of the features again."""
COARSEST_GRID = 0.1
"""In spreads."""
STEPS = 60


@dataclass(frozen=True)
class Combination:
    """A weighted sum of the features. A run stores those of its excess, so this is a format."""

    weights: tuple[float, ...]
    offset: float

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, weight in enumerate(self.weights) if weight)

    def __call__(self, m: Array, x: Array) -> Array:
        return np.asarray(x @ np.array(self.weights) + self.offset)


def _is_continuous(scales: Sequence[FeatureScale]) -> bool:
    """Of one feature in all channels. A combination would blur a repeated value into a peak, and lose its clearance."""
    return all(
        not len(scale.point_masses) and scale.grid_steps.max() < COARSEST_GRID * scale.spread for scale in scales
    )


def _unmixing(standard: Array) -> Array:
    """By (component, feature), the least normal first. It is empty if they are the features themselves."""
    # scikit-learn takes a second to import, and most searches have too few features to come here.
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    variances, directions = np.linalg.eigh(np.cov(standard.T))
    if variances[0] < 1e-9:
        return np.empty((0, len(variances)))
    whitening = directions / np.sqrt(variances) @ directions.T
    with warnings.catch_warnings():
        # The normal directions never settle, as any rotation of them is as good.
        warnings.simplefilter("ignore", ConvergenceWarning)
        analysis = FastICA(whiten=False, w_init=np.eye(len(variances)), max_iter=STEPS).fit(standard @ whitening)
    unmixing = analysis.components_ @ whitening
    components = standard @ unmixing.T
    jarque_bera = len(standard) * (skew(components) ** 2 / 6 + kurtosis(components) ** 2 / 24)
    order = np.argsort(-jarque_bera, kind="stable")[:MOST_COMPONENTS]
    order = order[jarque_bera[order] > LEAST_NON_NORMAL * len(variances)]
    correlations = np.abs(components[:, order].T @ standard) / len(standard)
    return np.asarray(unmixing[order if np.any(correlations.max(axis=1) < ALIGNED) else order[:0]])


def find_components(fitted: FittedChannels) -> tuple[DerivedAxis, ...]:
    """Each has the mean zero and the variance one in the sideband. There are none if the features are not mixed."""
    by_feature = zip(*(fit.background.scales for fit in fitted.fits), strict=True)
    is_used = np.array(list(map(_is_continuous, by_feature)))
    if is_used.sum() < FEWEST_FEATURES:
        return ()
    tail_cut = fitted.fits[0].background.binning.tail_cut
    background = join([sample.background for sample in fitted.joint_samples])
    sideband = background[background.m <= tail_cut]
    if len(sideband) < FEWEST_EVENTS * is_used.sum():
        return ()
    # Events are taken by their rank in M, which depends on no unit.
    rows = np.argsort(sideband.m, kind="stable")[:: 1 + len(sideband) // MOST_EVENTS]
    x = sideband.x[rows][:, is_used].astype(float)
    means, deviations = x.mean(axis=0), x.std(axis=0) + 1e-300

    pooled = join([events for sample in fitted.joint_samples for events in (sample.data, sample.control)])
    tail = pooled[pooled.m > tail_cut]
    axes = []
    for unmixing in _unmixing((x - means) / deviations) / deviations:
        weights = np.zeros(len(is_used))
        weights[is_used] = unmixing
        combination = Combination(tuple(weights.tolist()), float(-unmixing @ means))
        edges = make_cell_edges(combination(tail.m, tail.x), combination(background.m, background.x))
        axes.append(DerivedAxis(combination, edges))
    return tuple(axes)
