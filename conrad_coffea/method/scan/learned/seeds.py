"""Short straight strips that hold more points than their flanks. Ridges are traced from these."""

import math
from collections.abc import Iterator

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.learned.ridges import CORE, Ridge

__all__ = ["LEAST_PEAK_Z", "SMOOTH", "STEEPEST", "find_seeds"]

EXTENT = 5.12
"""In spreads from the medians. Further out the background is so thin that the bumps do as well."""
ALL_ANGLES: Array = np.pi * np.arange(-32, 32) / 64
STEEPEST = np.radians(70)
"""Of a ridge against the axis of M. A steeper one would be a peak in the spectrum of M."""
ACROSS, ALONG = 256, 32
"""The bins of the plane, once it is turned by one of the angles. A strip is at least two by two bins."""
WIDTHS, LENGTHS = 3, 4
"""So many of each are tried, by doubling."""
LINE_BINS = 2**13
LINE_WIDTHS = 5
"""A line at one value of a feature needs no angle, and so is sought in finer bins, in the plane with M."""
LEAST_Z, LEAST_PEAK_Z = 4.0, 2.5
"""Of a strip above the mean of its flanks, and above the higher one. The second tells a ridge from an edge."""
LEAST_HALF = 0.3
"""Of a strip's z, in either half. One that only clips a corner of the points is no ridge."""
SMOOTH = 0.5
"""In spreads. A ridge must stand out from a background that may curve as much as a Gaussian of this width."""
SAME_PLACE = 0.25
"""In spreads. Of the strips of one width whose middles are so close, only the best is kept."""


def _turned_counts(points: Array, angles: Array, bins: tuple[int, int]) -> Array:
    """By (angle, bin across, bin along)."""
    points = points[np.abs(points) < 0.999 * EXTENT] / (2 * EXTENT)
    first, second = points.real.astype(np.float32), points.imag.astype(np.float32)
    counts = np.empty((len(angles), *bins), np.float32)
    for table, cosine, sine in zip(counts, np.cos(angles).tolist(), np.sin(angles).tolist(), strict=True):
        across = (bins[0] * (cosine * second - sine * first + 0.5)).astype(np.intp)
        along = (bins[1] * (cosine * first + sine * second + 0.5)).astype(np.intp)
        table[:] = np.bincount(across * bins[1] + along, minlength=table.size).reshape(bins)
    return counts


def _z(inside: Array, beside: Array) -> Array:
    """Of a strip above the mean of two flanks that are twice as wide. The root of a count has the variance ¼."""
    return np.asarray((np.sqrt(inside) - np.sqrt(beside + 0.5)) * (2 / math.sqrt(1 + 1 / 4)))


def _strips(counts: Array, angles: Array) -> Array:
    """Those of two by two bins that stand out, by (strip, quantity): peak z, angle, along, across, length, width.

    Across a strip, the bins are:  right right right right | inside inside | left left left left
    Each flank is halved to the strip's width, and raised by what a smooth peak of the background would add inside.
    """
    step_across, step_along = 2 * EXTENT / counts.shape[1], 2 * EXTENT / counts.shape[2]
    pairs = counts[:, 1:] + counts[:, :-1]
    smooth_peak = 1 + (3 * step_across / SMOOTH) ** 2 / 2
    flanks = (pairs[:, 2:] + pairs[:, :-2]) * (smooth_peak / 2)
    # These three are by half of a strip's length. At index i, the right flank starts in bin i, the strip in bin i + 4
    # and the left flank in bin i + 6. The strip's middle is the lower edge of bin i + 5.
    inside, right, left = pairs[:, 4:-4], flanks[:, :-6], flanks[:, 6:]
    beside = (left + right) / 2
    z = _z(inside[..., 1:] + inside[..., :-1], beside[..., 1:] + beside[..., :-1])
    angle, across, along = np.unravel_index(np.flatnonzero(z > LEAST_Z), z.shape)

    halves = angle, across, np.array([along, along + 1])
    peak_z = _z(inside[halves].sum(axis=0), np.maximum(left[halves].sum(axis=0), right[halves].sum(axis=0)))
    is_all_along = _z(inside[halves], beside[halves]).min(axis=0) > LEAST_HALF * z[angle, across, along]
    middles = (along + 1) * step_along - EXTENT, (across + 5) * step_across - EXTENT
    quantities = np.broadcast_arrays(peak_z, angles[angle], *middles, 2 * step_along, 2 * step_across)
    return np.asarray(np.column_stack(quantities)[(peak_z > LEAST_PEAK_Z) & is_all_along])


def _at_all_sizes(counts: Array, angles: Array, widths: int, lengths: int) -> Iterator[Array]:
    for doubled_width in range(widths):
        longer = counts
        for doubled_length in range(lengths):
            # The stubbier a strip is, the less its angle matters.
            skip = 2 ** int(np.clip(2 + doubled_width - doubled_length, 0, 3))
            yield _strips(longer[::skip], angles[::skip])
            if doubled_length + 1 < lengths:
                longer = longer[:, :, ::2] + longer[:, :, 1::2]
        counts = counts[:, ::2] + counts[:, 1::2]


def find_seeds(points: Array, has_m: bool) -> list[Ridge]:
    """With the most peaked first. `has_m` says that the first variable is M."""
    angles = ALL_ANGLES[np.abs(ALL_ANGLES) < STEEPEST] if has_m else ALL_ANGLES
    by_size = list(_at_all_sizes(_turned_counts(points, angles, (ACROSS, ALONG)), angles, WIDTHS, LENGTHS))
    if has_m:
        level = np.zeros(1)
        by_size += _at_all_sizes(_turned_counts(points, level, (LINE_BINS, 2)), level, LINE_WIDTHS, 1)
    strips = np.vstack(by_size)
    _, angle, along, across, length, width = strips[np.argsort(-strips[:, 0], kind="stable")].T
    middles = (along + 1j * across) * np.exp(1j * angle)
    _, best = np.unique(np.round(middles / SAME_PLACE) + width, return_index=True)
    return [
        Ridge(
            middle=(middles[index].real, middles[index].imag),
            angle=float(angle[index]),
            curvature=0.0,
            length=float(length[index]),
            width=float(width[index]) / (2 * CORE),
        )
        for index in np.sort(best)
    ]
