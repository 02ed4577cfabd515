"""The transfer factor's smooth trend in the sideband, and the spectrum of M that it predicts (method.md, eq. 6)."""

from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import nuisance_of
from conrad_coffea.method.background.model import Background, exactly_summable
from conrad_coffea.method.background.nuisances import Change, Rate, Variation
from conrad_coffea.method.background.spectrum import LEAST_CONTROL_SHARE
from conrad_coffea.method.background.yields import larger_side
from conrad_coffea.method.events import Events

__all__ = ["Trend", "fit_trend"]

CONTROL = 0
"""Its place among the sources of the background. The simulated processes follow."""
WIDEST_SLOPE = 10.0
"""The prior of the line's two parameters. It only keeps them finite where the sideband is a single slice."""
TINY = 1e-9


@dataclass(frozen=True, kw_only=True)
class SliceSums:
    """Sums over the events outside any masked place. The control is scaled by the sideband's mean transfer factor."""

    data: Array
    """By slice."""
    data_variance: Array
    """By slice, the variance that the background would have if it lay where the data do."""
    weights: Array
    sizes: Array
    squares: Array
    """Σw, Σ|w| and Σw² of the background, by (source, slice)."""
    varied: Array
    """What the user's variations add to Σw, by (variation, up or down, source, slice)."""

    def __add__(self, other: "SliceSums") -> "SliceSums":
        names = [field.name for field in fields(self)]
        return SliceSums(**{name: getattr(self, name) + getattr(other, name) for name in names})


def _count_slices(background: Background, events: Events) -> SliceSums:
    """Of one chunk."""
    channel = background.channel
    slice_count = background.binning.slice_count
    shape = 1 + len(channel.processes), slice_count
    sums = SliceSums(
        data=np.zeros(slice_count),
        data_variance=np.zeros(slice_count),
        weights=np.zeros(shape),
        sizes=np.zeros(shape),
        squares=np.zeros(shape),
        varied=np.zeros((len(channel.variations), 2, *shape)),
    )

    def by_slice(counted: Events, values: Array) -> Array:
        if background.masked:
            values = values * background.is_kept(counted.m, background.features(counted))
        return np.bincount(background.binning.slices(counted.m), exactly_summable(values), slice_count)

    if events.role == "data":
        typical_weights = background.local_weights.typical_weight(events.m, events.x)
        sums.data[:] = by_slice(events, events.weights)
        sums.data_variance[:] = by_slice(events, events.weights * typical_weights)
        return sums

    source = CONTROL if events.role == "control" else 1 + list(channel.processes).index(events.name)
    scale = background.mean_transfer if source == CONTROL else 1.0
    weights = scale * events.weights
    sums.weights[source] = by_slice(events, weights)
    sums.sizes[source] = by_slice(events, np.abs(weights))
    sums.squares[source] = by_slice(events, weights**2)
    for variation, varied in events.variations.items():
        name, side = nuisance_of(variation)
        added = by_slice(varied, scale * varied.weights) - sums.weights[source]
        sums.varied[channel.variations.index(name), int(side < 0), source] = added
    return sums


