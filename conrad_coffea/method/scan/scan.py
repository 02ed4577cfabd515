"""The scan: candidates are proposed, each gets its likelihood, and their terms give a global significance."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.coordinates import DerivedAxis
from conrad_coffea.method.likelihood.significance import deficit_significance, local_significance
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.counter import CandidateCounter
from conrad_coffea.method.scan.family import Choice, Family
from conrad_coffea.method.scan.likelihood import bin_heights
from conrad_coffea.method.scan.proposals import Ranking
from conrad_coffea.method.scan.residuals import Residuals, count_residuals
from conrad_coffea.method.scan.spectrum import SPECTRUM_SHARE, SpectrumCounts
from conrad_coffea.method.scan.trials import evidence, global_z, log_terms

__all__ = ["Channels", "Scan", "ScanResult", "Tested", "channel_priors", "evaluate"]

NEIGHBOURS = 120
"""Of the best summit, that are tested too. The rest would add under 0.1σ."""
DERIVED_NEIGHBOURS = 40
"""Along derived axes, each is far slower to test, as the nuisances of all features act on it."""
LEAST_TERM = -2.0
"""The log term from which the best summit's neighbours are tested. Below it they could hardly reach a global 1σ."""
LEAST_ESTIMATED_TERM = 10.0
"""The same for the ranking's estimate, which knows no nuisances. It is about a global 4σ."""
FEW_EVENTS = 10
"""Of the background. Where a bin has fewer, one event that a nuisance moves into it can multiply it."""

Channels = tuple[int, ...]


def channel_priors(count: int) -> dict[Channels, float]:
    """The log prior of each set of channels in which a signal is sought: all together, and each alone."""
    if count == 1:
        return {(0,): 0.0}
    return {tuple(range(count)): math.log(1 / 2)} | {(index,): math.log(1 / 2 / count) for index in range(count)}


@dataclass(frozen=True, kw_only=True)
class Tested:
    candidate: Candidate
    channels: Channels
    z_local: float
    log_term: float
    """Within its set of channels."""
    counter: CandidateCounter
    enabled: Collection[str]

    @cached_property
    def bins(self) -> list[Bins]:
        """For each of its channels. They are large, so they are made again for the few candidates that are reported."""
        return [self.counter.bins(channel, [self.candidate], self.enabled)[0] for channel in self.channels]


