"""The scan: candidates are proposed, the leading ones get their likelihood, and their terms are summed.

Each candidate's prior is fixed beforehand, so leaving one out can only lower the evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.likelihood.binned import BinnedModel, deficit_significance, discovery
from conrad_coffea.significance.candidates.bins import binned
from conrad_coffea.significance.candidates.counts import Sum, Tally
from conrad_coffea.significance.candidates.profiles import Hypothesis
from conrad_coffea.significance.candidates.proposals import Candidate, propose
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.trials import evidence, global_z, log_terms

__all__ = ["PROMISING", "Scan", "Tested", "scan"]

MOST_NEIGHBOURS = 150
NEIGHBOURS = ((-3.0, 0), (0.0, 30), (40.0, MOST_NEIGHBOURS), (math.inf, 30))
"""How many of a summit's neighbours are tested, up to each log term. They matter most near a discovery."""
USUAL_SIZE = np.array(30.0)
"""Of a candidate, in control events."""
WITHIN = 4.0
"""Of the best log term: the summits whose neighbours are tested."""
MOST_SUMMITS = 3
PROMISING = -2.0
"""The approximate log term below which a candidate has no chance of a global 2σ."""


@dataclass(frozen=True)
class Tested:
    candidate: Candidate
    z_local: float
    log_term: float


@dataclass(frozen=True)
class Scan:
    evidence: float
    summits: list[Tested]
    """The best candidate around each, from the best down."""

    @property
    def z(self) -> float:
        return global_z(self.evidence)

    @property
    def best(self) -> Tested:
        return self.summits[0]


def _tested(tally: Tally, hypothesis: Hypothesis, candidates: Sequence[Candidate], together: bool) -> list[Tested]:
    """Of one family and sign. Unless they lie `together`, their events are counted one by one."""
    parts = [binned(tally, hypothesis, part) for part in ([candidates] if together else [[one] for one in candidates])]
    model, heights = BinnedModel.join([part.model for part in parts]), np.concatenate([part.heights for part in parts])
    z: Array = discovery(model).z if candidates[0].sign > 0 else deficit_significance(model, heights)
    priors = [one.shape.log_prior(len(tally.cells)) + hypothesis.profiles.log_prior[one.profile] for one in candidates]
    terms = log_terms(z, np.array(priors) - math.log(1 + hypothesis.deficits))
    return [Tested(*row) for row in zip(candidates, z.tolist(), terms.tolist(), strict=True)]


def scan(tally: Tally, hypothesis: Hypothesis, given: Sequence[Candidate] = (), floor: float = -math.inf) -> Scan:
    """`given` are further candidates to try, and to start from.

    Where only a significant result matters, a `floor` spares the candidates that are plainly below it.
    """
    share, gain = tally.extrapolation.trust(USUAL_SIZE, np.zeros(())) if tally.extrapolation else np.zeros(2)
    carried = tally.others.get(Sum.CARRIED)
    residuals = Residuals.of(tally.fit, tally.cells, hypothesis, tally.kept, carried, (float(share), float(gain)))
    summits = {
        one.best: one for sign in (1, -1)[: 1 + hypothesis.deficits] for one in propose(residuals, sign, given, floor)
    }
    around, tested = {one: [one] for one in (*summits, *given)}, dict[Candidate, Tested]()
    for kind in sorted({(one.shape.family, one.sign) for one in around}):
        alike = [one for one in around if (one.shape.family, one.sign) == kind]
        tested |= {one.candidate: one for one in _tested(tally, hypothesis, alike, together=False)}
    ranked = sorted(tested.values(), key=lambda one: -one.log_term)
    for one in [one for one in ranked if one.candidate in summits][:MOST_SUMMITS]:
        count = next(count for limit, count in NEIGHBOURS if one.log_term <= limit)
        if count and one.log_term > ranked[0].log_term - WITHIN:
            around[one.candidate] = summits[one.candidate].neighbours(count)
            if fresh := [other for other in around[one.candidate] if other not in tested]:
                tested |= {other.candidate: other for other in _tested(tally, hypothesis, fresh, together=True)}
    best = {max((tested[one] for one in group), key=lambda one: one.log_term) for group in around.values()}
    terms = np.array([one.log_term for one in tested.values()])
    return Scan(evidence(terms), sorted(best, key=lambda one: (-one.log_term, one.candidate)))