@dataclass(frozen=True)
class Trend:
    """A straight line through the logarithm of the transfer factor, against the slices' distance from the sideband.

    Arrays are by slice unless stated. Transfer factors are in units of the sideband's mean.
    """

    model: Background
    sums: SliceSums
    fitted_slices: int
    """The line is fitted to so many of the lowest slices."""

    @cached_property
    def _rates(self) -> Array:
        """The fitted factors on the simulation, by (process, slice)."""
        rates = [self.model.rate(process) for process in self.model.channel.processes]
        return np.reshape(rates, self.sums.weights[1:].shape)

    @cached_property
    def simulation(self) -> Array:
        return np.asarray(np.sum(self._rates * self.sums.weights[1:], axis=0))

    @property
    def unscaled_control(self) -> Array:
        return np.asarray(self.sums.weights[CONTROL])

    @cached_property
    def _left_for_control(self) -> Array:
        return np.asarray(np.maximum(self.sums.data - self.simulation, LEAST_CONTROL_SHARE * self.sums.data))

    @cached_property
    def _precisions(self) -> Array:
        """Of the logarithm of each measured transfer factor. They are zero in the slices that are not fitted."""
        control = self.unscaled_control
        is_fitted = (np.arange(len(control)) < self.fitted_slices) & (self.sums.data > 0) & (control > 0)
        left_variance = self.sums.data + np.sum(self._rates**2 * self.sums.squares[1:], axis=0)
        of_data = left_variance / (self._left_for_control**2 + TINY)
        of_control = self.sums.squares[CONTROL] / (control**2 + TINY)
        return np.asarray(is_fitted / (of_data + of_control + TINY))

    @cached_property
    def _log_ratios(self) -> Array:
        """The logarithms of the measured transfer factors."""
        return np.asarray(np.log((self._left_for_control + TINY) / self.unscaled_control.clip(min=TINY)))

    @cached_property
    def _design(self) -> Array:
        """The line's derivatives with its height and its slope, by (slice, parameter)."""
        return np.column_stack([np.ones_like(self.model.distances), self.model.distances])

    @cached_property
    def _line_covariance(self) -> Array:
        precision = self._design.T @ (self._precisions[:, None] * self._design)
        return np.linalg.inv(precision + np.eye(2) / WIDEST_SLOPE**2)

    def _line_through(self, values: Array) -> Array:
        """The height and slope of the line that fits these values best. They may have further axes after the slice."""
        return np.asarray(self._line_covariance @ (self._design.T * self._precisions) @ values)

    @cached_property
    def transfer(self) -> Array:
        return np.asarray(np.exp(self._design @ self._line_through(self._log_ratios)))

    @cached_property
    def error_scale(self) -> float:
        """√(χ²/ndof) of the line, if that is above one. A sideband that is no straight line predicts less."""
        chi_square = self._precisions @ (self._log_ratios - np.log(self.transfer)) ** 2
        degrees_of_freedom = max(np.count_nonzero(self._precisions) - 2, 1)
        return float(np.sqrt(max(chi_square / degrees_of_freedom, 1)))

    @cached_property
    def factors(self) -> Array:
        """On each source of the background, by (source, slice)."""
        return np.vstack([self.transfer, self._rates])

    @cached_property
    def control(self) -> Array:
        """The events that the control stands for."""
        return np.asarray(self.transfer * self.unscaled_control)

    def line_errors(self) -> Array:
        """In events, by (slice, independent source of error)."""
        log_errors = self.error_scale * self._design @ np.linalg.cholesky(self._line_covariance)
        return np.asarray(self.control[:, None] * log_errors)

    def extrapolation(self) -> Array:
        """How far the line takes the logarithm of the transfer factor beyond the last fitted slice."""
        log_transfer = np.log(self.transfer)
        beyond = np.arange(len(log_transfer)) >= self.fitted_slices
        return np.asarray((log_transfer - log_transfer[self.fitted_slices - 1]) * beyond)

    def followed(self, added: Array) -> Array:
        """What the line would add to the control if the data had these further events. Both are by (slice, case)."""
        line = self._line_through(added / self.control.clip(min=TINY)[:, None])
        return np.asarray(self.control[:, None] * (self._design @ line))

    def _events_added_by(self, change: Change) -> Array:
        """By one unit of its amplitude. Moving a feature adds none."""
        channel = self.model.channel
        if isinstance(change, Rate):
            return np.asarray(self.sums.weights[1 + list(channel.processes).index(change.process)])
        if isinstance(change, Variation):
            up, down = np.sum(self.sums.varied[channel.variations.index(change.name)] * self.factors, axis=1)
            return larger_side(up, down)
        return np.zeros_like(self.control)

    @cached_property
    def effects(self) -> Array:
        """Of the fit's parameters on the predicted events, by (slice, parameter). The line makes up for a part."""
        by_change = np.array([self._events_added_by(change) for change in self.model.changes])
        added = np.einsum("cs,csp->sp", by_change, self.model.loadings)
        return np.asarray(added - self.followed(added))

    def held(self, factors: Array) -> Array:
        """The `held_transfer` of a background whose control follows the line, and does not fill the data.

        `factors` multiply the line in each slice. NaN leaves that slice to fill the data as usual.
        """
        return np.asarray(self.model.mean_transfer * self.transfer * factors)


def fit_trend(background: Background, searched: range) -> Trend:
    """To the slices below the `searched` ones. It takes one pass over the events."""
    return Trend(background, background.channel.total(partial(_count_slices, background)), searched.start)
