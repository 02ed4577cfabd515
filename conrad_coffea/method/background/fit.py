"""The fit of the nuisance parameters to each feature's histogram in the slices of M (method.md, eq. 2).

Near the present parameters a histogram changes linearly with them, and their priors are unit normal. So one step of
the fit is a linear regression. The events are then moved, and the step is repeated until it is small.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import inv

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.background.nuisances import (
    ALWAYS,
    GROUPS,
    Change,
    Inflow,
    Move,
    Rate,
    Smear,
    Variation,
    acts_on,
)
from conrad_coffea.method.background.yields import Yields, column_count, effect_variances, entries_of, sum_rows
from conrad_coffea.method.events import Events

__all__ = ["BackgroundFit", "Histogram", "Posterior", "fit_background"]

MOST_PASSES = 8
SETTLED = 0.7
"""The fit ends when its step is smaller than this, as a root mean square of the amplitudes' errors."""
LOST = 3.0
"""A fit whose last step is still larger has not converged."""
COUNTED_AT = 3.0
"""A change's effect is counted at so many errors from the fit, which is as far as it can matter for a discovery."""
LEVEL_FACTORS = (0.05, 0.1, 0.2, 0.4, 1.0, 2.5, 6.0)
"""On `background.level`, for the prior of a histogram's ratios."""
LARGEST_MOVE = 0.5
"""Of such a step, in spreads. Beyond it a histogram does not change linearly."""


@dataclass(frozen=True)
class Posterior:
    """A normal distribution of the parameters, in the form in which independent measurements add."""

    precision: Array
    gradient: Array
    """The precision times the mean."""

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(inv(self.precision, check_finite=False)) if len(self.gradient) else self.precision

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.covariance @ self.gradient)

    def given(self, free: Array) -> "Posterior":
        """Of the `free` parameters, given that the others are zero."""
        return self if free.all() else Posterior(self.precision[np.ix_(free, free)], self.gradient[free])

    def measurement_of(self, count: int) -> "Posterior":
        """What the events say of the first so many parameters: the others are profiled, and the prior is taken out."""
        coupling = self.precision[count:, :count]
        followed = np.linalg.solve(self.precision[count:, count:], coupling)
        return Posterior(
            precision=self.precision[:count, :count] - np.eye(count) - coupling.T @ followed,
            gradient=self.gradient[:count] - followed.T @ self.gradient[count:],
        )


@dataclass(frozen=True, kw_only=True)
class PostFit:
    """What the fit does to a histogram's background without moving events."""

    added: Array
    """Events, by (slice, bin)."""
    errors: Array
    """In events, by (slice, bin, independent source of error)."""


