"""The binned Poisson likelihood of a candidate excess (method.md, eq. 1 and 2), for many candidates at once.

    data_b    ~ Poisson(γ_b · exp(offset_b + Σ_k shift_bk · θ_k)
                        + φ · migrated_b + ν · unsimulated_b · exp(growth_b · η) + μ · signal_b)
    control_b ~ Poisson(γ_b · exposure_b + pedestal_b)

θ, η and φ are unit normal, with φ ≥ 0. γ_b ≥ 0 is the background in bin b, ν lies between 0 and 1, and μ ≥ 0. Every
term is one of HistFactory's: γ, ν and μ are norm factors, θ and η log-normal modifiers, and φ a linear one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array

__all__ = ["BinnedFit", "BinnedModel", "Discovery", "deficit_significance", "discovery", "fit_binned"]

GROWTH, MIGRATED, UNSIMULATED, STRENGTH = range(-4, 0)
"""The places of η, φ, ν and μ among the parameters, which start with θ."""
TOLERANCE = 1e-4
"""Of the log likelihood."""
MOST_STEPS = 200
LARGEST_STEP = 1.5
"""Of the logarithm of any bin's expectation."""
TINY = 1e-12


@dataclass(frozen=True)
class BinnedModel:
    """All by (candidate, bin), and `shifts` by (candidate, bin, θ). A bin without events has no effect."""

    data: Array
    control: Array
    exposure: Array
    pedestal: Array
    offset: Array
    shifts: Array
    migrated: Array
    unsimulated: Array
    growth: Array
    signal: Array
    """Sums to one over the bins, so that μ counts events."""

    def __getitem__(self, rows: Array | slice) -> "BinnedModel":
        return BinnedModel(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["BinnedModel"]) -> "BinnedModel":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class BinnedFit:
    parameters: Array
    """By (candidate, parameter): θ, η, φ, ν and μ."""
    deviance: Array
    """−2 log L, from that of a perfect fit, by candidate."""
    background: Array
    """The events of the control and the simulation that are expected in the data, by (candidate, bin)."""
    others: Array
    """Those that migrated, or that nobody simulated."""
    slope: Array
    curvature: Array
    """The gradient of −log L and its Fisher information, with γ profiled."""

    def covariance(self, candidate: int) -> Array:
        """Of one candidate's parameters. ν is held, as it mostly rests on a bound."""
        curvature = self.curvature[candidate].copy()
        curvature[UNSIMULATED], curvature[:, UNSIMULATED], curvature[UNSIMULATED, UNSIMULATED] = 0, 0, 1 / TINY
        return np.linalg.inv(curvature)


def _at(model: BinnedModel, parameters: Array) -> BinnedFit:
    """The best γ of each bin is the root of a quadratic."""
    theta, growth = parameters[:, :GROWTH], np.exp(np.clip(model.growth * parameters[:, GROWTH, None], -40, 40))
    factor = np.exp(np.clip(model.offset + (model.shifts @ theta[:, :, None])[:, :, 0], -40, 40))
    grown = model.unsimulated * growth
    unsimulated = parameters[:, UNSIMULATED, None] * grown
    others = unsimulated + parameters[:, MIGRATED, None] * model.migrated
    added = others + parameters[:, STRENGTH, None] * model.signal
    n, k, total = model.data, model.control, factor + model.exposure
    x, y = added / factor, model.pedestal / model.exposure
    linear, constant = total * (x + y) - n - k, total * x * y - n * y - k * x
    root = np.sqrt(np.maximum(linear**2 - 4 * total * constant, 0))
    gamma = np.maximum(np.where(linear > 0, -2 * constant / (linear + root + TINY), (root - linear) / (2 * total)), 0)
    background = factor * gamma
    in_data, in_control = background + added + TINY, gamma * model.exposure + model.pedestal + TINY
    poisson = in_data - n + xlogy(n, n / in_data) + in_control - k + xlogy(k, k / in_control)
    constrained = np.arange(parameters.shape[1]) < parameters.shape[1] + UNSIMULATED
    last = np.stack([unsimulated * model.growth, model.migrated, grown, model.signal], axis=2)
    derivatives = np.concatenate([background[:, :, None] * model.shifts, last], axis=2)
    variance = in_data + (gamma > 0) * in_control * (factor / model.exposure) ** 2
    # A bin that expects nothing would pin a parameter at its bound, however many events the other bins ask for.
    weighted = derivatives / np.maximum(variance, 0.05)[:, :, None]
    return BinnedFit(
        parameters,
        2 * poisson.sum(axis=1) + np.sum(parameters[:, constrained] ** 2, axis=1),
        background,
        others,
        ((1 - n / in_data)[:, None, :] @ derivatives)[:, 0] + constrained * parameters,
        weighted.transpose(0, 2, 1) @ derivatives + np.diag(constrained + TINY),
    )


