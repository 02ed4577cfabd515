"""What the global fit says of a candidate's bins once their own counts are taken out of it (method.md, eq. 4).

`sums` and `responses` are by (candidate, group, level, part, column). A response is the sum of information times
d log(background)/dξ, for the posterior's unit-normal parameters ξ.
"""

from collections.abc import Sequence

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.fit import Posterior
from conrad_coffea.significance.background.nuisances import VARIATIONS
from conrad_coffea.significance.background.variations import Change
from conrad_coffea.significance.candidates.counts import Sum

__all__ = ["Constraint"]

LEAST_LEFT = 1e-3
"""Of the information on any combination of the bins, that the other events and the priors are taken to hold."""
TINY = 1e-9


class Constraint:
    """A normal distribution whose rows are the bins' log corrections, the user's variations, and further summaries.

    The corrections are those from level one on, relative to the rest of their group. Only a single candidate has the
    summaries of all nuisances.
    """

    def __init__(self, sums: Array, responses: Array, posterior: Posterior, changes: Sequence[Change]) -> None:
        count, whole = len(sums), sums.sum(axis=3)

        def relative(values: Array) -> Array:
            filled = whole[:, :, 1:, Sum.EVENTS, None] > 0
            change = (values[:, :, 1:] - values[:, :, :1]) * filled
            return np.asarray(change).reshape(count, filled[0].size, values.shape[-1])

        owners = {one.name: at for at, one in enumerate(posterior.nuisances) if one.group == VARIATIONS}
        columns = {one.name: at for at, one in enumerate(changes, len(Sum)) if one.name in owners}
        self.variations = tuple(columns)
        varied = np.searchsorted(posterior.owners, [owners[name] for name in columns])
        means = responses.sum(axis=3) / (whole[..., Sum.INFORMATION, None] + TINY).astype(np.float32)
        events = whole[..., Sum.SIZES] + whole[..., Sum.SECOND] / (whole[..., Sum.POOLED] + TINY) + TINY
        missed = whole[..., list(columns.values())] / events[..., None] - means @ posterior.cholesky[varied].T
        self._errors = np.sqrt(sums[..., 0, Sum.INFORMATION].clip(0) + TINY).reshape(count, -1)
        in_bins = self._errors[..., None] * missed.reshape(*self._errors.shape, len(varied))
        summaries = [
            one.summary @ posterior.root[posterior.owners == at]
            for at, one in enumerate(posterior.nuisances if count == 1 else ())
            if one.summary is not None
        ]
        further = np.vstack([posterior.root[varied], *summaries]).astype(np.float32)
        self._means = np.concatenate([relative(means), np.broadcast_to(further, (count, *further.shape))], axis=1)
        self._own = responses[..., 0, :].reshape(*self._errors.shape, -1) / self._errors[..., None].astype(np.float32)
        taken, self._axes = np.linalg.eigh((self._own @ self._own.transpose(0, 2, 1)).astype(float))
        left = np.maximum(1 - taken, LEAST_LEFT)[:, None, :]
        overlaps = (self._means @ self._own.transpose(0, 2, 1)) @ self._axes
        self._gains = overlaps / left
        # What the fit misses in these bins, it wrongly expects of the other events.
        self.missed = np.pad(relative(missed), ((0, 0), (0, len(further)), (0, 0)))
        """The part of each variation that the fit's functions cannot follow, by (candidate, row, variation)."""
        self.missed += self._gains @ self._axes.transpose(0, 2, 1) @ in_bins
        self.mean = self.moved_by(posterior.slope @ posterior.root, sums[..., 0, Sum.RESIDUAL].reshape(count, -1))
        self.mean += self.missed @ posterior.theta[varied]
        self.mean[:, self.missed.shape[1] - len(further) :][:, : len(varied)] += posterior.theta[varied]
        factors = np.concatenate([self._means, overlaps / np.sqrt(left)], axis=2)
        self.covariance = factors @ factors.transpose(0, 2, 1)

    def moved_by(self, slope: Array, residuals: Array) -> Array:
        """How far events that give the fit this slope in ξ, and these residuals by (candidate, bin), move each row."""
        slope = slope.astype(np.float32)
        pulls = (self._own @ slope - residuals / self._errors)[:, None, :] @ self._axes
        return np.asarray(self._means @ slope + np.sum(self._gains * pulls, axis=2))