@dataclass(frozen=True, kw_only=True)
class Histogram:
    """One feature against the slices of M. Arrays are by (slice, bin)."""

    data: Array
    background: Array
    variance: Array
    """Of the data less the background."""
    squares: Array
    """The variance of the background alone."""
    applied: Array
    """What the amplitudes that the events have been given add to the background, as far as that is linear."""
    parameters: Array
    """The indices of the nuisance parameters that act on it."""
    slopes: Array
    """The background's derivatives with them, by (slice, bin, parameter)."""
    slope_covariances: Array
    """Of each slope with the bin's background."""
    level: float
    """The prior of each bin's own ratio of data to background, which is the same at every M."""
    remaining: Array | float = 1.0
    """The share of each bin's background that is left. The slopes and their covariances are of the whole."""

    def less(self, data: Array, background: Array, variance: Array) -> "Histogram":
        """Without some of its events. The others in a bin are taken to change as the whole bin does."""
        remaining = np.clip(1 - background / np.maximum(self.background, 1e-9), 0, 1)
        return replace(
            self,
            data=self.data - data,
            background=self.background - background,
            variance=self.variance - variance,
            squares=self.squares * remaining,
            applied=self.applied * remaining,
            remaining=self.remaining * remaining,
        )

    @cached_property
    def weights(self) -> Array:
        """In the regression. A bin without events has none."""
        return np.asarray((self.variance > 1e-6) / np.maximum(self.variance, 1.0))

    def _design(self, factors: Array | float = 1.0) -> Array:
        """The background's derivatives by (slice × bin, unknown), with each bin's multiplied by its factor.

        The unknowns are the `parameters`, then each slice's free ratio of data to background, and then each bin's
        ratio, which is the same at every M.
        """
        slice_count, bin_count, first_ratio = self.slopes.shape
        slices = np.arange(slice_count)
        bins = np.arange(bin_count)
        design = np.zeros((slice_count, bin_count, first_ratio + slice_count + bin_count))
        design[..., :first_ratio] = self.slopes * np.expand_dims(factors * self.remaining, -1)
        design[slices, :, first_ratio + slices] = factors * self.background
        design[:, bins, first_ratio + slice_count + bins] = factors * self.background * self.level
        return design.reshape(self.data.size, -1)

    def _gradient_bias(self) -> Array:
        """By unknown, what the gradient lacks on average.

        A bin whose background is high by chance has a low residual and large derivatives. The mean of their product
        is minus the covariance of each derivative with the background.
        """
        of_parameters = np.tensordot(self.weights * self.remaining, self.slope_covariances)
        of_ratios = self.weights * self.squares
        return np.concatenate([of_parameters, of_ratios.sum(axis=1), self.level * of_ratios.sum(axis=0)])

    def _regression(self) -> Posterior:
        """Of the unknowns of `_design`, from this histogram alone: the normal equations of eq. 2."""
        root_weights = np.sqrt(self.weights)
        design = self._design(root_weights)
        residuals = (self.data - self.background + self.applied) * root_weights
        return Posterior(
            precision=design.T @ design + np.eye(design.shape[1]),
            gradient=residuals.ravel() @ design + self._gradient_bias(),
        )

    def log_evidence(self) -> float:
        """The logarithm of its likelihood, integrated over all unknowns with their priors, up to a constant."""
        regression = self._regression()
        return float(regression.gradient @ regression.mean - np.linalg.slogdet(regression.precision).logabsdet) / 2

    def measurement(self) -> Posterior:
        """What it says of its `parameters`, without their prior and with the ratios profiled."""
        return self._regression().measurement_of(len(self.parameters))

    def post_fit(self) -> PostFit:
        regression = self._regression()
        design = self._design().reshape(*self.data.shape, -1)
        errors = design @ np.linalg.cholesky(regression.covariance)
        return PostFit(added=design @ regression.mean - self.applied, errors=errors)

    def chi_square(self) -> tuple[float, int]:
        """After the fit, and its degrees of freedom. Each unknown takes one, as far as the events decide it."""
        regression = self._regression()
        residuals = (self.data - self.background + self.applied).ravel() - self._design() @ regression.mean
        fitted_unknowns = np.sum(1 - np.diag(regression.covariance))
        return float(self.weights.ravel() @ residuals**2), round(np.sum(self.weights > 0) - fitted_unknowns)


