"""The learners that compete at each step of the sequential test."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.models.points import Contrast
from conrad_coffea.models.trees.boosting import fit_forest
from conrad_coffea.models.trees.forest import Forest, Trees
from conrad_coffea.significance.lumps import Lumps, fit_lumps

__all__ = ["LEARNERS", "Guess"]

TREES = ClassifierSettings(oversample=3)
PARTS = 3


@dataclass(frozen=True)
class Guess:
    """A learner's estimate of log(data / background) as a function of z and the rank in M."""

    evidence: float
    """A log Bayes factor against no excess. It only chooses between guesses, and never enters a significance."""
    lumps: Lumps | None = None
    forest: Forest | None = None

    @property
    def learner(self) -> str:
        return "lumps" if self.lumps else "trees"

    def __call__(self, points: Array) -> Array:
        if self.lumps:
            return np.log1p(self.lumps(points))
        assert self.forest
        return np.asarray(logit(self.forest(points[:, :-1])))


def learn_lumps(sample: Contrast, rng: np.random.Generator) -> Guess:
    lumps, evidence = fit_lumps(sample)
    return Guess(evidence, lumps=lumps)


def learn_trees(sample: Contrast, rng: np.random.Generator) -> Guess:
    """Each member leaves out one part of the events. The evidence is z²/2 of the excess that they find there."""
    observed, template = sample.observed[:, :-1], sample.template[:, :-1]
    members: list[Trees] = []
    excess = variance = 0.0
    for part in range(PARTS):
        left_out, template_left_out = (np.arange(len(points)) % PARTS == part for points in (observed, template))
        seen = Contrast(observed[~left_out], template[~template_left_out], sample.weights[~template_left_out])
        forest = fit_forest(seen, TREES, rng, members=1)
        members += forest.members
        tested, expected = logit(forest(observed[left_out])), logit(forest(template[template_left_out]))
        excess += tested.mean() - expected.mean()
        variance += np.concatenate([tested, expected]).var() * (1 / len(tested) + 1 / len(expected))
    evidence = max(excess, 0) ** 2 / (2 * variance) if variance > 1e-20 else 0.0
    return Guess(float(evidence) - 1, forest=Forest(forest.edges, tuple(members)))


LEARNERS = {"lumps": learn_lumps, "trees": learn_trees}
