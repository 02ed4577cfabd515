"""The maximum of a binned model's likelihood, for all of its candidates side by side."""

import logging
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import xlogy

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Kind, Process

__all__ = ["TINY", "BinnedFit", "asimov", "fit_binned", "fit_null", "strength_error"]

log = logging.getLogger(__name__)

TOLERANCE = 1e-4
"""Of the log likelihood."""
MOST_STEPS = 200
UNFINISHED = 0.1
"""In standard deviations. A fit that runs out of steps has not converged if their second half still moved it so far."""
POOR_FIT = 16.0
"""The deviance above which a fit without a signal is tried from a second start. Below it, z is at most 4."""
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
    """Of −log L."""
    information: Array
    """Each channel's part of the Fisher information, by (candidate, channel, slot, slot)."""

    def __getitem__(self, rows: Array) -> "BinnedFit":
        return BinnedFit(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def put(self, rows: Array, other: "BinnedFit") -> None:
        """Overwrite these candidates."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


def _linear(model: BinnedModel, slopes: Array, parameters: Array) -> Array:
    """Σ slope · parameter by (candidate, bin)."""
    return np.asarray(model.by_channel(slopes) @ parameters[:, model.slots, None]).reshape(model.data.shape)


def _log_normal(model: BinnedModel, slopes: Array, parameters: Array, offset: Array | float = 0.0) -> Array:
    """exp(offset + Σ slope · parameter) by (candidate, bin), kept finite."""
    return np.asarray(np.exp(np.clip(offset + _linear(model, slopes, parameters), -40, 40)))


def _add_process(model: BinnedModel, process: Process, parameters: Array, derivatives: Array) -> Array:
    """Its events by (candidate, bin). Their derivatives are added to those given, by (candidate, bin, slot)."""
    bins = np.arange(len(process.factors))
    channels = bins * model.channel_count // len(bins)
    factors = parameters[:, model.slots[channels, process.factors]]
    rates = process.rates
    if process.slopes.any():
        rates = rates * _log_normal(model, process.slopes, parameters)
        derivatives += (rates * factors)[:, :, None] * process.slopes
    derivatives[:, bins, process.factors] += rates
    return np.asarray(rates * factors)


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
    derivatives = np.zeros(model.slopes.shape)
    signal = _add_process(model, model.signal, parameters, derivatives)
    others = sum(_add_process(model, process, parameters, derivatives) for process in model.others)

    scale = _log_normal(model, model.slopes, parameters, model.offset)
    gamma = _best_gamma(model, scale, signal + others)
    derivatives += (gamma * scale)[:, :, None] * model.slopes
    in_data = (gamma * scale + others + signal).clip(min=0) + TINY
    in_control = gamma * model.exposure + model.pedestal + TINY

    precisions = np.array([parameter.kind.precision for parameter in model.parameters])
    pulls = parameters - model.centres
    deviance = _poisson_deviance(model.data, in_data) + _poisson_deviance(model.control, in_control)
    derivatives = model.by_channel(derivatives)
    gradient = precisions * pulls
    gradient_by_slot = model.by_channel(1 - model.data / in_data)[:, :, None] @ derivatives
    np.add.at(gradient.T, model.slots, np.moveaxis(gradient_by_slot[:, :, 0], 0, -1))

    # Profiling γ adds the variance with which the control measures it to that of the data.
    variance = in_data + (gamma > 0) * in_control * (scale / model.exposure) ** 2
    weighted = derivatives / model.by_channel(np.maximum(variance, LEAST_VARIANCE))[..., None]
    information = weighted.swapaxes(2, 3) @ derivatives
    # The channels that share a parameter share its prior.
    diagonal = np.arange(information.shape[-1])
    information[..., diagonal, diagonal] += (precisions / np.bincount(model.slots.ravel()))[model.slots] + TINY
    return BinnedFit(
        parameters=parameters,
        deviance=deviance + pulls**2 @ precisions,
        background=gamma * scale + others,
        signal=signal,
        control=in_control,
        gradient=gradient,
        information=information,
    )


def _solve(model: BinnedModel, information: Array, vector: Array, held: Array) -> Array:
    """information⁻¹ · vector by (candidate, parameter), in the parameters that are not `held`.

    Each channel's own parameters are eliminated first, which leaves a small system for the shared ones: the Schur
    complement. A slot is a parameter's place among those of one channel.
    """
    is_held = held[:, model.slots]
    identity = np.eye(is_held.shape[2])
    matrices = np.where(is_held[..., :, None] | is_held[..., None, :], identity, information * (1 + 1e-9 * identity))
    vector = (vector * ~held)[..., None]
    if model.channel_count == 1:
        return np.asarray(np.linalg.solve(matrices[:, 0], vector)[..., 0])

    is_shared = model.slots[0] == model.slots[1]
    unshared = np.flatnonzero(~is_shared)
    shared = np.flatnonzero(is_shared)
    coupling = matrices[..., unshared[:, None], shared]
    right_sides = np.concatenate([vector[:, model.slots[:, unshared]], coupling], axis=3)
    eliminated = np.linalg.solve(matrices[..., unshared[:, None], unshared], right_sides)
    of_vector = eliminated[..., :1]
    of_coupling = eliminated[..., 1:]
    to_shared = coupling.swapaxes(2, 3)
    shared_matrix = matrices[..., shared[:, None], shared].sum(axis=1) - np.sum(to_shared @ of_coupling, axis=1)
    shared_vector = vector[:, model.slots[0, shared]] - np.sum(to_shared @ of_vector, axis=1)
    shared_solution = np.linalg.solve(shared_matrix, shared_vector)

    solution = np.empty_like(vector)
    solution[:, model.slots[0, shared]] = shared_solution
    solution[:, model.slots[:, unshared]] = of_vector - of_coupling @ shared_solution[:, None]
    return solution[..., 0]


def _step(model: BinnedModel, fit: BinnedFit, lower: Array, upper: Array) -> Array:
    """A Newton step that leaves no bound on which it starts, and changes no expectation by too much."""
    at_lower = fit.parameters <= lower
    at_upper = fit.parameters >= upper
    held = (at_lower & (fit.gradient >= 0)) | (at_upper & (fit.gradient <= 0))
    step = -_solve(model, fit.information, fit.gradient, held)
    while (blocked := (at_lower & (step < 0)) | (at_upper & (step > 0))).any():
        held |= blocked
        again = np.flatnonzero(blocked.any(axis=1))
        step[again] = -_solve(model, fit.information[again], fit.gradient[again], held[again])

    all_slopes = [model.slopes, *(process.slopes for process in model.others)]
    largest_change = np.max([np.abs(_linear(model, slopes, step)).max(axis=1) for slopes in all_slopes], axis=0)
    return np.asarray(step / np.maximum(largest_change / LARGEST_STEP, 1)[:, None])


def _share_within_bounds(parameters: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Of each candidate's step, the share after which a first parameter meets a bound."""
    room = np.where(step > 0, upper - parameters, parameters - lower) / np.maximum(np.abs(step), TINY)
    return np.asarray(np.where(room > 0, room, 1).min(axis=1).clip(max=1))


def _onto_bounds(parameters: Array, lower: Array, upper: Array) -> Array:
    """Those beyond a bound, or within rounding of it, are put on it."""
    return np.where(parameters < lower + 1e-9, lower, np.where(parameters > upper - 1e-9, upper, parameters))


def fit_binned(model: BinnedModel, strength: Array | float | None, start: Array | None = None) -> BinnedFit:
    """The maximum of the likelihood with μ fixed at `strength`, or with μ free if that is None.

    A step first takes all parameters that would cross a bound to that bound. If this fails, it stops at the first.
    """
    kinds = [parameter.kind for parameter in model.parameters]
    lower = np.tile([kind.lower for kind in kinds], (len(model), 1))
    upper = np.tile([kind.upper for kind in kinds], (len(model), 1))
    if strength is not None:
        lower[:, STRENGTH] = upper[:, STRENGTH] = strength
    best = _evaluate(model, np.clip([kind.start for kind in kinds] if start is None else start, lower, upper))

    running = np.arange(len(model))
    running_model = model
    step_lengths = np.ones(len(model))
    has_failed = np.zeros(len(model), bool)
    for steps_done in range(MOST_STEPS):
        if steps_done == MOST_STEPS // 2:
            halfway_deviance = best.deviance.copy()
        current = best[running]
        low = lower[running]
        high = upper[running]
        step = _step(running_model, current, low, high)
        to_first_bound = _share_within_bounds(current.parameters, step, low, high)
        lengths = step_lengths[running] * np.where(has_failed[running], to_first_bound, 1)
        was_clipped = ~has_failed[running] & (lengths > to_first_bound)
        tried = _evaluate(running_model, _onto_bounds(current.parameters + lengths[:, None] * step, low, high))

        better = tried.deviance <= current.deviance
        best.put(running[better], tried[better])
        has_failed[running] = ~better
        # A step that failed where bounds clipped it is tried again at its full length, but only up to the first.
        growth = np.where(better, 2, np.where(was_clipped, 1, 0.25))
        step_lengths[running] = np.minimum(step_lengths[running] * growth, 1)

        expected_gain = -np.sum(step * current.gradient, axis=1)
        goes_on = (expected_gain > TOLERANCE) & (step_lengths[running] > 1e-6)
        if not goes_on.any():
            break
        if not goes_on.all():
            running = running[goes_on]
            running_model = model[running]
    else:
        change_of_root = np.sqrt(1 + halfway_deviance) - np.sqrt(1 + best.deviance)
        if change_of_root[running].max() > UNFINISHED:
            log.warning(
                "The fit of a binned likelihood did not converge in %d steps, so a significance or a limit may be off. "
                "Refit the exported workspace before you quote one, and please report the case.",
                MOST_STEPS,
            )
    return best


def fit_null(model: BinnedModel) -> BinnedFit:
    """The maximum of the likelihood without a signal.

    A large excess can be explained in two ways, by more background or by an added process that grows towards the tail,
    and each is a maximum of its own. To miss the higher would overstate the significance. So a poor fit is repeated
    from a start where those processes have grown, with a quarter of its deviance spent on that.
    """
    best = fit_binned(model, 0.0)
    poor = np.flatnonzero(best.deviance > POOR_FIT)
    growths = model.growth_parameters
    if len(poor) and len(growths):
        start = np.tile([parameter.kind.start for parameter in model.parameters], (len(poor), 1))
        start[:, growths] = np.sqrt(best.deviance[poor, None] / 4 / len(growths))
        grown = fit_binned(model[poor], 0.0, start)
        is_better = grown.deviance < best.deviance[poor] - TOLERANCE
        best.put(poor[is_better], grown[is_better])
    return best


def strength_error(model: BinnedModel, fit: BinnedFit) -> Array:
    """The standard error of μ by candidate. Fractions are held, as they mostly rest on a bound."""
    held = np.tile([parameter.kind is Kind.FRACTION for parameter in model.parameters], (len(model), 1))
    along_strength = np.zeros(held.shape)
    along_strength[:, STRENGTH] = 1
    return np.asarray(np.sqrt(np.abs(_solve(model, fit.information, along_strength, held)[:, STRENGTH])))


def asimov(model: BinnedModel) -> BinnedModel:
    """The model with the counts that its fit without signal expects, and with its priors centred on that fit."""
    null = fit_null(model)
    return replace(model, data=null.background, control=null.control, centres=null.parameters)