@dataclass(frozen=True, kw_only=True)
class BackgroundFit:
    background: Background
    histograms: tuple[Histogram, ...]
    """By feature."""
    steps: Mapping[Change, Array]
    """The amplitudes by slice at which the changes' effects are counted."""
    one_sided_variations: tuple[str, ...]
    """The user's variations whose two sides change the histograms the same way."""
    converged: bool = True

    def __getstate__(self) -> dict[str, Any]:
        """Workers count events, and do not need the posterior, which is large."""
        return {name: value for name, value in vars(self).items() if name != "posterior"}

    @cached_property
    def step_sizes(self) -> Array:
        """By (change, slice)."""
        return np.array([self.steps[change] for change in self.background.changes])

    def combine(self, histograms: Sequence[Histogram], parameters: Array) -> Posterior:
        """The prior of some `parameters` and what these histograms say of them, with all others held at zero."""
        precision = np.eye(len(parameters))
        gradient = np.zeros(len(parameters))
        for histogram in histograms:
            measured = histogram.measurement()
            _, here, there = np.intersect1d(parameters, histogram.parameters, return_indices=True)
            precision[np.ix_(here, here)] += measured.precision[np.ix_(there, there)]
            gradient[here] += measured.gradient[there]
        return Posterior(precision=precision, gradient=gradient)

    def parameters_in(self, groups: Collection[str]) -> Array:
        """The indices of these groups' parameters, and of those that are always on."""
        return np.flatnonzero(np.isin(self.background.parameter_groups, [ALWAYS, *groups]))

    @cached_property
    def posterior(self) -> Posterior:
        """Of all parameters, from all features."""
        return self.combine(self.histograms, self.parameters_in(GROUPS))

    def from_sideband(self) -> Background:
        """The background as the sideband gives it: calibrated there, and without any drift."""
        in_tail = np.arange(self.background.binning.slice_count)[:, None] >= self.background.binning.first_tail_slice
        histograms = [replace(histogram, variance=histogram.variance * ~in_tail) for histogram in self.histograms]
        calibrations = self.parameters_in([])
        parameters = np.zeros(len(self.background.parameters))
        parameters[calibrations] = self.combine(histograms, calibrations).mean
        return replace(self.background, parameters=parameters)


def _count_histograms(background: Background, steps: Mapping[Change, Array], events: Events) -> Array:
    """The sums of one chunk, and then the sums of their terms' squares, each by (feature, slice, bin, column)."""
    edges = background.binning.fit_edges
    shape = background.binning.slice_count, max(map(len, edges)) + 1
    sums = np.zeros((2, len(edges), *shape, column_count(background)))
    for entries in entries_of(background, events, edges, steps):
        squares = exactly_summable(entries.values**2)
        for axis in range(len(edges)) if entries.axis is None else [entries.axis]:
            bins = entries.slices * shape[1] + entries.cells[axis]
            for total, terms in zip(sums[:, axis], (entries.values, squares), strict=True):
                total[..., entries.columns] += sum_rows(bins, terms, shape[0] * shape[1]).reshape(*shape, -1)
    return sums


def _reliability(effects: Array, noise_variances: Array, variance: Array) -> Array:
    """By (slice, 1, change), the share of a counted effect's χ² that its own noise does not explain.

    In a slice with few events an effect is mostly noise. Taken as it is, that noise would seem to measure the change.
    """
    weights = 1 / np.maximum(variance, 1.0)[..., None]
    noise = np.sum(weights * noise_variances, axis=1, keepdims=True)
    return np.asarray((1 - noise / (np.sum(weights * effects**2, axis=1, keepdims=True) + 1e-300)).clip(min=0))


def _histogram(
    background: Background, steps: Mapping[Change, Array], axis: int, yields: Yields, noise_variances: Array
) -> Histogram:
    # Each sample's variance is estimated from the other's events, so that it does not follow its own fluctuation: that
    # of the data from the background's Σ|w|, and that of the background from its typical weights at the data's events.
    variance = yields.data_variance + yields.sizes
    has_data = yields.data.sum(axis=1, keepdims=True) > 0

    acting = [acts_on(change, axis) for change in background.changes]
    step_sizes = np.array([steps[change] for change in background.changes]).T[:, None, :]
    to_derivatives = _reliability(yields.effects, noise_variances, variance) / step_sizes
    derivatives = (yields.effects * to_derivatives)[..., acting]
    covariances = (yields.self_covariance * to_derivatives)[..., acting]

    parameters = np.flatnonzero(background.loadings[acting].any(axis=(0, 1)))
    loadings = background.loadings[acting][..., parameters].swapaxes(0, 1)
    histogram = Histogram(
        data=yields.data,
        background=yields.background,
        variance=variance * has_data,
        squares=yields.squares,
        applied=np.einsum("sbc,cs->sb", derivatives, background.amplitude_table[acting]),
        parameters=parameters,
        slopes=derivatives @ loadings,
        slope_covariances=covariances @ loadings,
        level=background.channel.settings.level,
    )
    # How much data and background differ alike at every M is measured, as the prior that describes them best.
    tried = [replace(histogram, level=factor * histogram.level) for factor in LEVEL_FACTORS]
    return max(tried, key=Histogram.log_evidence)


