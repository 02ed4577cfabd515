"""The `score` column: boosted trees in folds, on the scale of the background that scores lower."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.flow.marginals import weighted_quantiles
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import Stream, generator, uniform
from conrad_coffea.method.trees.boosting import fit_forest
from conrad_coffea.method.trees.forest import Forest
from conrad_coffea.method.trees.templates import contrast

__all__ = ["Calibrated", "Classifier", "TrainingFolds", "calibrate", "fit_fold", "fold_count", "folds_of", "raw_scores"]

SCORES = np.unique(np.concatenate([np.linspace(0, 0.9, 91), 1 - np.geomspace(0.1, 1e-6, 201)[1:], [1.0]]))
"""The scores at which a forest is calibrated: steps of 0.01 up to 0.9, then 40 a decade in 1 − score, down to 10⁻⁶."""
TIE_BREAK = 1e-9
"""The largest random amount that is added to a forest's probability, to order the events that share one."""


def fold_count(settings: ClassifierSettings) -> int:
    return 2 if settings.split == "halves" else settings.folds


def folds_of(points: Points, count: int) -> Array:
    """Each event's fold, from 0 to count − 1."""
    return (uniform(points.fold_keys, Stream.FOLD) * count).astype(np.int8)


def raw_scores(forest: Forest, points: Points) -> Array:
    """The forest's probability for each event, plus a tiny random number.

    Small trees give many events one value. Breaking those ties lets every working point keep its share.
    """
    return np.asarray(forest(points.x) + TIE_BREAK * uniform(points.keys, Stream.TIE))


@dataclass(frozen=True)
class Calibrated:
    """A forest with the scale that turns its raw scores into the `score` of method.md, "Working points"."""

    forest: Forest
    quantiles: Array
    """The raw score below which each fraction in SCORES of the background lies."""

    def __call__(self, points: Points) -> Array:
        """The fraction of the background that has a lower raw score than each event."""
        return np.asarray(np.interp(raw_scores(self.forest, points), self.quantiles, SCORES))


@dataclass(frozen=True)
class TrainingFolds:
    """The folds that training events got from their numbers, for when they come back with none or with others."""

    keys: Array
    """Of the events' values, in rising order. Those that several events share are left out."""
    folds: Array

    @classmethod
    def of(cls, data: Points, fold_count: int) -> "TrainingFolds | None":
        """None if all folds follow from the values."""
        if not data.is_numbered.any():
            return None
        keys, rows, counts = np.unique(data.keys, return_index=True, return_counts=True)
        is_single = counts == 1
        return cls(keys=keys[is_single], folds=folds_of(data[rows[is_single]], fold_count)) if is_single.any() else None

    def restored(self, points: Points, folds: Array) -> Array:
        """`folds`, with that of the training for each event that has a training event's values."""
        positions = np.searchsorted(self.keys, points.keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[positions] == points.keys, self.folds[positions], folds)


@dataclass(frozen=True)
class Classifier:
    """Forest k scores fold k, and was trained on the others. A fold without a forest serves for training only."""

    folds: int
    forests: tuple[Calibrated, ...]
    training_folds: TrainingFolds | None = None

    def __call__(self, points: Points) -> tuple[Array, Array]:
        """Each event's score and its fold. The score is NaN in a fold without a forest."""
        folds = folds_of(points, self.folds)
        if self.training_folds:
            folds = self.training_folds.restored(points, folds)
        scores = np.full(len(points), np.nan)
        for fold, forest in enumerate(self.forests):
            rows = np.flatnonzero(folds == fold)
            scores[rows] = forest(points[rows])
        return scores, folds


def fit_fold(
    data: Points, control: Points, cut: float, settings: ClassifierSettings, seed: int, fold: int, members: range
) -> Forest:
    """Some members of the forest that scores one fold, trained on the data of the other folds.

    The events are in z, and the tail is M > `cut`. Forests of one fold share their bins, so they can be joined.
    """
    data_folds = folds_of(data, fold_count(settings))
    training_data = data[data_folds != fold]
    template_rng = generator(seed, Stream.TEMPLATE, fold)
    sample = contrast(training_data, control, cut, settings, template_rng)
    trees_rng = generator(seed, Stream.TREES, fold, members.start)
    return fit_forest(sample, settings, trees_rng, members=len(members))


def calibrate(forest: Forest, background: Points) -> Calibrated:
    """Give the forest the scale on which these weighted background events score uniformly from 0 to 1."""
    quantiles = weighted_quantiles(raw_scores(forest, background), background.weights, SCORES)
    return Calibrated(forest=forest, quantiles=quantiles)
