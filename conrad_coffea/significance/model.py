"""The fitted background model as a function of any event, so that histograms and yields can use it."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.design import Basis
from conrad_coffea.significance.events import DATA, Pooled
from conrad_coffea.significance.fit import Fit
from conrad_coffea.significance.nuisances import EXCESS, FREE, VARIATIONS
from conrad_coffea.significance.reference import Reference

__all__ = ["BackgroundModel", "Fitted"]


@dataclass(frozen=True)
class Fitted:
    """By event."""

    weights: Array
    """Of a background event in the fitted model. Other events keep their own."""
    learned: Array
    """The share of that weight that each learned component makes up, by (event, component)."""
    excess: Array
    """log(data / background) of the fitted excess."""
    slices: Array
    functions: Array


@dataclass(frozen=True)
class BackgroundModel:
    reference: Reference
    basis: Basis
    beta: Array
    """Of the background, by (slice, function)."""
    excess: Array
    learned: int
    """The number of learned components."""
    priors: Array
    """The change of β with each unit-normal parameter of the systematics, by (slice, function, parameter)."""
    covariances: dict[str, Array]
    """By group of nuisances: what it adds to the covariance of β."""

    @classmethod
    def of(cls, reference: Reference, fit: Fit, with_excess: Fit, learned: int) -> "BackgroundModel":
        """The background of `fit`, which may have seen the sideband only, and the excess of `with_excess`."""
        basis = fit.design.basis
        jacobian = np.concatenate([nuisance.columns(len(basis)) for nuisance in fit.nuisances], axis=2)
        jacobian[:, :, fit.in_groups(EXCESS)] = 0
        flat, excess = jacobian.reshape(-1, len(fit.theta)), np.zeros(jacobian.shape[:2])
        first = basis.rates.stop + 2 * learned
        excess[: with_excess.slices, first : with_excess.beta.shape[1]] = with_excess.beta[:, first:]
        unnamed = flat * ~fit.in_groups(VARIATIONS)
        groups = {nuisance.group for nuisance in fit.nuisances} - {FREE, EXCESS, VARIATIONS}
        return cls(
            reference,
            basis,
            jacobian @ fit.theta,
            excess,
            learned,
            jacobian[:, :, ~fit.in_groups(FREE, EXCESS)],
            {group: unnamed @ fit.covariance @ (flat * fit.in_groups(group)).T for group in sorted(groups)},
        )

    def __call__(self, events: Pooled) -> Fitted:
        mixture = self.basis.mixture
        bins = mixture.slicing.bins(events.m)
        slices = mixture.slicing.slice_of_bin[bins]
        coefficients = np.stack([self.beta, self.excess], axis=2)
        coefficients[:, self.basis.rates] = 0
        functions, sums = np.empty((len(events), len(self.basis)), np.float32), np.empty((len(events), 2))
        for index in np.unique(slices).tolist():
            rows = np.flatnonzero(slices == index)
            functions[rows] = values = self.basis(events[rows], index)
            # Unlike BLAS, einsum rounds an event's sum alike wherever the event stands in its chunk.
            sums[rows] = np.stack(
                [np.einsum("nf,f->n", values, one) for one in coefficients[index].T.astype(np.float32)], 1
            )
        factors = mixture.factors(self.beta[:, self.basis.rates])[bins, events.source]
        weights = events.weights * factors * np.exp(np.clip(sums[:, 0], -12, 12) * (events.source != DATA))
        bumps = slice(self.basis.rates.stop, self.basis.rates.stop + 2 * self.learned)
        levels, changes = np.split(functions[:, bumps] * self.beta[slices, bumps], 2, axis=1)
        left = np.exp(-np.cumsum(levels + changes, axis=1))
        return Fitted(weights, -np.diff(left, axis=1, prepend=1.0), sums[:, 1], slices, functions)

    def uncertainties(self, gradient: Array) -> dict[str, float]:
        """Each group's share in the error of a figure that has this gradient in β. The shares add in quadrature."""
        flat = gradient.ravel()
        return {group: float(np.sqrt(max(flat @ part @ flat, 0))) for group, part in self.covariances.items()}
