"""The fit of the nuisance parameters to all events (method.md, eq. 4).

Given where the pooled events lie, the odds that one is data are the local weight of a background event times the
model's correction, exp(Σ β·function). That is a logistic regression, and it holds the statistics of the data, the
control and the simulation at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.design import Design, pieces
from conrad_coffea.significance.events import Pooled

__all__ = ["Fit", "Nuisance", "Posterior", "fit"]

TOLERANCE = 0.3
"""Of χ². What is left of the gradient goes into the posterior's mean."""
MOST_STEPS = 60
LARGEST_CORRECTION = 15.0
STALE_FROM = 0.03
"""The r.m.s. change of the log density in a slice after which its information is computed again."""


@dataclass(frozen=True)
class Nuisance:
    """One way in which the background may differ from its model, with a unit-normal parameter for each profile."""

    name: str
    group: str
    direction: Array
    """The change of the coefficients β, by (slice, function)."""
    profiles: Array
    """Its size, by (parameter, slice)."""
    summary: Array | None = None
    """The unit vector of parameters that is reported as the pull."""
    size: float | None = None
    """What a pull of one means, as a fraction."""
    moves: tuple[int, int, str] | None = None
    """The source, the feature and the kind of a drift that can be carried out on the events themselves."""

    @property
    def columns(self) -> Array:
        """By (slice, function, parameter)."""
        return np.asarray(self.direction[:, :, None] * self.profiles.T[:, None, :])


@dataclass(frozen=True)
class Posterior:
    """The normal approximation to the nuisance parameters, around `theta`."""

    nuisances: tuple[Nuisance, ...]
    theta: Array
    jacobian: Array
    """dβ/dθ, by (slice, function, parameter)."""
    precision: Array
    slope: Array
    """The gradient of the log posterior at `theta`."""

    @cached_property
    def cholesky(self) -> Array:
        return np.linalg.cholesky(self.precision)

    @cached_property
    def root(self) -> Array:
        """θ = theta + root·ξ, with ξ of unit variance."""
        return np.asarray(solve_triangular(self.cholesky, np.eye(len(self.theta)), lower=True).T)

    @cached_property
    def whitened(self) -> Array:
        """dβ/dξ."""
        return np.asarray(self.jacobian.astype(np.float32) @ self.root.astype(np.float32))

    @cached_property
    def owners(self) -> Array:
        """Of each parameter, its nuisance's place."""
        return np.repeat(np.arange(len(self.nuisances)), [len(nuisance.profiles) for nuisance in self.nuisances])

    def carried_over(self, nuisances: Sequence[Nuisance]) -> Array:
        """θ for other nuisances: its value here for those of the same name, and else zero."""
        known = {(one.group, one.name): self.theta[self.owners == at] for at, one in enumerate(self.nuisances)}
        return np.concatenate([known.get((one.group, one.name), np.zeros(len(one.profiles))) for one in nuisances])


def _expansion(nuisances: Sequence[Nuisance], theta: Array, jacobian: Array, gradient: Array, gram: Array) -> Posterior:
    flat = jacobian[: len(gram)].reshape(-1, len(theta))
    precision = np.eye(len(theta)) + flat.T @ (gram @ jacobian[: len(gram)]).reshape(flat.shape)
    return Posterior(tuple(nuisances), theta, jacobian, precision, gradient.ravel() @ flat - theta)


def _jacobian(nuisances: Sequence[Nuisance]) -> Array:
    return np.concatenate([nuisance.columns for nuisance in nuisances], axis=2)