def _amplitude_errors(background: Background, covariance: Array) -> Array:
    """By (change, slice)."""
    return np.asarray(np.sqrt(np.sum((background.loadings @ covariance) * background.loadings, axis=2)) + 1e-300)


def _steps(background: Background, wanted: Array) -> dict[Change, Array]:
    """By slice, the amplitude at which each change is counted. It is the `wanted` one where that can be."""
    prior_errors = _amplitude_errors(background, np.eye(len(background.parameters)))
    steps: dict[Change, Array] = {}
    for index, change in enumerate(background.changes):
        if isinstance(change, Move):
            unit = background.scales[change.axis].spread if change.kind == "shift" else 1.0
            steps[change] = np.clip(wanted[index], 1e-9 * unit, LARGEST_MOVE * unit)
        elif isinstance(change, Inflow | Rate):
            steps[change] = np.minimum(wanted[index], 1)
        elif isinstance(change, Smear):
            # It is never applied, so its step must reach as far as its fitted value may.
            steps[change] = np.minimum(prior_errors[index], (LARGEST_MOVE * background.scales[change.axis].spread) ** 2)
        else:
            steps[change] = np.ones(background.binning.slice_count)
    return steps


def _one_sided_variations(background: Background, by_feature: Sequence[Yields]) -> tuple[str, ...]:
    """Those whose sides are nearer to each other than to each other's mirror image, and more than barely so."""

    def product(first: str, second: str) -> Array:
        terms = [
            getattr(yields, first) * getattr(yields, second) / (yields.sizes[..., None] + 1) for yields in by_feature
        ]
        return np.asarray(np.sum(terms, axis=(0, 1, 2)))

    is_one_sided = product("up", "down") > 0.5 * np.sqrt(product("up", "up") * product("down", "down")) + 1e-6
    changes = zip(background.changes, is_one_sided, strict=True)
    return tuple(change.name for change, one_sided in changes if one_sided and isinstance(change, Variation))


def _count(background: Background, steps: Mapping[Change, Array]) -> BackgroundFit:
    """One pass over the events."""
    sums, squares = background.channel.total(partial(_count_histograms, background, steps))
    by_feature = [Yields.of(background, feature_sums) for feature_sums in sums]
    histograms = [
        _histogram(background, steps, axis, yields, effect_variances(background, squares[axis]))
        for axis, yields in enumerate(by_feature)
    ]
    return BackgroundFit(
        background=background,
        histograms=tuple(histograms),
        steps=steps,
        one_sided_variations=_one_sided_variations(background, by_feature),
    )


def fit_background(background: Background) -> BackgroundFit:
    """Start from the background's own parameters, with steps as large as the priors, and refine both."""
    prior_errors = _amplitude_errors(background, np.eye(len(background.parameters)))
    fit = _count(background, _steps(background, prior_errors))
    for finished_passes in range(1, MOST_PASSES):
        errors = _amplitude_errors(background, fit.posterior.covariance)
        moved_by = np.abs(background.loadings @ (fit.posterior.mean - fit.background.parameters))
        step_length = np.sqrt(np.mean((moved_by / errors) ** 2))
        if finished_passes > 1 and step_length < SETTLED:
            break
        moved = replace(fit.background, parameters=fit.posterior.mean)
        fit = _count(moved, _steps(background, COUNTED_AT * errors))
    return replace(fit, converged=bool(step_length < LOST))
