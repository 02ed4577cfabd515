"""A coarse search for an overdensity: every product of bumps and steps along up to three latent axes."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["Candidate", "scan"]

REACH, CELLS = 3.5, 42
WIDTHS = (0.2, 0.45, 1.0)
LEADING_PAIRS = 3
FLOOR = 0.5
"""Events added to both sides of every comparison, so that a hole in the template is no discovery."""


def _dictionary() -> tuple[Array, Array, Array]:
    """Centres, widths and prior of the bumps along one axis. Each width, and no bump at all, has equal prior."""
    centres, widths, prior = [0.0], [np.inf], [1.0]
    for width in WIDTHS:
        half = int(3.0 / (1.2 * width) + 0.5)
        row = np.linspace(-3.0, 3.0, 2 * half + 1)
        # Half of the prior follows the background, and half is spread evenly to reach its outskirts.
        density = np.exp(-(row**2) / (2 * (1 + width**2)))
        centres += list(row)
        widths += [width] * len(row)
        prior += list(0.5 * density / density.sum() + 0.5 / len(row))
    return np.array(centres), np.array(widths), np.array(prior) / (len(WIDTHS) + 1)


CENTRES, SPREADS, PRIOR = _dictionary()
_GRID = (np.arange(CELLS) + 0.5) * 2 * REACH / CELLS - REACH
KERNELS = np.exp(-0.5 * np.minimum(((_GRID - CENTRES[:, None]) / SPREADS[:, None]) ** 2, 18)).astype(np.float32)


@dataclass(frozen=True)
class Candidate:
    """The most probable bump, and the log Bayes factor of all bumps together against no excess."""

    centre: Array
    width: Array
    height: float
    evidence: float


def _cells(points: Array) -> Array:
    return np.clip((points.T + REACH) * (CELLS / (2 * REACH)), 0, CELLS - 1).astype(np.int32)


def _histogram(cells: Array, axes: tuple[int, ...], weights: Array | None) -> Array:
    index = cells[axes[0]]
    for axis in axes[1:]:
        index = index * CELLS + cells[axis]
    return np.bincount(index, weights, CELLS ** len(axes)).astype(np.float32).reshape((CELLS,) * len(axes))


def _smooth(counts: Array, kernels: Array) -> Array:
    for _ in range(counts.ndim):
        counts = np.tensordot(counts, kernels, axes=(0, 1))
    return counts


def _scan_axes(observed: Array, template: Array, weights: Array, axes: tuple[int, ...]) -> Candidate:
    total = observed.shape[1]
    ratio = float(total / weights.sum())
    background = _histogram(template, axes, weights) * ratio
    seen = _smooth(_histogram(observed, axes, None), KERNELS) + FLOOR
    expected = _smooth(background, KERNELS) + FLOOR
    # The template is scaled to the observed total, which takes the mean out of each kernel's variance.
    variance = np.maximum(_smooth(background, KERNELS**2) - (expected - FLOOR) ** 2 / total, 0) + FLOOR
    noise = 1 + total * float(np.sum(weights**2) / weights.sum() ** 2)
    excess = np.maximum(seen / expected - 1, 0)
    gain = ((1 + excess) * np.log1p(excess) - excess) * expected**2 / (variance * noise)
    for axis in range(len(axes)):
        gain += np.log(PRIOR, dtype=np.float32).reshape((-1,) + (1,) * axis)
    best = np.unravel_index(np.argmax(gain), gain.shape)
    centre, width = np.zeros(len(observed)), np.full(len(observed), np.inf)
    centre[list(axes)], width[list(axes)] = CENTRES[list(best)], SPREADS[list(best)]
    height = float(excess[best] * expected[best] / variance[best])
    evidence = float(gain[best] + np.log(np.exp(np.maximum(gain - gain[best], -60)).sum()))
    return Candidate(centre, width, height, evidence)


def scan(observed: Array, template: Array, weights: Array) -> Candidate:
    """With more than three axes, all pairs are scanned and the leading ones are tried with each third axis."""
    cells = _cells(observed), _cells(template)
    axes = range(observed.shape[1])
    if len(axes) <= 3:
        return _scan_axes(*cells, weights, tuple(axes))
    pairs = sorted(combinations(axes, 2), key=lambda pair: -_scan_axes(*cells, weights, pair).evidence)
    triples = {tuple(sorted((*pair, third))) for pair in pairs[:LEADING_PAIRS] for third in axes if third not in pair}
    found = [_scan_axes(*cells, weights, triple) for triple in sorted(triples)]
    best = max(found, key=lambda candidate: candidate.evidence)
    choices = len(axes) * (len(axes) - 1) * (len(axes) - 2) / 6
    evidence = np.logaddexp.reduce([candidate.evidence for candidate in found]) - np.log(choices)
    return Candidate(best.centre, best.width, best.height, float(evidence))
