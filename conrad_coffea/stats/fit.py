"""Fits of the full likelihood at a fixed signal strength, with signal in all four regions and its nuisances."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import leastsq
from scipy.special import xlog1py

from conrad_coffea.stats.model import Model

__all__ = ["Profile"]

Vector = NDArray[np.float64]

# Empty regions drive logarithms towards −∞, and a trial step must not overflow.
LARGEST_EXPONENT = 100.0


@dataclass(frozen=True)
class Profile:
    """A model and a data set. The fit minimises the squares of the Poisson deviance residuals and of the pulls.

    Its parameters are the logarithms of factors on the background in B, C, D and the control bin, then the
    unit-normal nuisances, whose measured values are `centres`.
    """

    observed: Vector
    centres: Vector
    background: Vector
    signal: Vector
    design: Vector
    odd: Vector
    even: Vector

    @classmethod
    def of(cls, model: Model) -> Self:
        bins, nuisances = len(model.observed), 1 + len(model.nuisances)
        free = bins - 1
        design, odd, even = np.zeros((3, bins, free + nuisances))
        design[1:, :free] = np.eye(free)
        design[0, :free] = [1, 1, -1, 1][:free]
        design[0, free] = math.log1p(model.non_closure)
        for column, nuisance in enumerate(model.nuisances, start=free + 1):
            up, down = np.log(nuisance.up), np.log(nuisance.down)
            odd[:4, column], even[:4, column] = (up - down) / 2, (up + down) / 2
        return cls(
            observed=np.array(list(model.observed.values())),
            centres=np.zeros(nuisances),
            background=np.array(list(model.background.values())),
            signal=np.array([model.signal.get(name, 0.0) for name in model.observed]),
            design=design,
            odd=odd,
            even=even,
        )

    def deviance(self, mu: float) -> float:
        """−2 log of the profile likelihood at `mu`, relative to a model that matches every measurement."""
        return float(np.sum(self._residuals(self._fit(mu), mu) ** 2))

    def asimov(self) -> Self:
        """The same model, with every measurement at its expectation under the background-only fit."""
        best = self._fit(0.0)
        background, _ = self._yields(best, 0.0)
        return replace(self, observed=background, centres=best[-len(self.centres) :])

    def _fit(self, mu: float) -> Vector:
        start = np.zeros(self.design.shape[1])
        # The full output makes a fit that stops at an empty region's boundary return without a warning.
        best: Vector = leastsq(
            self._residuals, start, (mu,), self._jacobian, full_output=True, factor=1.0, diag=np.ones_like(start)
        )[0]
        return best

    def _yields(self, parameters: Vector, mu: float) -> tuple[Vector, Vector]:
        # Within ±1σ a polynomial joins the two sides' exponentials smoothly, and stands in for |θ|.
        square = parameters**2
        magnitude = np.where(square < 1, square * (15 - 10 * square + 3 * square**2) / 8, np.abs(parameters))
        exponents = np.array([self.design @ parameters, self.odd @ parameters + self.even @ magnitude])
        factors = np.exp(exponents.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))
        return self.background * factors[0], mu * self.signal * factors[1]

    def _poisson_residuals(self, expected: Vector) -> Vector:
        difference = expected - self.observed
        relative = difference / np.where(self.observed > 0, self.observed, 1.0)
        deviance = 2 * (difference - xlog1py(self.observed, np.maximum(relative, -1 + 1e-15)))
        residuals: Vector = np.copysign(np.sqrt(np.abs(deviance)), difference)
        return residuals

    def _residuals(self, parameters: Vector, mu: float) -> Vector:
        background, signal = self._yields(parameters, mu)
        pulls = parameters[-len(self.centres) :] - self.centres
        return np.concatenate([self._poisson_residuals(background + signal), pulls])

    def _jacobian(self, parameters: Vector, mu: float) -> Vector:
        background, signal = self._yields(parameters, mu)
        expected = background + signal
        residuals = self._poisson_residuals(expected)
        # The derivative is 0/0 where a bin fits exactly, and its limit there is 1/√expected.
        exact = np.abs(expected - self.observed) < 1e-6 * expected
        slope = np.divide(1 - self.observed / expected, residuals, out=expected**-0.5, where=~exact)
        inner = parameters.clip(-1, 1)
        magnitude_slope = inner * (15 - 20 * inner**2 + 9 * inner**4) / 4
        gradient = background[:, None] * self.design + signal[:, None] * (self.odd + self.even * magnitude_slope)
        return np.vstack([slope[:, None] * gradient, np.eye(len(parameters))[-len(self.centres) :]])
