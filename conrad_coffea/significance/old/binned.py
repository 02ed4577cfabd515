"""The binned Poisson likelihood of a candidate excess (method.md, eq. 1 and 2), for many candidates at once.

    data_b    ~ Poisson(γ_b · exp(offset_b + Σ_k shift_bk · θ_k)
                        + φ · migrated_b + ν · unsimulated_b · exp(growth_b · η) + μ · signal_b)
    control_b ~ Poisson(γ_b · exposure_b + pedestal_b)

θ, η and φ are unit normal, with φ ≥ 0. γ_b ≥ 0 is the background in bin b, ν lies between 0 and 1, and μ ≥ 0. Each
channel has its own η, φ and ν. Every term is one of HistFactory's: γ, ν and μ are norm factors, θ and η log-normal
modifiers, and φ a linear one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array

__all__ = [
    "STRENGTH",
    "BinnedFit",
    "BinnedModel",
    "Discovery",
    "asimov",
    "deficit_significance",
    "discovery",
    "fit_binned",
    "half_event",
]

STRENGTH = -1
"""The place of μ among the parameters: θ, η, φ, ν and μ."""
TOLERANCE = 1e-4
"""Of the log likelihood."""
MOST_STEPS = 200
LARGEST_STEP = 1.5
"""Of the logarithm of any bin's expectation."""
TINY = 1e-12


@dataclass(frozen=True)
class BinnedModel:
    """By (candidate, bin) unless stated. A bin without events has no effect."""

    data: Array
    control: Array
    exposure: Array
    pedestal: Array
    offset: Array
    shifts: Array
    """By (candidate, bin, θ)."""
    migrated: Array
    unsimulated: Array
    growth: Array
    """These three by (candidate, bin, channel)."""
    signal: Array
    """For μ = 1, which is one event in the tail."""
    signal_shifts: Array
    """Of its logarithm, by (candidate, bin, θ), or without any θ if nothing acts on it."""
    centres: Array
    """Of the priors of θ, η and φ, by (candidate, parameter), or without any parameter if all are zero."""

    @property
    def places(self) -> tuple[slice, slice, slice, slice]:
        """Of θ, η, φ and ν among the parameters."""
        first, each = self.shifts.shape[2], self.growth.shape[2]
        eta, phi, nu = (slice(first + at * each, first + (at + 1) * each) for at in range(3))
        return slice(0, first), eta, phi, nu

    def __getitem__(self, rows: Array | slice) -> "BinnedModel":
        return BinnedModel(*(getattr(self, field.name)[rows] for field in fields(self)))

    def without_idle(self) -> "BinnedModel":
        """Without the θ that act on no bin with events, in any candidate. That only makes fits faster."""
        filled = (self.data + self.control + np.abs(self.signal) > 1e-6)[:, :, None]
        acting = np.any(np.abs(self.shifts * filled) > 1e-5, axis=(0, 1)) | bool(self.signal_shifts.size)
        return replace(self, shifts=self.shifts[:, :, acting])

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
    control: Array
    """The count that is expected in the control."""
    slope: Array
    curvature: Array
    """The gradient of −log L and its Fisher information, with γ profiled."""

    def variances(self, model: BinnedModel) -> Array:
        """The covariance of the parameters, by candidate. ν is held, as it mostly rests on a bound."""
        held = np.zeros(self.parameters.shape[1], bool)
        held[model.places[-1]] = True
        return np.linalg.inv(np.where(held[:, None] | held, np.diag(held / TINY), self.curvature))


def _exp(exponents: Array) -> Array:
    return np.asarray(np.exp(np.clip(exponents, -40, 40)))


def _at(model: BinnedModel, parameters: Array) -> BinnedFit:
    """The best γ of each bin is the root of a quadratic."""
    (theta, eta, phi, nu), strength = (parameters[:, None, one] for one in model.places), parameters[:, STRENGTH, None]
    factor = _exp(model.offset + (model.shifts @ theta.swapaxes(1, 2))[:, :, 0])
    grown, signal, varied = model.unsimulated * _exp(model.growth * eta), model.signal, model.signal_shifts.size
    signal = signal * _exp((model.signal_shifts @ theta.swapaxes(1, 2))[:, :, 0]) if varied else signal
    others = np.sum(nu * grown + phi * model.migrated, axis=2)
    added = others + strength * signal
    n, k, total = model.data, model.control, factor + model.exposure
    x, y = added / factor, model.pedestal / model.exposure
    linear, constant = total * (x + y) - n - k, total * x * y - n * y - k * x
    root = np.sqrt(np.maximum(linear**2 - 4 * total * constant, 0))
    gamma = np.maximum(np.where(linear > 0, -2 * constant / (linear + root + TINY), (root - linear) / (2 * total)), 0)
    background = factor * gamma
    in_data, in_control = (background + added).clip(0) + TINY, gamma * model.exposure + model.pedestal + TINY
    poisson = in_data - n + xlogy(n, n / in_data) + in_control - k + xlogy(k, k / in_control)
    constrained = np.arange(parameters.shape[1]) < model.places[-1].start
    pulls = constrained * (parameters - model.centres if model.centres.size else parameters)
    by_theta = background[:, :, None] * model.shifts
    by_theta += (strength * signal)[:, :, None] * model.signal_shifts if varied else 0
    derivatives = np.concatenate([by_theta, nu * grown * model.growth, model.migrated, grown, signal[:, :, None]], 2)
    variance = in_data + (gamma > 0) * in_control * (factor / model.exposure) ** 2
    # A bin that expects nothing would pin a parameter at its bound, however many events the other bins ask for.
    weighted = derivatives / np.maximum(variance, 0.05)[:, :, None]
    return BinnedFit(
        parameters,
        2 * poisson.sum(axis=1) + np.sum(pulls**2, axis=1),
        background,
        others,
        in_control,
        ((1 - n / in_data)[:, None, :] @ derivatives)[:, 0] + pulls,
        weighted.transpose(0, 2, 1) @ derivatives + np.diag(constrained + TINY),
    )


