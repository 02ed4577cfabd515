"""The maximum of a binned model's likelihood, for all of its candidates side by side."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Kind, Process

__all__ = ["TINY", "BinnedFit", "asimov", "fit_binned", "strength_error"]

TOLERANCE = 1e-4
"""Of the log likelihood."""
MOST_STEPS = 200
LARGEST_STEP = 1.5
"""Of the logarithm of any bin's expectation."""
LEAST_VARIANCE = 0.05
"""Only in choosing a step. A bin that expects nothing would otherwise pin a parameter at its bound."""
TINY = 1e-12


@dataclass(frozen=True, kw_only=True)
class BinnedFit:
    """A model at some values of its parameters, with each γ at its best. The first axis is the candidate."""

    parameters: Array
    deviance: Array
    """−2 log L, counted from that of a perfect fit."""
    background: Array
    """All that is expected in each bin of the data, but the signal."""
    signal: Array
    control: Array
    """The count that is expected in each bin of the control."""
    gradient: Array
    information: Array
    """The gradient of −log L and its Fisher information."""

    def __getitem__(self, rows: Array) -> "BinnedFit":
        return BinnedFit(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def put(self, rows: Array, other: "BinnedFit") -> None:
        """Overwrite these candidates."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


def _log_normal(slopes: Array, parameters: Array, offset: Array | float = 0.0) -> Array:
    """exp(offset + Σ slope · parameter) by (candidate, bin), kept finite."""
    return np.asarray(np.exp(np.clip(offset + (slopes @ parameters[:, :, None])[:, :, 0], -40, 40)))


def _process_at(process: Process, parameters: Array) -> tuple[Array, Array]:
    """Its events by (candidate, bin), and their derivatives with the parameters."""
    rates = process.rates * _log_normal(process.slopes, parameters)
    events = rates * parameters[:, process.factors]
    derivatives = events[:, :, None] * process.slopes
    derivatives[:, np.arange(len(process.factors)), process.factors] += rates
    return events, derivatives


def _best_gamma(model: BinnedModel, scale: Array, added: Array) -> Array:
    """Where the data expect γ·scale + added, the likelihood's derivative with γ gives a quadratic equation."""
    data_floor = added / scale
    control_floor = model.pedestal / model.exposure
    a = scale + model.exposure
    b = a * (data_floor + control_floor) - model.data - model.control
    c = a * data_floor * control_floor - model.data * control_floor - model.control * data_floor
    root = np.sqrt(np.maximum(b**2 - 4 * a * c, 0))
    # Each form of the larger solution is exact where the other would cancel.
    return np.asarray(np.maximum(np.where(b > 0, -2 * c / (b + root + TINY), (root - b) / (2 * a)), 0))


def _poisson_deviance(observed: Array, expected: Array) -> Array:
    return np.asarray(2 * np.sum(expected - observed + xlogy(observed, observed / expected), axis=1))


def _evaluate(model: BinnedModel, parameters: Array) -> BinnedFit:
    signal, derivatives = _process_at(model.signal, parameters)
    others = np.zeros_like(signal)
    for process in model.others:
        events, process_derivatives = _process_at(process, parameters)
        others += events
        derivatives += process_derivatives

    scale = _log_normal(model.slopes, parameters, model.offset)
    gamma = _best_gamma(model, scale, signal + others)
    derivatives += (gamma * scale)[:, :, None] * model.slopes
    in_data = (gamma * scale + others + signal).clip(min=0) + TINY
    in_control = gamma * model.exposure + model.pedestal + TINY

    precisions = np.array([parameter.kind.precision for parameter in model.parameters])
    pulls = parameters - model.centres
    deviance = _poisson_deviance(model.data, in_data) + _poisson_deviance(model.control, in_control)
    variance = in_data + (gamma > 0) * in_control * (scale / model.exposure) ** 2
    weighted = derivatives / np.maximum(variance, LEAST_VARIANCE)[:, :, None]
    return BinnedFit(
        parameters=parameters,
        deviance=deviance + pulls**2 @ precisions,
        background=gamma * scale + others,
        signal=signal,
        control=in_control,
        gradient=((1 - model.data / in_data)[:, None, :] @ derivatives)[:, 0] + precisions * pulls,
        information=weighted.swapaxes(1, 2) @ derivatives + np.diag(precisions + TINY),
    )


def _newton_step(fit: BinnedFit, held: Array) -> Array:
    """In the parameters that are not `held`."""
    identity = np.eye(held.shape[1])
    information = np.where(held[:, :, None] | held[:, None, :], identity, fit.information * (1 + 1e-9 * identity))
    return np.asarray(-np.linalg.solve(information, (fit.gradient * ~held)[:, :, None])[:, :, 0])


def _step(model: BinnedModel, fit: BinnedFit, lower: Array, upper: Array) -> Array:
    """A Newton step that stays within the bounds, and changes no expectation by too much."""
    at_lower = fit.parameters <= lower
    at_upper = fit.parameters >= upper
    held = (at_lower & (fit.gradient >= 0)) | (at_upper & (fit.gradient <= 0))
    step = _newton_step(fit, held)
    while (blocked := (at_lower & (step < 0)) | (at_upper & (step > 0))).any():
        held |= blocked
        again = np.flatnonzero(blocked.any(axis=1))
        step[again] = _newton_step(fit[again], held[again])

    all_slopes = [model.slopes, *(process.slopes for process in model.others)]
    largest_change = np.max([np.abs(slopes @ step[:, :, None]).max(axis=1) for slopes in all_slopes], axis=0)
    step /= np.maximum(largest_change / LARGEST_STEP, 1)
    room = np.where(step > 0, upper - fit.parameters, fit.parameters - lower) / np.maximum(np.abs(step), TINY)
    return np.asarray(step * np.where(room > 0, room, 1).min(axis=1, keepdims=True).clip(max=1))


def fit_binned(model: BinnedModel, strength: Array | float | None, start: Array | None = None) -> BinnedFit:
    """The maximum of the likelihood with μ fixed at `strength`, or with μ free if that is None."""
    kinds = [parameter.kind for parameter in model.parameters]
    lower = np.tile([kind.lower for kind in kinds], (len(model), 1))
    upper = np.tile([kind.upper for kind in kinds], (len(model), 1))
    if strength is not None:
        lower[:, STRENGTH] = upper[:, STRENGTH] = strength
    best = _evaluate(model, np.clip([kind.start for kind in kinds] if start is None else start, lower, upper))

    running = np.arange(len(model))
    step_lengths = np.ones(len(model))
    for _ in range(MOST_STEPS):
        running_model = model[running]
        current = best[running]
        low = lower[running]
        high = upper[running]
        step = _step(running_model, current, low, high)
        moved = current.parameters + step_lengths[running, None] * step
        moved = np.where(moved < low + 1e-9, low, np.where(moved > high - 1e-9, high, moved))
        tried = _evaluate(running_model, moved)

        better = tried.deviance <= current.deviance
        best.put(running[better], tried[better])
        step_lengths[running] = np.minimum(step_lengths[running] * np.where(better, 2, 0.25), 1)

        # A step that a bound cut short says nothing of how near the maximum is.
        hit_a_bound = np.any((moved != current.parameters) & ((moved == low) | (moved == high)), axis=1)
        expected_gain = -np.sum(step * current.gradient, axis=1)
        running = running[((expected_gain > TOLERANCE) | hit_a_bound) & (step_lengths[running] > 1e-6)]
        if not len(running):
            break
    return best


def strength_error(model: BinnedModel, fit: BinnedFit) -> Array:
    """The standard error of μ by candidate. Fractions are held, as they mostly rest on a bound."""
    free = np.flatnonzero([parameter.kind is not Kind.FRACTION for parameter in model.parameters])
    covariance = np.linalg.inv(fit.information[:, free[:, None], free])
    return np.asarray(np.sqrt(np.abs(covariance[:, STRENGTH, STRENGTH])))


def asimov(model: BinnedModel) -> BinnedModel:
    """The model with the counts that its fit without signal expects, and with its priors centred on that fit."""
    null = fit_binned(model, 0.0)
    return replace(model, data=null.background, control=null.control, centres=null.parameters)
