"""A binned Poisson model, for many candidates at once (method.md, eq. 3).

    data_b    ~ Poisson( γ_b · exp(offset_b + Σ_j slope_bj θ_j)  +  Σ factor · rate_b · exp(Σ_j slope_bj θ_j) )
    control_b ~ Poisson( γ_b · exposure_b + pedestal_b )

γ_b is the background of bin b, which the control's count measures. The added processes are the signal, whose factor
is its strength μ, and backgrounds that the control lacks. Every term is one of HistFactory's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["STRENGTH", "BinnedModel", "Kind", "Parameter", "Process"]

STRENGTH = -1
"""The place of μ among the parameters."""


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
    """Whether it means the same in other searches, as the user's variations do."""


@dataclass(frozen=True, kw_only=True)
class Process:
    """Events that are added to the background."""

    name: str
    factors: Array
    """By bin, the index of the parameter that multiplies the rate."""
    rates: Array
    """By (candidate, bin)."""
    slopes: Array
    """Of the rate's logarithm, by (candidate, bin, parameter)."""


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
    """Of the background's logarithm, by (candidate, bin, parameter)."""
    others: tuple[Process, ...]
    """The backgrounds that the control lacks."""
    signal: Process
    """For μ = 1, which is one event in the tail."""
    centres: Array
    """Of the priors, by (candidate, parameter)."""

    def __len__(self) -> int:
        return len(self.data)

    def with_parameters(self, added: Sequence[Parameter]) -> "BinnedModel":
        """With further parameters before μ, which act on nothing yet."""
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
