"""The scan: candidates are proposed, the leading ones get their likelihood, and their terms are summed.

Each candidate's prior is fixed beforehand, so leaving one out can only lower the evidence.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.old.binned import BinnedModel, deficit_significance, discovery
from conrad_coffea.significance.candidates.combination import of_candidates
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.proposals import Candidate, propose
from conrad_coffea.significance.candidates.residuals import Residuals
from conrad_coffea.significance.trials import evidence, global_z, log_terms

__all__ = ["PROMISING", "Scan", "Tested", "log_prior", "scan", "ways"]

MOST_NEIGHBOURS = 150
NEIGHBOURS = ((-3.0, 0), (0.0, 30), (40.0, MOST_NEIGHBOURS), (math.inf, 30))
"""How many of a summit's neighbours are tested, up to each log term. They matter most near a discovery."""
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
    channels: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class Scan:
    evidence: float
    summits: list[Tested]
    """The best candidate around each, from the best down."""
    tested: list[Tested]
    by_channel: Array
    """The evidence of each channel alone."""

    @property
    def z(self) -> float:
        return global_z(self.evidence)

    @property
    def best(self) -> Tested:
        return self.summits[0]


def log_prior(tally: Tally, candidate: Candidate) -> float:
    hypothesis = tally.hypothesis
    own = candidate.shape.log_prior(len(tally.cells)) + hypothesis.profiles.log_prior[candidate.profile]
    return float(own - math.log(1 + hypothesis.deficits))


def _tested(tallies: Sequence[Tally], candidates: Sequence[Candidate], together: bool) -> list[Tested]:
    """Of one family and sign. Unless they lie `together`, their events are counted one by one."""
    parts = [of_candidates(tallies, part) for part in ([candidates] if together else [[one] for one in candidates])]
    model, heights = BinnedModel.join([part.model for part in parts]), np.concatenate([part.heights for part in parts])
    model = model.without_idle()
    z: Array = discovery(model).z if candidates[0].sign > 0 else deficit_significance(model, heights)
    terms = log_terms(z, np.array([log_prior(tallies[0], one) for one in candidates]))
    return [Tested(*row) for row in zip(candidates, z.tolist(), terms.tolist(), strict=True)]


def _scan(tallies: Sequence[Tally], given: Sequence[Candidate], floor: float) -> Scan:
    """In these channels together."""
    residuals, hypothesis = Residuals.join([one.residuals() for one in tallies]), tallies[0].hypothesis
    summits = {
        one.best: one for sign in (1, -1)[: 1 + hypothesis.deficits] for one in propose(residuals, sign, given, floor)
    }
    around, tested = {one: [one] for one in (*summits, *given)}, dict[Candidate, Tested]()
    for kind in sorted({(one.shape.family, one.sign) for one in around}):
        alike = [one for one in around if (one.shape.family, one.sign) == kind]
        tested |= {one.candidate: one for one in _tested(tallies, alike, together=False)}
    ranked = sorted(tested.values(), key=lambda one: -one.log_term)
    for one in [one for one in ranked if one.candidate in summits][:MOST_SUMMITS]:
        count = next(count for limit, count in NEIGHBOURS if one.log_term <= limit)
        if count and one.log_term > ranked[0].log_term - WITHIN:
            around[one.candidate] = summits[one.candidate].neighbours(count)
            if fresh := [other for other in around[one.candidate] if other not in tested]:
                tested |= {other.candidate: other for other in _tested(tallies, fresh, together=True)}
    best = {max((tested[one] for one in group), key=lambda one: one.log_term) for group in around.values()}
    total = evidence(np.array([one.log_term for one in tested.values()]))
    return Scan(total, _ranked(best), list(tested.values()), np.array([total]))


def _ranked(tested: Iterable[Tested]) -> list[Tested]:
    return sorted(tested, key=lambda one: (-one.log_term, one.candidate))


def ways(channels: int) -> dict[tuple[int, ...], float]:
    """The channels in which an excess may lie, with the log of their prior: one alone, or with half of it, all."""
    alone = {(at,): -math.log(2 * channels) for at in range(channels)}
    return alone | {tuple(range(channels)): -math.log(min(channels, 2))}


def scan(tallies: Sequence[Tally], given: Sequence[Candidate] = (), floor: float = -math.inf) -> Scan:
    """`given` are further candidates to try, and to start from.

    Where only a significant result matters, a `floor` spares the candidates that are plainly below it.
    """
    evidences, summits, tested, priors = [], list[Tested](), list[Tested](), ways(len(tallies))
    for way, prior in priors.items():
        leading = [one.candidate for one in _ranked(summits)[: MOST_SUMMITS * (len(way) > 1)]]
        found = _scan([tallies[at] for at in way], [*given, *leading], floor)
        evidences.append(found.evidence)
        for into, some in ((summits, found.summits), (tested, found.tested)):
            into += [replace(one, log_term=one.log_term + prior, channels=way) for one in some]
    total = np.logaddexp.reduce(np.add(evidences, list(priors.values())))
    return Scan(float(total), _ranked(summits), tested, np.array(evidences[: len(tallies)]))
