"""The two classifiers on the raw features. They bound the search, but depend on M and so cannot serve ABCD."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array, Table, concatenate
from conrad_coffea.core.errors import InputError
from conrad_coffea.method.points import Contrast, Points
from conrad_coffea.method.randomness import Stream, generator
from conrad_coffea.method.trees.boosting import fit_forest
from conrad_coffea.method.trees.classifier import folds_of, raw_scores
from conrad_coffea.method.trees.templates import without_negative_weights
from conrad_coffea.studies.comparison import tail_rows
from conrad_coffea.studies.context import Snapshot
from conrad_coffea.studies.trials import SCANNED_FPRS, SplitSignal

__all__ = ["Baseline", "Roc", "run_reference"]

FEWEST_SIGNAL = 10


@dataclass(frozen=True)
class Roc:
    """For cuts from tight to loose: the tested background events that pass, and the share of the signal."""

    background: Array
    tail_background: float
    efficiency: Array


@dataclass(frozen=True)
class Baseline:
    seed: int
    classifier: ClassifierSettings
    mixture: SplitSignal
    supervised: bool


def run_reference(snapshot: Snapshot, reference: Baseline) -> Roc:
    """Train on the half of the tail on which the paper's recipe trains, and test on the other."""
    variables, rng = snapshot.setup(reference.seed).variables, generator(reference.seed, Stream.TREES)

    def halves(table: Table) -> tuple[Points, Points]:
        points = variables.points(tail_rows(snapshot, table))
        tested = folds_of(points, 2) == 0
        return points[~tested], points[tested]

    background, tested_background = halves(snapshot.data)
    signal, tested_signal = halves(reference.mixture.spare)
    if min(len(signal), len(tested_signal)) < FEWEST_SIGNAL:
        raise InputError("Too few signal events are left to measure an efficiency. Inject fewer, or add files.")
    if reference.supervised:
        x, weights = without_negative_weights(signal, rng)
        # The observed side takes no weights, so weighted events are drawn in proportion to theirs.
        x = x[rng.choice(len(x), len(x), p=weights / weights.sum())] if np.ptp(weights) else x
        sample = Contrast(x, background.x, background.weights)
    else:
        observed, _ = halves(concatenate([snapshot.data, reference.mixture.injected]))
        template = variables.points(tail_rows(snapshot, snapshot.control))
        sample = Contrast(observed.x, *without_negative_weights(template, rng))
    # Even bins span the range of z, not that of the features.
    settings = reference.classifier.model_copy(update={"binning": "quantiles"})
    forest = fit_forest(sample, settings, rng, settings.members)
    scores, signal_scores = raw_scores(forest, tested_background), raw_scores(forest, tested_signal)
    cuts = np.quantile(scores, 1 - np.array(SCANNED_FPRS))[:, None]
    efficiency = (signal_scores > cuts) @ tested_signal.weights / tested_signal.weights.sum()
    return Roc((scores > cuts).sum(axis=1), float(len(scores)), efficiency)
