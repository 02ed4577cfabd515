"""Training boosted trees with scikit-learn."""

from typing import Any

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Contrast
from conrad_coffea.method.trees.forest import Forest, Trees, to_bins

__all__ = ["bin_edges", "export", "fit_estimator", "fit_forest"]

EVEN_EDGES = np.linspace(-3.6, 3.6, 61)
"""Even in z, since the top 1/255 of a feature would be one quantile bin, and tight working points lie inside it."""
VALIDATION_FRACTION = 0.25


def bin_edges(sample: Contrast, settings: ClassifierSettings) -> Array:
    if settings.binning == "even":
        return np.tile(EVEN_EDGES, (sample.observed.shape[1], 1))
    points = np.concatenate([sample.observed, sample.template])
    return np.asarray(np.quantile(points, np.arange(1, 255) / 255, axis=0).T)


def fit_estimator(observed: Array, template: Array, weights: Array, settings: ClassifierSettings, seed: int) -> Any:
    """scikit-learn's classifier, on binned points."""
    # Importing takes seconds, and a process that only scores has no use for it.
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    estimator = HistGradientBoostingClassifier(
        max_iter=settings.rounds,
        max_leaf_nodes=settings.leaves,
        min_samples_leaf=settings.min_leaf,
        learning_rate=settings.learning_rate,
        l2_regularization=settings.l2,
        early_stopping=settings.early_stopping,
        validation_fraction=VALIDATION_FRACTION,
        random_state=seed,
    )
    labels = np.arange(len(observed) + len(template)) < len(observed)
    # Tiny weights would give a constant classifier.
    scaled = np.concatenate([np.ones(len(observed)), weights / weights.mean()]) if np.ptp(weights) else None
    with threadpool_limits(1, "openmp"):
        return estimator.fit(np.concatenate([observed, template]), labels, sample_weight=scaled)


def export(estimator: Any) -> Trees:
    """The estimator's trees as plain arrays, since its pickles run code and break between versions."""
    leaves = np.zeros((len(estimator._predictors), estimator.max_leaf_nodes))
    splits = []

    def visit(tree: int, nodes: list[Any], index: int, first: int) -> int:
        value, feature, threshold, left, right, is_leaf = nodes[index]
        if is_leaf:
            leaves[tree, first] = value
            return first + 1
        middle = visit(tree, nodes, left, first)
        splits.append((tree, feature, int(threshold), first, middle))
        return visit(tree, nodes, right, middle)

    for tree, (predictor,) in enumerate(estimator._predictors):
        visit(
            tree, predictor.nodes[["value", "feature_idx", "num_threshold", "left", "right", "is_leaf"]].tolist(), 0, 0
        )
    losses = tuple((-estimator.validation_score_).tolist())
    return Trees(estimator._baseline_prediction.item(), leaves, np.array(splits, np.int32).reshape(-1, 5), losses)


def fit_forest(sample: Contrast, settings: ClassifierSettings, rng: np.random.Generator, members: int) -> Forest:
    """Each member sees every observed point, and its own draw of `oversample` template points for each of them."""
    edges = bin_edges(sample, settings)
    observed, template = to_bins(sample.observed, edges), to_bins(sample.template, edges)
    trees = []
    for _ in range(members):
        rows = rng.permutation(len(template))[: max(int(settings.oversample * len(observed)), 2)]
        seed = int(rng.integers(2**31))
        trees.append(export(fit_estimator(observed, template[rows], sample.weights[rows], settings, seed)))
    return Forest(edges, tuple(trees))
