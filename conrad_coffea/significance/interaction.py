"""The test behind `z_global`: does the tail favour high scores more in the data than in the control?

Without a signal, the odds that an event is data rather than control may depend on its score, and on its region, but
not on both together. This is the three-way interaction of a table of sample, region and score bin.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from conrad_coffea.core.arrays import Array

__all__ = ["Counts", "interaction"]

PADDING = 1e-3
"""Events added to each cell, which keeps every fit finite."""


@dataclass(frozen=True)
class Counts:
    """Events by (slice of M, score bin). The control may be weighted, and `variances` are its squared weights."""

    data: Array
    control: Array
    variances: Array


def _effective(counts: Counts) -> tuple[Array, Array]:
    """The control as equivalent Poisson counts, and the weight that each of those stands for.

    A cell that happened to miss its heavy events would understate its own error. So a cell's weight is at least what
    its slice and its score bin suggest together.
    """
    sums, squares = np.maximum(counts.control, 0), counts.variances
    overall = squares.sum() / sums.sum()

    def ratio(top: Array, bottom: Array, prior: Array | float) -> Array:
        return np.asarray((top + prior**2) / (bottom + prior))

    by_slice = ratio(squares.sum(1), sums.sum(1), overall)[:, None]
    pooled = by_slice * ratio(squares.sum(0), sums.sum(0), overall) / overall
    scale = np.maximum(ratio(squares, sums, pooled), pooled)
    return sums / scale, scale / overall


def _fit(design: Array, offset: Array, data: Array, total: Array) -> tuple[Array, float, float]:
    """Logistic regression by damped Newton steps: coefficients, log likelihood and log determinant of information."""

    def likelihood(theta: Array) -> float:
        eta = design @ theta + offset
        return float(data @ eta - total @ np.logaddexp(0, eta))

    root = np.sqrt(total)
    theta = np.linalg.lstsq(design * root[:, None], (np.log((data + 0.5) / (total - data + 0.5)) - offset) * root)[0]
    best = likelihood(theta)
    for _ in range(100):
        chance = expit(design @ theta + offset)
        information = design.T @ (design * (total * chance * (1 - chance) + 1e-12)[:, None])
        gradient = design.T @ (data - total * chance)
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 1e-10:
            break
        while (value := likelihood(theta + step)) < best - 1e-7:
            step /= 2
        theta, best = theta + step, value
    return theta, best, float(np.linalg.slogdet(information)[1])


def interaction(counts: Counts, pattern: Array, free: Array | None = None) -> float:
    """The significance of a data excess shaped like `pattern`; unit normal without one.

    It is Barndorff-Nielsen's r* of the logistic regression with a free term for each slice and each score bin, which
    follows the exact conditional test far into its tail. `free` is a further pattern whose size is profiled.
    Where the table holds no information on the pattern, the answer is 0.
    """
    if counts.data.sum() <= 0 or counts.control.sum() <= 0:
        return 0.0
    control, scale = _effective(counts)
    filled = counts.data + control > 0
    slices, bins = (np.unique(index, return_inverse=True)[1] for index in np.nonzero(filled))
    columns = [np.eye(slices.max() + 1)[slices], np.eye(bins.max() + 1)[bins]]
    if free is not None:
        columns.append(free[filled][:, None] / (np.abs(free).max() or 1.0))
    vectors, sizes, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    null = vectors[:, sizes > 1e-9]
    tested = pattern[filled] - null @ (null.T @ pattern[filled])
    if np.linalg.norm(tested) <= 1e-9 * np.linalg.norm(pattern):
        return 0.0
    data = counts.data[filled] + PADDING
    cells = (np.log(scale[filled]), data, data + control[filled] + PADDING)
    _, without, null_determinant = _fit(null, *cells)
    theta, with_excess, determinant = _fit(np.column_stack([null, tested / np.linalg.norm(tested)]), *cells)
    root = float(np.sign(theta[-1]) * np.sqrt(2 * max(with_excess - without, 0)))
    if abs(root) < 0.02:  # The correction is 0/0 here.
        return root
    wald = theta[-1] * np.exp((determinant - null_determinant) / 2)
    # The correction is small wherever the expansion holds. An empty cell inflates it, so it is bounded.
    return root + float(np.clip(np.log(wald / root) / root, -0.5, 0.5))
