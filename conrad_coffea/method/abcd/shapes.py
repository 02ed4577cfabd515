"""How the background in A is distributed in other variables."""

import numpy as np

from conrad_coffea.core.arrays import Array, Table, take

__all__ = ["per_bin_prediction", "thinned_by_score"]


def thinned_by_score(events: Table, chances: Array, count: int) -> Table:
    """At most `count` events that stand for all, with about as many in each decade of the FPR.

    This is priority sampling: an event stays with a probability that falls as 1/FPR, and its weight makes up for that.
    `chances` has a uniform random number for each event.
    """
    if len(chances) <= count:
        return events
    fprs = 1 - events["score"]
    priorities = chances * fprs
    threshold = np.partition(priorities, count)[count]
    weights = events["weight"] * np.maximum(fprs, threshold) / threshold
    return take(events | {"weight": weights}, priorities < threshold)


def per_bin_prediction(b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """B·C/D in each bin of these counts, and its variance.

    Each bin's D is given one more event, and its other regions their average share of that. A bin without low scores
    then takes the average transfer factor from B, and one without a sideband that from C.
    """
    high_score_factor = b.sum() / d.sum()
    tail_factor = c.sum() / d.sum()
    from_b = (c + tail_factor) / (d + 1)
    from_c = (b + high_score_factor) / (d + 1)
    prediction = from_b * from_c * (d + 1) - high_score_factor * tail_factor
    # An empty B or C is uncertain by one event.
    variance = from_b**2 * np.maximum(b, 1) + from_c**2 * np.maximum(c, 1) + (from_b * from_c) ** 2 * d
    is_filled = b + c + d > 0
    return np.maximum(prediction, 0) * is_filled, variance * is_filled