def _step(model: BinnedModel, fit: BinnedFit, lower: Array, upper: Array) -> Array:
    """Fisher scoring in the parameters that no bound holds."""
    at, slope, unit = fit.parameters, fit.slope, np.eye(len(lower))
    held = ((at <= lower) & (slope >= 0)) | ((at >= upper) & (slope <= 0))
    for _ in range(2):
        curvature = np.where(held[:, :, None] | held[:, None, :], unit, fit.curvature * (1 + 1e-9 * unit))
        step = -np.linalg.solve(curvature, (slope * ~held)[:, :, None])[:, :, 0]
        blocked = ((at <= lower) & (step < 0)) | ((at >= upper) & (step > 0))
        if not blocked.any():
            break
        held |= blocked
    change = np.abs(model.shifts @ step[:, :GROWTH, None])[:, :, 0] + np.abs(model.growth * step[:, GROWTH, None])
    step /= np.maximum(change.max(axis=1, keepdims=True) / LARGEST_STEP, 1)
    room = np.where(step > 0, upper - at, at - lower) / np.maximum(np.abs(step), TINY)
    return np.asarray(step * np.where(room > 0, room, 1).min(axis=1, keepdims=True).clip(max=1))


def fit_binned(model: BinnedModel, signal: bool, start: Array | None = None) -> BinnedFit:
    """The maximum of the likelihood, with μ free or at zero."""
    count = model.shifts.shape[2] - GROWTH
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    lower[MIGRATED:], upper[UNSIMULATED:] = 0, (1, np.inf if signal else 0)
    if start is None:
        start = np.zeros((len(model.data), count))
        start[:, UNSIMULATED] = 1
    best, active, length = _at(model, start.copy()), np.arange(len(start)), np.ones(len(start))
    for _ in range(MOST_STEPS):
        part, here = model[active], BinnedFit(*(getattr(best, field.name)[active] for field in fields(best)))
        step = _step(part, here, lower, upper)
        moved = here.parameters + length[active, None] * step
        tried = _at(part, np.where(moved < lower + 1e-9, lower, np.where(moved > upper - 1e-9, upper, moved)))
        better = tried.deviance <= here.deviance
        for field in fields(best):
            getattr(best, field.name)[active[better]] = getattr(tried, field.name)[better]
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 4)
        at_bound = np.any((tried.parameters != here.parameters) & np.isin(tried.parameters, (0, 1)), axis=1)
        active = active[((-np.sum(step * here.slope, axis=1) > TOLERANCE) | at_bound) & (length[active] > 1e-6)]
        if not len(active):
            break
    return best


@dataclass(frozen=True)
class Discovery:
    z: Array
    """The local significance, by candidate."""
    fit: BinnedFit
    """With μ free."""


def _with_half_an_event_less(model: BinnedModel) -> BinnedModel:
    """The continuity correction: half an event goes from the data to the control (method.md, eq. 3)."""
    shares = model.signal * (model.data > 0)
    moved = 0.5 * shares / (shares.sum(axis=1, keepdims=True) + TINY)
    return replace(model, data=model.data - moved, control=model.control + moved)


def discovery(model: BinnedModel, asymptotic: bool = False) -> Discovery:
    """The root of the profile likelihood ratio, which is zero without an excess.

    The asymptotic figure is pyhf's. It is too large with few events, so by default the counts are corrected first.
    """
    model = model if asymptotic else _with_half_an_event_less(model)
    null = fit_binned(model, signal=False)
    free = fit_binned(model, signal=True, start=null.parameters)
    return Discovery(np.sqrt(np.maximum(null.deviance - free.deviance, 0)), free)


def deficit_significance(model: BinnedModel, depths: Array) -> Array:
    """The same for a dip, which lowers the logarithm of each bin's background in proportion to `depths`."""
    shares = depths * model.control
    moved = np.minimum(0.5 * shares / (shares.sum(axis=1, keepdims=True) + TINY), model.control)
    model = replace(model, data=model.data + moved, control=model.control - moved)
    with_dip = replace(model, shifts=np.concatenate([-30 * depths[:, :, None], model.shifts], axis=2))
    null = fit_binned(model, signal=False)
    free = fit_binned(with_dip, signal=False, start=np.pad(null.parameters, ((0, 0), (1, 0))))
    return np.asarray(np.sqrt(np.maximum(null.deviance - free.deviance, 0)) * (free.parameters[:, 0] > 0))
