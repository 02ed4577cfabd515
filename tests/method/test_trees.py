import numpy as np
import pytest

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.trees.boosting import bin_edges, export, fit_estimator, fit_forest
from conrad_coffea.method.trees.classifier import Classifier, calibrate, fit_fold, folds_of
from conrad_coffea.method.trees.forest import Forest, to_bins
from conrad_coffea.method.trees.templates import contrast, without_negative_weights


def events(count, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal((count, 3)) + np.array([shift, 0, 0])).astype(np.float32)
    return Points(rng.random(count), x, rng.integers(2**64, size=count, dtype=np.uint64), np.ones(count))


@pytest.mark.parametrize(
    "settings",
    [
        {"leaves": 2},
        {},
        {"leaves": 20, "min_leaf": 5},
        {"leaves": 64, "min_leaf": 2, "binning": "quantiles", "early_stopping": True},
        {"min_leaf": 100_000},
    ],
)
def test_exported_trees_give_predict_proba(settings):
    settings = ClassifierSettings(rounds=8, **settings)
    sample = Contrast(events(3000, 0, 0.5).x, events(5000, 1).x, np.ones(5000))
    edges, fresh = bin_edges(sample, settings), 2 * events(4000, 2).x
    estimator = fit_estimator(
        to_bins(sample.observed, edges), to_bins(sample.template, edges), sample.weights, settings, 0
    )
    expected = estimator.predict_proba(to_bins(fresh, edges))[:, 1]
    np.testing.assert_allclose(Forest(edges, (export(estimator),))(fresh), expected, rtol=1e-12)


def test_tiny_template_weights_train_the_same_trees():
    observed, template = events(3000, 0, 0.5).x, events(5000, 1).x
    weights = np.where(template[:, 1] > 0, 2.0, 0.5)
    plain, tiny = (
        fit_forest(Contrast(observed, template, weights * factor), ClassifierSettings(), np.random.default_rng(0), 1)
        for factor in (1, 2.0**-40)
    )
    np.testing.assert_array_equal(plain(template), tiny(template))
    assert plain(template)[template[:, 1] < 0].mean() > plain(template)[template[:, 1] > 0].mean() + 0.15


def test_no_event_is_scored_by_trees_that_saw_it():
    """Trees that memorise their events would give the tail high scores, although it is like the sideband."""
    data, settings = events(6000, 3), ClassifierSettings(leaves=64, min_leaf=1, l2=0, learning_rate=0.5, folds=3)
    forests = [
        calibrate(fit_fold(data, data[:0], 0.8, settings, 1, fold, range(1)), events(20_000, 4)) for fold in range(3)
    ]
    scores, folds = Classifier(3, tuple(forests))(data)
    tail = data.m > 0.8
    assert scores[tail].mean() == pytest.approx(0.5, abs=0.04)
    assert forests[0](data[tail & (folds != 0)]).mean() > 0.8
    np.testing.assert_array_equal(folds, folds_of(data, 3))


def test_scores_are_fractions_of_background_even_where_trees_tie():
    forest = fit_fold(events(5000, 5), events(0, 0), 0.8, ClassifierSettings(rounds=1, leaves=2), 1, 0, range(1))
    scores = calibrate(forest, events(200_000, 6))(events(200_000, 7))
    for fpr in (0.3, 0.01, 0.001):
        assert np.mean(scores > 1 - fpr) == pytest.approx(fpr, abs=5 * np.sqrt(fpr / 200_000))


def test_negative_weights_are_absorbed_without_moving_the_density():
    points = events(60_000, 8)
    negative = np.random.default_rng(8).random(len(points)) < 0.35 * (points.x[:, 0] > 0)
    signed = Points(points.m, points.x, points.keys, np.where(negative, -1.0, 1.0))
    x, weights = without_negative_weights(signed, np.random.default_rng(0))
    assert weights.min() >= 0
    assert np.average(x[:, 0] > 0, weights=weights) == pytest.approx(0.3 / 1.3, abs=0.02)


def test_the_corrected_template_follows_the_datas_sideband():
    data, control = events(40_000, 9, shift=0.3), events(40_000, 10)
    means = {}
    for template in ("sideband", "normal", "control", "corrected"):
        sample = contrast(data, control, 0.7, ClassifierSettings(template=template), np.random.default_rng(0))
        means[template] = np.average(sample.template[:, 0], weights=sample.weights)
    assert means == pytest.approx({"sideband": 0.3, "normal": 0, "control": 0, "corrected": 0.3}, abs=0.05)
