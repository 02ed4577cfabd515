"""The fitted background model as a function of any event, so that histograms and yields can use it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.design import Basis, pieces
from conrad_coffea.significance.background.fit import LARGEST_CORRECTION, Fit
from conrad_coffea.significance.background.nuisances import CONSTANT, LEARNED, VARIATIONS
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.significance.background.weights import LocalWeights
from conrad_coffea.significance.events import DATA, Pooled
from conrad_coffea.significance.excess.description import Described
from conrad_coffea.significance.excess.learned import Learned

__all__ = ["BackgroundModel", "Fitted"]

NORMALISING_EVENTS = 200_000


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
    """The basis, and then the learned shares."""


@dataclass(frozen=True)
class BackgroundModel:
    """Events are only reweighted here, so a large drift is followed less well than in the test, which moves them."""

    basis: Basis
    samples: Sequence[LocalWeights]
    beta: Array
    """By (slice, function). The rates are in the basis' mixture, and the learned components in `learned`."""
    learned: Sequence[Learned]
    excesses: Sequence[Described]
    errors: dict[str, tuple[Array, Array]]
    """By group of nuisances: two factors of what it adds to the covariance of β."""

    @property
    def reference(self) -> Reference:
        return self.basis.reference

    @classmethod
    def of(
        cls, fit: Fit, nominal: Pooled, learned: Sequence[Learned], excesses: Sequence[Described]
    ) -> "BackgroundModel":
        """`nominal` are the fit's events before they were moved."""
        design, posterior, count = fit.design, fit.posterior, len(learned)
        beta = fit.beta
        beta[:, design.basis.rates] -= design.expanded_at[:, design.basis.rates]
        jacobian = np.pad(posterior.jacobian, ((0, 0), (0, count), (0, count)))
        for at, one in enumerate(learned, -count):
            jacobian[:, at, at] = one.growth
        groups = np.array([*(posterior.nuisances[at].group for at in posterior.owners), *[LEARNED] * count])
        root, flat = block_diag(posterior.root, *(one.error for one in learned)), jacobian.reshape(-1, len(groups))
        unnamed = ((flat * (groups != VARIATIONS)) @ root).astype(np.float32)
        errors = {
            group: (unnamed, (flat[:, groups == group] @ root[groups == group]).astype(np.float32))
            for group in sorted(set(groups.tolist()) - {CONSTANT, VARIATIONS})
        }
        model = cls(
            design.basis,
            design.samples,
            np.pad(beta, ((0, 0), (0, count))),
            (),
            (),
            errors,
        )
        if design.events is not nominal:
            # Reweighting in place of moving changes a slice's yield at second order.
            rows = np.flatnonzero(~design.is_data[: len(fit.odds)])[:: len(fit.odds) // NORMALISING_EVENTS + 1]
            wanted = design.weights[rows] * fit.corrections[rows]
            sums = [np.bincount(design.slices[rows], one, fit.slices) for one in (wanted, model(nominal[rows]).weights)]
            model.beta[: fit.slices, 0] += np.log(
                np.divide(sums[0], sums[1], np.ones(fit.slices), where=np.min(sums, axis=0) > 0)
            )
        return replace(model, learned=learned, excesses=excesses)

    def __call__(self, events: Pooled) -> Fitted:
        mixture, size = self.basis.mixture, len(self.basis)
        bins = mixture.slicing.bins(events.m)
        slices = mixture.slicing.slice_of_bin[bins]
        left = np.exp(-np.cumsum([np.zeros(len(events)), *(one.log_factor(events) for one in self.learned)], axis=0))
        shares = (np.diff(1 / left, axis=0) * left[-1]).T
        functions = np.empty((len(events), self.beta.shape[1]), np.float32)
        exponents = np.empty(len(events))
        for _, rows in pieces(np.array([0, len(events)])):
            functions[rows, :size] = self.basis(events[rows], slices[rows])
            functions[rows, size:] = shares[rows] if self.learned else 0
            # Unlike BLAS, einsum rounds an event's sum alike wherever the event stands in its chunk.
            exponents[rows] = np.einsum("nf,nf->n", functions[rows], self.beta.astype(np.float32)[slices[rows]])
        factors = (
            mixture.factors[bins, events.source]
            * np.exp(exponents.clip(-LARGEST_CORRECTION, LARGEST_CORRECTION))
            / left[-1]
        )
        weights = events.weights * np.where(events.source == DATA, 1, factors)
        return Fitted(weights, shares, self.log_excess(events), slices, functions)

    def log_excess(self, events: Pooled) -> Array:
        shares = (one.purity * one.lump.share(events).clip(max=1 - 1e-6) for one in self.excesses)
        return np.asarray(sum((-np.log1p(-share) for share in shares), np.zeros(len(events))))

    def variances(self, gradients: Array) -> Array:
        """What the systematics give figures that have these gradients, by (…, slice, function)."""
        flat = gradients.reshape(*gradients.shape[:-2], -1).astype(np.float32)
        parts = (np.sum((flat @ whole) * (flat @ own), axis=-1).clip(0) for whole, own in self.errors.values())
        return np.asarray(sum(parts, np.zeros(flat.shape[:-1])))

    def uncertainties(self, gradient: Array) -> dict[str, float]:
        """Each group's share in the error of a figure that has this gradient in β. The shares add in quadrature."""
        flat = gradient.ravel()
        return {
            group: float(np.sqrt(max((flat @ whole) @ (flat @ own), 0))) for group, (whole, own) in self.errors.items()
        }