def _step(model: BinnedModel, fit: BinnedFit, lower: Array, upper: Array) -> Array:
    """Fisher scoring in the parameters that no bound holds."""
    at, slope, unit = fit.parameters, fit.slope, np.eye(lower.shape[1])
    held = ((at <= lower) & (slope >= 0)) | ((at >= upper) & (slope <= 0))

    def newton(rows: Array | slice) -> Array:
        curvature = np.where(held[rows, :, None] | held[rows, None, :], unit, fit.curvature[rows] * (1 + 1e-9 * unit))
        return np.asarray(-np.linalg.solve(curvature, (slope[rows] * ~held[rows])[:, :, None])[:, :, 0])

    step = newton(slice(None))
    blocked = ((at <= lower) & (step < 0)) | ((at >= upper) & (step > 0))
    if (again := np.flatnonzero(blocked.any(axis=1))).size:
        held |= blocked
        step[again] = newton(again)
    theta, eta, *_ = model.places
    change = np.abs(model.shifts @ step[:, theta, None]) + np.abs(model.growth @ step[:, eta, None])
    step /= np.maximum(change.max(axis=1) / LARGEST_STEP, 1)
    room = np.where(step > 0, upper - at, at - lower) / np.maximum(np.abs(step), TINY)
    return np.asarray(step * np.where(room > 0, room, 1).min(axis=1, keepdims=True).clip(max=1))


def fit_binned(model: BinnedModel, strength: Array | float | None, start: Array | None = None) -> BinnedFit:
    """The maximum of the likelihood, with μ at `strength`, or free."""
    *_, phi, nu = model.places
    lower, upper = np.multiply.outer([-np.inf, np.inf], np.ones((len(model.data), nu.stop + 1)))
    lower[:, phi.start :], upper[:, nu] = 0, 1
    if strength is not None:
        lower[:, STRENGTH] = upper[:, STRENGTH] = strength
    start = np.clip(np.where(np.isfinite(upper), upper, 0) if start is None else start, lower, upper)
    best, active, length = _at(model, start), np.arange(len(start)), np.ones(len(start))
    for _ in range(MOST_STEPS):
        part, here = model[active], BinnedFit(*(getattr(best, field.name)[active] for field in fields(best)))
        low, high = lower[active], upper[active]
        step = _step(part, here, low, high)
        moved = here.parameters + length[active, None] * step
        tried = _at(part, np.where(moved < low + 1e-9, low, np.where(moved > high - 1e-9, high, moved)))
        better = tried.deviance <= here.deviance
        for field in fields(best):
            getattr(best, field.name)[active[better]] = getattr(tried, field.name)[better]
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 4)
        at_bound = np.any(
            (tried.parameters != here.parameters) & ((tried.parameters == 0) | (tried.parameters == 1)), axis=1
        )
        active = active[((-np.sum(step * here.slope, axis=1) > TOLERANCE) | at_bound) & (length[active] > 1e-6)]
        if not len(active):
            break
    return best


def asimov(model: BinnedModel) -> BinnedModel:
    """With the counts that its fit without signal expects, and the priors centred on that fit."""
    null = fit_binned(model, 0.0)
    return replace(model, data=null.background + null.others, control=null.control, centres=null.parameters)


@dataclass(frozen=True)
class Discovery:
    z: Array
    """The local significance, by candidate."""
    fit: BinnedFit
    """With μ free."""


def half_event(model: BinnedModel) -> Array:
    """For the continuity correction (method.md, eq. 3): half an event, shared as the signal is."""
    shares = model.signal.clip(0) * (model.data > 0)
    return np.asarray(np.minimum(0.5 * shares / (shares.sum(axis=1, keepdims=True) + TINY), model.data))


def discovery(model: BinnedModel, asymptotic: bool = False) -> Discovery:
    """The root of the profile likelihood ratio, which is zero without an excess.

    The asymptotic figure is pyhf's. It is too large with few events, so by default half an event first goes from the
    data to the control.
    """
    moved = 0.0 if asymptotic else half_event(model)
    model = replace(model, data=model.data - moved, control=model.control + moved)
    null = fit_binned(model, 0.0)
    free = fit_binned(model, None, null.parameters)
    return Discovery(np.sqrt(np.maximum(null.deviance - free.deviance, 0)), free)


def deficit_significance(model: BinnedModel, depths: Array) -> Array:
    """The same for a dip, which lowers the logarithm of each bin's background in proportion to `depths`."""
    shares = depths * model.control
    moved = np.minimum(0.5 * shares / (shares.sum(axis=1, keepdims=True) + TINY), model.control)
    model = replace(model, data=model.data + moved, control=model.control - moved)
    with_dip = replace(model, shifts=np.concatenate([-30 * depths[:, :, None], model.shifts], axis=2))
    null = fit_binned(model, 0.0)
    free = fit_binned(with_dip, 0.0, start=np.pad(null.parameters, ((0, 0), (1, 0))))
    return np.asarray(np.sqrt(np.maximum(null.deviance - free.deviance, 0)) * (free.parameters[:, 0] > 0))
