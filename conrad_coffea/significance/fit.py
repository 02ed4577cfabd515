"""The fit of the background model to the data.

Given where the pooled events lie, the odds that one is data are the local weight of a background event times the
model's correction, exp(Σ β·function). That is a logistic regression, and it holds the statistics of the data, the
control and the simulation at once. A simulated process's rate acts on its own events, so its shape stays exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.design import Design

__all__ = ["MOMENTS", "Fit", "Nuisance", "fit"]

TOLERANCE = 0.03
"""Of χ²."""
MOST_STEPS = 40
MOMENTS = ("residual", "information", "skew", "overdispersion")
"""An event's residual, its variance, its third cumulant, and the variance that uneven weights add."""


@dataclass(frozen=True)
class Nuisance:
    """One way in which the background may differ from its model, with a unit-normal parameter for each profile."""

    name: str
    group: str
    direction: Array
    """The change of the coefficients β, by (slice, function). Functions that were added later are left out."""
    profiles: Array
    """Its size, by (parameter, slice)."""
    summary: Array | None = None
    """The unit vector of parameters that is reported as the pull."""
    size: float | None = None
    """What a pull of one means, as a fraction."""

    def columns(self, functions: int) -> Array:
        """By (slice, function, parameter)."""
        direction = np.pad(self.direction, ((0, 0), (0, functions - self.direction.shape[1])))
        return np.asarray(direction[:, :, None] * self.profiles.T[:, None, :])


@dataclass(frozen=True)
class Fit:
    design: Design
    nuisances: tuple[Nuisance, ...]
    jacobian: Array
    """dβ/dθ, by (slice, function, parameter), for the slices that were fitted."""
    theta: Array
    gram: Array
    """The information on β, by (slice, function, function)."""
    chance: Array
    """That each event is data."""
    counts: Array
    """What each event counts for: one for the data, and its weight over the local weight for the background."""

    @property
    def slices(self) -> int:
        return len(self.jacobian)

    @property
    def beta(self) -> Array:
        return np.asarray(self.jacobian @ self.theta)

    @property
    def residuals(self) -> Array:
        return self.moments[:, 0]

    @property
    def information(self) -> Array:
        return self.moments[:, 1]

    @cached_property
    def moments(self) -> Array:
        """By (event, name in MOMENTS). The last is left out where all weights are the local one."""
        counts, chance, uneven = self.counts, self.chance, bool(np.abs(self.counts - 1).max() > 0.01)
        moments = np.empty((len(counts), 3 + uneven), np.float32)
        moments[:, 0] = counts * (self.design.is_data[: len(counts)] - chance)
        moments[:, 1] = counts * chance * (1 - chance)
        moments[:, 2] = moments[:, 1] * (1 - 2 * chance)
        if uneven:
            moments[:, 3] = chance**2 * counts * (counts - 1)
        return moments

    @cached_property
    def precision(self) -> Array:
        return _precision(self.jacobian, self.gram)

    @cached_property
    def covariance(self) -> Array:
        """Of θ."""
        return np.linalg.inv(self.precision)

    @cached_property
    def beta_covariance(self) -> Array:
        """By (slice and function, slice and function)."""
        flat = self.jacobian.reshape(-1, len(self.theta))
        return np.asarray(flat @ self.covariance @ flat.T)

    @cached_property
    def owners(self) -> Array:
        """Of each parameter, its nuisance's place."""
        return np.repeat(np.arange(len(self.nuisances)), [len(nuisance.profiles) for nuisance in self.nuisances])

    def in_groups(self, *groups: str) -> Array:
        """Which parameters belong to these groups."""
        return np.array([nuisance.group in groups for nuisance in self.nuisances])[self.owners]

    def project(self, values: Array) -> Array:
        """Σ value·function over the events, by (slice, function)."""
        sums: Array = np.zeros(self.gram.shape[:2])
        for index, rows, block in self.design.blocks(self.slices):
            sums[index] += values[rows].astype(np.float32) @ block[:, : self.gram.shape[1]]
        return sums

    def evaluate(self, beta: Array) -> Array:
        """Σ β·function at each event."""
        parts = [
            block[:, : len(beta[at])] @ beta[at].astype(np.float32) for at, _, block in self.design.blocks(self.slices)
        ]
        return np.concatenate(parts)

    def followed(self, sums: Array) -> Array:
        """What the fit would take up of a change of the residuals, given as `project` gives it."""
        return np.asarray(self.information * self.evaluate((self.beta_covariance @ sums.ravel()).reshape(sums.shape)))


