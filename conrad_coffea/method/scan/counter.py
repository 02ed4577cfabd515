"""Gives candidates their bins, and spares the passes over the events for shapes that were counted lately."""

from collections import OrderedDict
from collections.abc import Collection, Sequence

from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Candidate
from conrad_coffea.method.scan.counting import Counts, ShapeKey, shape_key
from conrad_coffea.method.scan.learned.pooled import thinned_fit
from conrad_coffea.method.scan.spectrum import count_any, make_bins

__all__ = ["Counter"]

MOST_KEPT = 1000
"""Shapes, over all channels. The counts of one take about 100 kB. The number changes no result."""


class Counter:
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
