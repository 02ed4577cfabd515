"""A binned Poisson model, for many candidates at once (method.md, eq. 3).

    data_b    ~ Poisson( γ_b · exp(offset_b + Σ_j slope_bj θ_j)  +  Σ factor · rate_b · exp(Σ_j slope_bj θ_j) )
    control_b ~ Poisson( γ_b · exposure_b + pedestal_b )

γ_b is the background of bin b, which the control's count measures. The added processes are the signal, whose factor
is its strength μ, and backgrounds that the control lacks. Every term is one of HistFactory's.

A channel's bins depend on its own parameters and on those that all channels share. So slopes are kept by *slot*: the
place of a parameter among those of one channel. A model then grows in proportion to its channels, and not faster.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["STRENGTH", "BinnedModel", "Kind", "Parameter", "Process"]

STRENGTH = -1
"""The place of μ among the parameters, and its slot."""
MOST_FITTED = 500
"""Candidates times channels."""


class Kind(Enum):
    """What a parameter is. The values are its prior's precision, its bounds and the value from which a fit starts."""

    NORMAL = 1.0, -np.inf, np.inf, 0.0
    """Acts through slopes, with a unit normal prior."""
    TRANSFER = 0.01, -np.inf, np.inf, 0.0
    """The logarithm of a free factor. Its very wide prior only holds it where there are no events."""
    HALF_NORMAL = 1.0, 0.0, np.inf, 0.0
    """A process's factor, with a unit normal prior."""
    FRACTION = 0.0, 0.0, 1.0, 1.0
    """A process's factor, free between 0 and 1."""
    STRENGTH = 0.0, 0.0, np.inf, 0.0

    def __init__(self, precision: float, lower: float, upper: float, start: float) -> None:
        self.precision = precision
        self.lower = lower
        self.upper = upper
        self.start = start


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: Kind = Kind.NORMAL
    shared: bool = False
    """Whether it means the same in all channels and in other searches, as the user's variations do."""


@dataclass(frozen=True, kw_only=True)
class Process:
    """Events that are added to the background."""

    name: str
    factors: Array
    """By bin, the slot of the parameter that multiplies the rate."""
    rates: Array
    """By (candidate, bin)."""
    slopes: Array
    """Of the rate's logarithm, by (candidate, bin, slot)."""


@dataclass(frozen=True, kw_only=True)
class BinnedModel:
    """Arrays are by (candidate, bin) unless stated. A bin without events has no effect."""

    bin_names: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    data: Array
    control: Array
    exposure: Array
    pedestal: Array
    offset: Array
    slopes: Array
    """Of the background's logarithm, by (candidate, bin, slot)."""
    others: tuple[Process, ...]
    """The backgrounds that the control lacks."""
    signal: Process
    """For μ = 1, which is one event in the tail."""
    centres: Array
    """Of the priors, by (candidate, parameter)."""
    channel_count: int = 1
    """Each has as many bins, and parameters of its own, as the others. Those follow each other in the same order."""

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def slots(self) -> Array:
        """By (channel, slot), the index of the parameter."""
        is_own = np.array([not parameter.shared for parameter in self.parameters])
        unshared = np.flatnonzero(is_own).reshape(self.channel_count, -1)
        shared = np.tile(np.flatnonzero(~is_own), (self.channel_count, 1))
        return np.sort(np.hstack([unshared, shared]), axis=1)

    @property
    def growth_parameters(self) -> Array:
        """The indices of those that change the shape of an added background."""
        acts = np.zeros(self.slopes.shape[2], bool)
        for process in self.others:
            acts |= process.slopes.any(axis=(0, 1))
        return np.unique(self.slots[:, acts])

    def batches(self) -> Iterator["BinnedModel"]:
        """Its candidates, so few at a time that a fit needs little memory."""
        size = -(-MOST_FITTED // self.channel_count)
        return (self[start : start + size] for start in range(0, len(self), size))

    def by_channel(self, by_bin: Array) -> Array:
        """An array by (candidate, bin, …) as one by (candidate, channel, bin, …)."""
        return by_bin.reshape(len(by_bin), self.channel_count, by_bin.shape[1] // self.channel_count, *by_bin.shape[2:])

    def as_one_channel(self) -> "BinnedModel":
        """The same model with a slot for every parameter."""
        by_bin = np.repeat(self.slots, len(self.bin_names) // self.channel_count, axis=0)

        def spread(slopes: Array) -> Array:
            by_parameter = np.zeros((*slopes.shape[:2], len(self.parameters)))
            np.put_along_axis(by_parameter, by_bin[None], slopes, axis=2)
            return by_parameter

        def widened(process: Process) -> Process:
            factors = by_bin[np.arange(len(by_bin)), process.factors]
            return replace(process, factors=factors, slopes=spread(process.slopes))

        others = tuple(map(widened, self.others))
        return replace(self, slopes=spread(self.slopes), others=others, signal=widened(self.signal), channel_count=1)

    def with_parameters(self, added: Sequence[Parameter]) -> "BinnedModel":
        """With further parameters before μ, which act on nothing yet. The model must have one channel."""
        places = [len(self.parameters) - 1] * len(added)

        def widened(process: Process) -> Process:
            return replace(process, slopes=np.insert(process.slopes, places, 0, axis=2))

        return replace(
            self,
            parameters=(*self.parameters[:STRENGTH], *added, self.parameters[STRENGTH]),
            slopes=np.insert(self.slopes, places, 0, axis=2),
            others=tuple(map(widened, self.others)),
            signal=replace(widened(self.signal), factors=self.signal.factors + len(added)),
            centres=np.insert(self.centres, places, 0, axis=1),
        )

    def __getitem__(self, rows: Any) -> "BinnedModel":
        """Some of its candidates."""

        def take(process: Process) -> Process:
            return replace(process, rates=process.rates[rows], slopes=process.slopes[rows])

        return replace(
            self,
            data=self.data[rows],
            control=self.control[rows],
            exposure=self.exposure[rows],
            pedestal=self.pedestal[rows],
            offset=self.offset[rows],
            slopes=self.slopes[rows],
            others=tuple(map(take, self.others)),
            signal=take(self.signal),
            centres=self.centres[rows],
        )