def _precision(jacobian: Array, gram: Array) -> Array:
    flat = jacobian.reshape(-1, jacobian.shape[2])
    return np.asarray(np.eye(flat.shape[1]) + flat.T @ (gram @ jacobian).reshape(flat.shape))


@dataclass(frozen=True)
class _Pass:
    chance: Array
    counts: Array
    gradient: Array
    gram: Array
    response: Array
    """The fall of the gradient with β. It differs from the information in the rates, which act on their own events."""


def _pass(design: Design, beta: Array, with_gram: bool) -> _Pass:
    columns, size = design.basis.rates, design.starts[len(beta)]
    rates = np.pad(beta[:, columns], ((0, len(design.slicing) - len(beta)), (0, 0)))
    weights = design.weights(rates, slice(size))
    counts = np.where(design.is_data[:size], weights, weights / design.local_weights[:size]).astype(np.float32)
    steps = 0.01 * np.eye(rates.shape[1]) if with_gram else ()
    slopes = np.array([(design.weights(rates + step, slice(size)) - weights) / 0.01 for step in steps], np.float32)
    applied = beta.astype(np.float32)
    applied[:, columns] = 0
    chance, gradient, gram = np.empty(size, np.float32), np.zeros(beta.shape), np.zeros((*beta.shape, beta.shape[1]))
    by_rate = np.zeros((*beta.shape, len(slopes)))
    for index, rows, block in design.blocks(len(beta)):
        odds = design.local_weights[rows] * np.exp(np.clip(block @ applied[index], -12, 12))
        chance[rows] = here = odds / (1 + odds)
        gradient[index] += (counts[rows] * (design.is_data[rows] - here)) @ block
        if with_gram:
            gram[index] += (block * (counts[rows] * here * (1 - here))[:, None]).T @ block
        for process, slope in enumerate(slopes):
            by_rate[index, :, process] += (slope[rows] * here / design.local_weights[rows]) @ block
    gram = _without_negative_directions(gram) if with_gram and counts.min() < 0 else gram
    response = gram.copy()
    response[:, :, columns.start : columns.start + len(slopes)] = by_rate
    return _Pass(chance, counts, gradient, gram, response)


def _start(nuisances: Sequence[Nuisance], earlier: Fit | None) -> Array:
    known = enumerate(earlier.nuisances) if earlier else ()
    found = {(one.group, one.name): earlier.theta[earlier.owners == at] for at, one in known if earlier}
    return np.concatenate([found.get((one.group, one.name), np.zeros(len(one.profiles))) for one in nuisances])


def fit(design: Design, nuisances: Sequence[Nuisance], slices: int, start: Fit | None = None) -> Fit:
    """The most probable nuisances, given the lowest `slices` slices, by damped Newton steps."""
    jacobian = np.concatenate([nuisance.columns(len(design.basis))[:slices] for nuisance in nuisances], axis=2)
    theta = _start(nuisances, start)
    step, last, moved, gram, inverse = np.zeros_like(theta), np.inf, np.inf, np.empty(0), np.empty(0)
    for _ in range(MOST_STEPS):
        # The information changes little after a small step, and takes most of a pass's time.
        stale = moved > 0.02
        found = _pass(design, jacobian @ (theta + step), stale)
        if stale:
            gram, moved, inverse = found.gram, 0.0, np.linalg.inv(_precision(jacobian, found.response))
        slope = found.gradient.ravel() @ jacobian.reshape(-1, len(theta)) - theta - step
        newton = inverse @ slope
        change = jacobian @ newton
        squares = np.einsum("si,sij,sj->s", change, gram, change).clip(0)
        if (distance := float(squares.sum() + newton @ newton)) > last and step @ slope < 0:
            # The step overshot. The information where it ended would misdirect the next one.
            step, moved = step / 2, np.inf
            continue
        theta = theta + step
        if distance < TOLERANCE:
            return Fit(design, tuple(nuisances), jacobian, theta, gram, found.chance, found.counts)
        size = float(np.sqrt(np.max(squares / (gram[:, 0, 0] + 1e-9))))
        step, last, moved = newton / max(size, 1.0), distance, moved + size
    raise ArithmeticError("The fit of the background model did not converge.")


def _without_negative_directions(gram: Array) -> Array:
    """Negative weights can leave a sparse slice with some."""
    values, vectors = np.linalg.eigh(gram)
    return np.asarray((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1))
