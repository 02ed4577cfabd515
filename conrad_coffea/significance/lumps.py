"""An excess over the template as a sum of Gaussian lumps, found by a scan and refined by penalised likelihood."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.models.points import Contrast
from conrad_coffea.significance.scan import Candidate, scan

__all__ = ["Lumps", "fit_lumps"]

MOST_LUMPS = 3
FURTHER_LUMP_EVIDENCE = 4.0
LOG_CEILING = 4.0
ITERATIONS = 5
FLAT_WIDTH = 1.5
# Prior widths of the log excess's coefficients, in units of the scanned bump's own width.
HEIGHT_PRIOR, SHIFT_PRIOR, SHAPE_PRIOR = 1.5, 1.5, 0.8
NEW_AXIS_CHI2 = 10.0


@dataclass(frozen=True)
class Lumps:
    """Signal over background, Σ exp(yᵀ Q y) over the matrices Q in `forms`, with y = (1, point)."""

    forms: Array

    def __call__(self, points: Array) -> Array:
        y = _homogeneous(points)
        total = np.zeros(len(points))
        for form in self.forms:
            total += _excess(form, y)
        return total


def _homogeneous(points: Array, dtype: type = np.float64) -> Array:
    y: Array = np.ones((points.shape[1] + 1, len(points)), dtype)
    y[1:] = points.T
    return y


def _excess(form: Array, y: Array) -> Array:
    return np.asarray(np.exp(np.clip(np.einsum("in,in->n", form.astype(y.dtype) @ y, y), -40, LOG_CEILING)))


class _Fit:
    """Fisher scoring of one lump. The odds of an observed against a template point are ρ·(1 + excess)."""

    def __init__(self, sample: Contrast, weights: Array, start: Candidate) -> None:
        size = sample.observed.shape[1]
        centre, width = np.zeros(size), np.full(size, np.inf)
        centre[: len(start.centre)], width[: len(start.width)] = start.centre, start.width
        unit = np.minimum(width, FLAT_WIDTH)
        self.standardise = np.eye(size + 1)
        self.standardise[1:] = np.column_stack([-centre / unit, np.diag(1 / unit)])
        points = np.concatenate([sample.observed, sample.template])
        self.y = self.standardise.astype(np.float32) @ _homogeneous(points, np.float32)
        self.count = len(sample.observed)
        self.weights = np.concatenate([np.ones(self.count), weights]).astype(np.float32)
        self.start = np.diag([np.log(max(start.height, 1e-3)), *np.where(np.isfinite(width), -0.5, 0.0)])
        self.form = self.start.copy()

    def _derivatives(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Gradient and information of the log posterior in the coefficients of y[rows]·y[columns]."""
        excess = _excess(self.form, self.y)
        template = self.weights[self.count :]
        rho = self.count / float(template @ (1 + excess[self.count :]))
        near = np.flatnonzero(excess > 0.01 * min(1.0, float(np.exp(self.form[0, 0]))))
        y, excess, weights = self.y[:, near], excess[near], self.weights[near]
        chance = 1 - 1 / (1 + rho * (1 + excess))
        slopes = y[rows] * y[columns] * (excess / (1 + excess))
        spread = weights * chance * (1 - chance)
        gradient = slopes @ (weights * ((near < self.count) - chance))
        shared = (slopes @ spread).astype(np.float64)  # With ρ, which is profiled.
        information = (slopes * spread) @ slopes.T - np.outer(shared, shared) * (1 + rho) / self.count
        precision = np.where(columns == 0, HEIGHT_PRIOR, np.where(rows == 0, SHIFT_PRIOR, SHAPE_PRIOR)) ** -2.0
        moved = (self.form - self.start)[rows, columns] * np.where(rows == columns, 1, 2)
        values, vectors = np.linalg.eigh(information)
        return gradient - precision * moved, (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(precision)

    def improve(self, axes: list[int]) -> None:
        index = np.array([0, *sorted(axes)])
        rows, columns = (index[part] for part in np.triu_indices(len(index)))
        for _ in range(ITERATIONS):
            gradient, information = self._derivatives(rows, columns)
            step = np.linalg.solve(information, gradient)
            change = np.zeros_like(self.form)
            change[rows, columns] = step / max(1.0, 1.5 * np.abs(step).max())
            self.form += (change + change.T) / 2
            # A lump may be flat along a direction, but may not rise on both sides of it.
            values, vectors = np.linalg.eigh(self.form[1:, 1:])
            self.form[1:, 1:] = (vectors * np.minimum(values, 0)) @ vectors.T
            if step @ gradient < 0.3:
                break

    def wants(self, axis: int) -> bool:
        """Whether a score test finds the lump shifted or narrowed along an axis that it ignores."""
        gradient, information = self._derivatives(np.array([0, 0, axis]), np.array([0, axis, axis]))
        return bool(gradient @ np.linalg.solve(information, gradient) > NEW_AXIS_CHI2)


def _refine(sample: Contrast, weights: Array, start: Candidate) -> Array:
    fit = _Fit(sample, weights, start)
    last = sample.observed.shape[1]
    axes = [*(np.flatnonzero(np.isfinite(start.width)) + 1), last]
    fit.improve(axes)
    if wanted := [axis for axis in range(1, last) if axis not in axes and fit.wants(axis)]:
        fit.improve(axes + wanted)
    return np.asarray(fit.standardise.T @ fit.form @ fit.standardise)


def fit_lumps(sample: Contrast) -> tuple[Lumps, float]:
    """The lumps and their log Bayes factor. The last coordinate, the rank in M, is fitted but not scanned."""
    forms: list[Array] = []
    evidence, weights = 0.0, sample.weights
    while len(forms) < MOST_LUMPS:
        found = scan(sample.observed[:, :-1], sample.template[:, :-1], weights)
        if forms and found.evidence < FURTHER_LUMP_EVIDENCE:
            break
        forms.append(_refine(sample, weights, found))
        evidence += found.evidence
        if found.evidence < FURTHER_LUMP_EVIDENCE:
            break
        weights = sample.weights * (1 + Lumps(np.array(forms))(sample.template))
    return Lumps(np.array(forms)), evidence