def evaluate(
    counter: CandidateCounter,
    log_priors: Mapping[Candidate, float],
    channels: Channels,
    enabled: Collection[str],
    dips: bool = False,
) -> list[Tested]:
    """Each candidate's local significance and term."""
    candidates = list(log_priors)
    if not candidates:
        return []
    model = counter.likelihood(channels, candidates, enabled)
    z = deficit_significance(model, bin_heights(model)) if dips else local_significance(model)
    terms = log_terms(z, np.array(list(log_priors.values())))
    return [
        Tested(candidate=candidate, channels=channels, z_local=z_local, log_term=term, counter=counter, enabled=enabled)
        for candidate, z_local, term in zip(candidates, z.tolist(), terms.tolist(), strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class ScanResult:
    evidence: float
    best: Tested
    z_by_channel: list[float]
    """What each channel would give if it were the only one."""

    @property
    def z(self) -> float:
        return global_z(self.evidence)


def _leading(tested: Sequence[Tested], log_term: Callable[[Tested], float]) -> Tested:
    """The candidate with the largest term, which describes the excess.

    A ridge can win by its large prior where it only cuts through a lump. So the best bump takes its place if it comes
    close: it has at least the square root of the ridge's term, and its local significance beats the ridge's global one.
    """
    best = max(tested, key=log_term)
    bump = max((entry for entry in tested if not entry.candidate.ridges), key=log_term)
    comes_close = log_term(bump) > max(log_term(best) / 2, 0) and bump.z_local > global_z(log_term(best))
    return bump if comes_close else best


class Scan:
    """Of the `searched` slices of some channels. It keeps what it has counted, so that further runs cost little."""

    def __init__(self, fits: Sequence[BackgroundFit], searched: range, derived: tuple[DerivedAxis, ...] = ()) -> None:
        """With `derived` axes, the bumps lie along these and not along the features."""
        self.fits = fits
        self.family = Family(fits[0].background.binning, searched, derived)
        self._counter = CandidateCounter(fits, searched)
        self._summits: dict[tuple[Channels, bool], dict[Choice, Ranking]] = {}

    @staticmethod
    def of_tail(fits: Sequence[BackgroundFit]) -> "Scan":
        """With the bumps in the features alone."""
        return Scan(fits, fits[0].background.binning.tail_slices)

    @cached_property
    def _residuals(self) -> list[list[Residuals]]:
        """By channel: against the fitted background, and against the sideband's, whose drifts have absorbed nothing."""
        return [
            [
                count_residuals(background, self.family.searched, self.family.derived)
                for background in (fit.background, fit.from_sideband())
            ]
            for fit in self.fits
        ]

    def summits(self, channels: Channels, dips: bool = False) -> dict[Choice, Ranking]:
        """The proposed candidates, each with the ranking that found it."""
        if (channels, dips) not in self._summits:
            self._summits[channels, dips] = {}
            for by_channel in zip(*(self._residuals[index] for index in channels), strict=True):
                residuals = Residuals.total(by_channel) if len(channels) > 1 else by_channel[0]
                level = self.fits[0].background.channel.settings.level
                ranking = Ranking(self.family, -residuals if dips else residuals, level)
                for summit in ranking.summits():
                    self._summits[channels, dips].setdefault(summit, ranking)
        return self._summits[channels, dips]

    def _log_prior(self, choice: Choice) -> float:
        """Among the candidates with a shape, or among those of the spectrum."""
        return self.family.log_prior(choice) if choice.bumps else float(self.family.windows.log_priors[choice.profile])

    def test(
        self, choices: Sequence[Choice], channels: Channels, enabled: Collection[str] = GROUPS, dips: bool = False
    ) -> list[Tested]:
        log_priors = {self.family.candidate(choice): self._log_prior(choice) for choice in choices}
        return evaluate(self._counter, log_priors, channels, enabled, dips)

    def _with_little_background(self, summits: Sequence[Choice], channels: Channels) -> set[Choice]:
        """Those that have few background events in their highest level, in all searched slices."""
        candidates = list(map(self.family.candidate, summits))
        events = np.zeros(len(summits))
        for channel in channels:
            for index, counts in enumerate(self._counter.counts(channel, candidates)):
                sizes = counts.yields.sizes[self.family.searched, -1].sum()
                squares = counts.yields.squares[self.family.searched, -1].sum()
                events[index] += sizes**2 / squares if squares > 0 else 0.0
        return {summit for summit, count in zip(summits, events, strict=True) if count < FEW_EVENTS}

    def search(self, channels: Channels, enabled: Collection[str], dips: bool) -> list[Tested]:
        """The summits, and the neighbours of the best.

        With little background, a summit's likelihood is weak if one background event happens to lie just beside it.
        Such summits therefore also compete by the ranking's estimate, and their neighbours then find the signal.
        """
        summits = self.summits(channels, dips)
        tested = self.test(list(summits), channels, enabled, dips)
        terms = {summit: entry.log_term for summit, entry in zip(summits, tested, strict=True)}
        sparse = self._with_little_background(list(summits), channels)
        estimates = {
            summit: ranking.log_term(summit) if summit in sparse else -math.inf for summit, ranking in summits.items()
        }

        def neighbours_of_best(log_terms: dict[Choice, float], least: float) -> list[Choice]:
            best = max(log_terms, key=log_terms.__getitem__)
            count = DERIVED_NEIGHBOURS if self.family.derived else NEIGHBOURS
            return summits[best].neighbours(best, count) if log_terms[best] >= least else []

        neighbours = neighbours_of_best(terms, LEAST_TERM) + neighbours_of_best(estimates, LEAST_ESTIMATED_TERM)
        untested = [choice for choice in dict.fromkeys(neighbours) if choice not in summits]
        return tested + self.test(untested, channels, enabled, dips)

    def spectrum_counts(self, index: int) -> SpectrumCounts:
        """Of one channel."""
        (counts,) = self._counter.counts(index, [self.family.candidate(self.family.spectrum_choices[0])])
        assert isinstance(counts, SpectrumCounts)
        return counts

    def _search_with_spectrum(self, channels: Channels, enabled: Collection[str], dips: bool) -> list[Tested]:
        """If the spectrum of M is tested, its candidates take their share of the prior from the others."""
        shaped = self.search(channels, enabled, dips)
        if self.fits[0].background.channel.settings.spectrum is None:
            return shaped
        of_spectrum = self.test(self.family.spectrum_choices, channels, enabled, dips)
        return [
            replace(entry, log_term=entry.log_term + math.log(share))
            for entries, share in ((shaped, 1 - SPECTRUM_SHARE), (of_spectrum, SPECTRUM_SHARE))
            for entry in entries
        ]

    def run(self, enabled: Collection[str] = GROUPS, dips: bool = False) -> ScanResult:
        """For an excess, or for a deficit, with these groups of nuisances."""
        sets = channel_priors(len(self.fits))
        return self._result({channels: self._search_with_spectrum(channels, enabled, dips) for channels in sets})

    def run_spectrum(self, dips: bool = False) -> ScanResult:
        """As if the candidates of the spectrum were the only ones."""
        choices = self.family.spectrum_choices
        sets = channel_priors(len(self.fits))
        return self._result({channels: self.test(choices, channels, dips=dips) for channels in sets})

    def _result(self, tested: dict[Channels, list[Tested]]) -> ScanResult:
        priors = channel_priors(len(self.fits))
        terms = {channels: np.array([entry.log_term for entry in entries]) for channels, entries in tested.items()}
        everything = [entry for entries in tested.values() for entry in entries]
        return ScanResult(
            evidence=evidence(np.concatenate([terms[channels] + prior for channels, prior in priors.items()])),
            best=_leading(everything, lambda entry: entry.log_term + priors[entry.channels]),
            z_by_channel=[global_z(evidence(terms[(index,)])) for index in range(len(self.fits))],
        )
