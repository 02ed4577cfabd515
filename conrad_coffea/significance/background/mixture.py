"""The background as weighted events: the simulated processes, and the control for the rest of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.events import CONTROL, DATA, SIMULATED, Pooled
from conrad_coffea.significance.slicing import Slicing

__all__ = ["Mixture"]

LEAST_SHARE = 0.02
"""Of the data, that the control keeps however much is simulated."""


@dataclass(frozen=True)
class Mixture:
    """Sums of the pooled events, by (bin of M, source) unless stated."""

    slicing: Slicing
    sums: Array
    squares: Array
    mean_ratios: Array
    """Of the control's events, by (bin, process)."""
    rates: Array
    """The processes' yields over their simulated ones, less one, by (slice, process)."""

    @classmethod
    def of(cls, events: Pooled, slicing: Slicing, rates: Array, used: Array) -> "Mixture":
        """Only the `used` events count."""
        shape = (len(slicing.bin_edges) + 1, SIMULATED + events.ratios.shape[1])
        cells = slicing.bins(events.m) * shape[1] + events.source

        def total(values: Array) -> Array:
            return np.bincount(cells, values * used, shape[0] * shape[1]).reshape(shape)

        sizes = np.abs(events.weights)
        ratios = np.ones((shape[0], shape[1] - SIMULATED))
        for mean, ratio in zip(ratios.T, events.ratios.T, strict=True):
            np.divide(total(sizes * ratio)[:, CONTROL], size := total(sizes)[:, CONTROL], mean, where=size > 0)
        return cls(slicing, total(events.weights), total(events.weights**2), ratios, rates)

    @cached_property
    def factors(self) -> Array:
        """On each event's weight."""
        factors = np.ones_like(self.sums)
        factors[:, SIMULATED:] = 1 + self.rates[self.slicing.slice_of_bin]
        data, control = self.sums[:, DATA], self.sums[:, CONTROL]
        rest = np.maximum(data - np.sum((factors * self.sums)[:, SIMULATED:], axis=1), LEAST_SHARE * data)
        known = (data > 0) & (control > 0)
        factors[:, CONTROL] = np.where(
            known, rest / np.where(known, control, 1), rest[known].sum() / control[known].sum()
        )
        return factors

    @cached_property
    def _yields(self) -> Array:
        """By (bin, source from the control on). A sparse simulation is smoothed towards its overall share."""
        yields = np.maximum(self.factors * self.sums, 0)[:, CONTROL:]
        totals = yields.sum(axis=1, keepdims=True) + 1e-9
        effective = (np.maximum(self.sums, 0) ** 2 / np.maximum(self.squares, 1e-300))[:, CONTROL:]
        trust = effective / (effective + 3)
        return np.asarray(trust * yields + (1 - trust) * totals * yields.sum(axis=0) / totals.sum() + 1e-12)

    def shares(self, events: Pooled, bins: Array) -> Array:
        """Of the background at each event's place, by (event, source from the control on)."""
        densities = (self._yields / np.pad(self.mean_ratios, ((0, 0), (1, 0)), constant_values=1)).take(bins, axis=0)
        densities[:, 1:] *= events.ratios
        return np.asarray(densities / (densities @ np.ones(densities.shape[1]))[:, None])

    def derivatives(self, events: Pooled) -> tuple[Array, Array]:
        """The shares at each event, and d log(background) / d rate by (event, process).

        What a process gains, the control loses.
        """
        bins = self.slicing.bins(events.m)
        shares, yields = self.shares(events, bins), self._yields
        gains = shares[:, 1:] - shares[:, :1] * (yields[:, 1:] / yields[:, :1])[bins]
        return shares, gains / self.factors[bins, SIMULATED:]