@dataclass(frozen=True)
class Fit:
    design: Design
    used: Array
    """Which events entered it. Those of an excess or of a learned component are set aside."""
    posterior: Posterior
    gradient: Array
    gram: Array
    """Of the log likelihood in β, by (slice, function) and (slice, function, function), for the fitted slices."""
    corrections: Array
    """exp(Σ β·function) at each event of those slices."""
    staleness: Array
    """How far each slice has changed since its information was computed."""

    @property
    def slices(self) -> int:
        return len(self.gram)

    @property
    def beta(self) -> Array:
        return np.asarray(self.posterior.jacobian @ self.posterior.theta)

    @cached_property
    def odds(self) -> Array:
        """That each event is data. It is also the local weight of the fitted background."""
        return np.asarray(self.design.units[: len(self.corrections)] * self.corrections)

    @cached_property
    def residuals(self) -> Array:
        return _terms(self.design, slice(len(self.corrections)), self.corrections)[0]

    @cached_property
    def information(self) -> Array:
        """The variance of each event's residual."""
        return _terms(self.design, slice(len(self.corrections)), self.corrections)[1]

    def factors(self, events: Pooled) -> Array:
        """What the fit multiplies the weights of other background events by. They must be sorted by M."""
        design, beta = self.design, (self.beta - self.design.expanded_at).astype(np.float32)
        bins = design.slicing.bins(events.m)
        factors, slices = design.basis.mixture.factors[bins, events.source], design.slicing.slice_of_bin[bins]
        for index, rows in pieces(np.searchsorted(slices, np.arange(len(beta) + 1))):
            factors[rows] *= _exp(design.basis(events[rows], index) @ beta[index])
        return np.asarray(factors)

    def pull_of(self, added: Pooled, weights: Array) -> tuple[Array, Array]:
        """What further data would add, to first order: each one's residual, and the slope in the posterior's ξ."""
        design = Design(self.design.basis, added, self.design.samples, self.design.expanded_at)
        fresh = np.zeros(self.slices, bool)
        corrections, gradient = _pass(design, weights, self.beta - design.expanded_at, self.gram.copy(), fresh)
        residuals = weights * _terms(design, slice(None), corrections)[0]
        return residuals, np.einsum("sf,sfp->p", gradient, self.posterior.whitened)

    def widened(self, nuisances: Sequence[Nuisance]) -> Posterior:
        """For these nuisances, among which are the fit's own, without another pass over the events."""
        return _expansion(
            nuisances, self.posterior.carried_over(nuisances), _jacobian(nuisances), self.gradient, self.gram
        )


def _exp(exponents: Array) -> Array:
    return np.asarray(np.exp(np.clip(exponents, -LARGEST_CORRECTION, LARGEST_CORRECTION)))


def _terms(design: Design, rows: slice | Array, corrections: Array) -> tuple[Array, Array]:
    odds, is_data = design.units[rows] * corrections, design.is_data[rows]
    rest = 1 / (1 + odds)
    residuals = np.where(is_data, rest, -design.weights[rows] * corrections * rest)
    return residuals, np.where(is_data, odds, design.sizes[rows] * corrections) * rest**2


def _pass(design: Design, used: Array, beta: Array, gram: Array, stale: Array) -> tuple[Array, Array]:
    """The corrections and the gradient. The information in `gram` is made anew in the `stale` slices."""
    corrections, gradient, gram[stale] = np.empty(design.starts[len(beta)], np.float32), np.zeros(beta.shape), 0
    for index, rows, block in design.blocks(len(beta)):
        corrections[rows] = _exp(block @ beta[index].astype(np.float32))
        residuals, information = _terms(design, rows, corrections[rows])
        gradient[index] += (residuals * used[rows]) @ block
        if stale[index]:
            scaled = block * np.sqrt(information * used[rows])[:, None]
            gram[index] += scaled.T @ scaled
    return corrections, gradient


def _sizes(change: Array, gram: Array) -> Array:
    """The r.m.s. change of the log density in each slice."""
    return np.asarray(np.sqrt(np.einsum("si,sij,sj->s", change, gram, change).clip(0) / (gram[:, 0, 0] + 5)))


def fit(design: Design, used: Array, nuisances: Sequence[Nuisance], slices: int, start: Fit | None = None) -> Fit:
    """The most probable nuisance parameters, given the lowest `slices` slices, by damped Newton steps."""
    jacobian = _jacobian(nuisances)
    theta = start.posterior.carried_over(nuisances) if start else np.zeros(jacobian.shape[2])
    step, last, moved = np.zeros_like(theta), np.inf, np.full(slices, np.inf)
    gram = np.zeros((slices, len(design.basis), len(design.basis)))
    if start and start.design is design and np.array_equal(start.used, used):
        known = min(slices, start.slices)
        gram[:known] = start.gram[:known]
        moved[:known] = start.staleness[:known] + _sizes((jacobian @ theta - start.beta)[:known], gram[:known])
    for _ in range(MOST_STEPS):
        stale = moved > STALE_FROM
        beta = jacobian @ (theta + step) - design.expanded_at
        corrections, gradient = _pass(design, used, beta[:slices], gram, stale)
        moved[stale], here = 0, _expansion(nuisances, theta + step, jacobian, gradient, gram)
        newton = cho_solve((here.cholesky, True), here.slope)
        if (distance := float(newton @ here.slope)) > last and step @ here.slope < 0:
            step, moved = step / 2, np.full(slices, np.inf)
            continue
        if distance < TOLERANCE:
            return Fit(design, used, here, gradient, gram, corrections, moved)
        sizes = _sizes(jacobian[:slices] @ newton, gram)
        theta, step, last, moved = here.theta, newton / max(sizes.max(), 1.0), distance, moved + sizes
    raise ArithmeticError("The fit of the background model did not converge.")
