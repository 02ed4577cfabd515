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
QUANTILE_BINS = 255
"""The most bins that scikit-learn's trees can tell apart."""
VALIDATION_FRACTION = 0.25
"""With early stopping, this fraction of the points is set aside to decide when to stop."""
NODE_FIELDS = ["value", "feature_idx", "num_threshold", "left", "right", "is_leaf"]
"""What is read of each node of a scikit-learn tree. `left` and `right` are the indices of its children."""


def bin_edges(sample: Contrast, settings: ClassifierSettings) -> Array:
    """The values at which the trees may cut, by (feature, edge)."""
    if settings.binning == "even":
        feature_count = sample.observed.shape[1]
        return np.tile(EVEN_EDGES, (feature_count, 1))
    points = np.concatenate([sample.observed, sample.template])
    fractions = np.arange(1, QUANTILE_BINS) / QUANTILE_BINS
    return np.asarray(np.quantile(points, fractions, axis=0).T)


def fit_estimator(observed: Array, template: Array, weights: Array, settings: ClassifierSettings, seed: int) -> Any:
    """scikit-learn's classifier, trained to tell observed points from those of the template.

    Both are bin numbers by (point, feature). The `weights` are the template's, and only their ratios count.
    """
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
    points = np.concatenate([observed, template])
    is_observed = np.arange(len(points)) < len(observed)
    point_weights = None
    if np.ptp(weights):
        # The template's weights get a mean of one, since tiny ones would give a constant classifier.
        point_weights = np.concatenate([np.ones(len(observed)), weights / weights.mean()])
    with threadpool_limits(1, "openmp"):
        return estimator.fit(points, is_observed, sample_weight=point_weights)


def export(estimator: Any) -> Trees:
    """The estimator's trees as plain arrays, since its pickles run code and break between versions."""
    leaves = np.zeros((len(estimator._predictors), estimator.max_leaf_nodes))
    splits = []

    def record_branch(tree: int, nodes: list[Any], node: int, first_leaf: int) -> int:
        """Store the splits and leaves from this node down, numbering leaves from the left. Returns the next number."""
        value, feature, threshold, left_child, right_child, is_leaf = nodes[node]
        if is_leaf:
            leaves[tree, first_leaf] = value
            return first_leaf + 1
        first_right_leaf = record_branch(tree, nodes, left_child, first_leaf)
        splits.append((tree, feature, int(threshold), first_leaf, first_right_leaf))
        return record_branch(tree, nodes, right_child, first_right_leaf)

    for tree, (predictor,) in enumerate(estimator._predictors):
        nodes = predictor.nodes[NODE_FIELDS].tolist()
        record_branch(tree, nodes, node=0, first_leaf=0)
    validation_losses = -estimator.validation_score_
    return Trees(
        baseline=estimator._baseline_prediction.item(),
        leaves=leaves,
        splits=np.array(splits, np.int32).reshape(-1, 5),
        losses=tuple(validation_losses.tolist()),
    )


def fit_forest(sample: Contrast, settings: ClassifierSettings, rng: np.random.Generator, members: int) -> Forest:
    """Train several boosted classifiers to tell the observed points from the template.

    Each member sees every observed point, and its own draw of `oversample` template points for each of them.
    """
    edges = bin_edges(sample, settings)
    observed = to_bins(sample.observed, edges)
    template = to_bins(sample.template, edges)
    draw_count = max(int(settings.oversample * len(observed)), 2)
    trees = []
    for _ in range(members):
        rows = rng.permutation(len(template))[:draw_count]
        seed = int(rng.integers(2**31))
        estimator = fit_estimator(observed, template[rows], sample.weights[rows], settings, seed)
        trees.append(export(estimator))
    return Forest(edges=edges, members=tuple(trees))
