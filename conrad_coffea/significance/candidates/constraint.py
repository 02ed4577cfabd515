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

__all__ = ["from_other_events"]

LEAST_LEFT = 1e-3
"""Of the information on any combination of the bins, that the other events and the priors are taken to hold."""
TINY = 1e-9


def _unfollowed(whole: Array, means: Array, posterior: Posterior, changes: Sequence[Change]) -> tuple[Array, Array]:
    """What the fit's functions miss of each variation, by (candidate, group, level, variation), and its fitted pull."""
    owners = {one.name: at for at, one in enumerate(posterior.nuisances) if one.group == VARIATIONS}
    events = whole[..., Sum.SIZES] + whole[..., Sum.SECOND] / (whole[..., Sum.POOLED] + TINY) + TINY
    missed, pulls = np.zeros((*means.shape[:3], len(changes))), np.zeros(len(changes))
    for at, change in enumerate(changes):
        if change.name in owners:
            (own,) = np.flatnonzero(posterior.owners == owners[change.name])
            missed[..., at] = whole[..., len(Sum) + at] / events - means @ posterior.cholesky[own]
            pulls[at] = posterior.theta[own]
    return missed, pulls


def from_other_events(
    sums: Array, responses: Array, posterior: Posterior, changes: Sequence[Change]
) -> tuple[Array, Array]:
    """The mean and covariance of the log corrections from level one on, relative to the rest of their group.

    For a single candidate, the nuisances' summaries follow the bins.
    """
    count, whole = len(sums), sums.sum(axis=3)

    def relative(values: Array) -> Array:
        filled = whole[:, :, 1:, Sum.EVENTS, None] > 0
        return np.asarray((values[:, :, 1:] - values[:, :, :1]) * filled).reshape(
            count, filled[0].size, values.shape[-1]
        )

    means = responses.sum(axis=3) / (whole[..., Sum.INFORMATION, None] + TINY).astype(np.float32)
    missed, fitted = _unfollowed(whole, means, posterior, changes)
    information = sums[..., 0, Sum.INFORMATION].clip(0)
    residuals, errors = sums[..., 0, Sum.RESIDUAL].reshape(count, -1), np.sqrt(information + TINY).reshape(count, -1)
    means, missed, in_bins = (
        relative(means),
        relative(missed),
        errors[..., None] * missed.reshape(*errors.shape, len(fitted)),
    )
    if count == 1:
        summaries = [
            one.summary @ posterior.root[posterior.owners == at]
            for at, one in enumerate(posterior.nuisances)
            if one.summary is not None
        ]
        means = np.concatenate([means, np.reshape(summaries, (1, -1, means.shape[-1]))], axis=1)
        missed = np.pad(missed, ((0, 0), (0, len(summaries)), (0, 0)))
    own = responses[..., 0, :].reshape(*errors.shape, -1) / errors[..., None].astype(np.float32)
    taken, axes = np.linalg.eigh((own @ own.transpose(0, 2, 1)).astype(float))
    left, slope = np.maximum(1 - taken, LEAST_LEFT), (posterior.slope @ posterior.root).astype(np.float32)
    overlaps = (means @ own.transpose(0, 2, 1)) @ axes
    pulls = (own @ slope - residuals / errors)[:, None, :] @ axes
    # What the fit misses in these bins, it wrongly expects of the other events.
    missed = missed + overlaps / left[:, None, :] @ axes.transpose(0, 2, 1) @ in_bins
    mean = means @ slope + np.sum(overlaps * pulls / left[:, None, :], axis=2) + missed @ fitted
    # No other event measures what the fit misses of a variation, so that part keeps its whole prior.
    factors = np.concatenate([means, overlaps / np.sqrt(left[:, None, :]), missed], axis=2)
    return mean, factors @ factors.transpose(0, 2, 1)
