"""Gives candidates their bins and likelihood. A shape that was counted lately needs no pass over the events."""

from collections import OrderedDict
from collections.abc import Collection, Iterable, Sequence

from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.likelihood.model import BinnedModel
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.counting import Counts, ShapeKey, shape_key
from conrad_coffea.method.scan.learned.pooled import thinned_fit
from conrad_coffea.method.scan.likelihood import likelihood_of, terms_of
from conrad_coffea.method.scan.spectrum import count_any, make_bins

__all__ = ["CandidateCounter", "candidate_bins", "tail_likelihood"]

MOST_KEPT = 1000
"""Shapes, over all channels. The counts of one take about 100 kB. The number changes no result."""


class CandidateCounter:
    def __init__(self, fits: Sequence[BackgroundFit], searched: range, background_share: float = 1.0) -> None:
        """It counts this share of the background's events. A learned shape takes only those that were pooled."""
        self.fits = fits
        self.searched = searched
        self.background_share = background_share
        self._kept: OrderedDict[tuple[int, ShapeKey], Counts] = OrderedDict()

    def counts(self, channel: int, candidates: Sequence[Candidate]) -> list[Counts]:
        """It takes at most one pass over the channel's events."""
        keys = [(channel, shape_key(candidate)) for candidate in candidates]
        missing = {key: candidate for key, candidate in zip(keys, candidates, strict=True) if key not in self._kept}
        counted_fit = thinned_fit(self.fits[channel], self.background_share)
        counted = count_any(counted_fit, list(missing.values()), self.searched)
        self._kept.update(zip(missing, counted, strict=True))

        counts = [self._kept[key] for key in keys]
        while len(self._kept) > MOST_KEPT:
            self._kept.popitem(last=False)
        return counts

    def bins(self, channel: int, candidates: Sequence[Candidate], enabled: Collection[str]) -> list[Bins]:
        """With these groups of nuisances."""
        return [
            make_bins(self.fits[channel], candidate, counts, self.searched, enabled, self.background_share)
            for candidate, counts in zip(candidates, self.counts(channel, candidates), strict=True)
        ]

    def likelihood(
        self, channels: Iterable[int], candidates: Sequence[Candidate], enabled: Collection[str]
    ) -> BinnedModel:
        """In these channels together. Only one channel's bins are in memory at a time."""
        by_channel = [terms_of(self.bins(channel, candidates, enabled)) for channel in channels]
        return likelihood_of(list(zip(*by_channel, strict=True)))


def candidate_bins(
    fits: Sequence[BackgroundFit], candidates: Sequence[Candidate], searched: range, enabled: Collection[str] = GROUPS
) -> list[list[Bins]]:
    """By candidate and channel."""
    counter = CandidateCounter(fits, searched)
    by_channel = [counter.bins(channel, candidates, enabled) for channel in range(len(fits))]
    return list(map(list, zip(*by_channel, strict=True)))


def tail_likelihood(
    fits: Sequence[BackgroundFit], candidates: Sequence[Candidate], enabled: Collection[str] = GROUPS
) -> BinnedModel:
    """Of candidates in the tail, in all these channels together."""
    counter = CandidateCounter(fits, fits[0].background.binning.tail_slices)
    return counter.likelihood(range(len(fits)), candidates, enabled)
