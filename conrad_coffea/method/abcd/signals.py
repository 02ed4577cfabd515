"""A signal's yields in the four regions, and its uncertainties as log-normal nuisances."""

import math
from dataclasses import dataclass, field

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import identifier
from conrad_coffea.method.abcd.regions import Regions

__all__ = ["EXCESS", "RESERVED_NAMES", "RESERVED_PREFIX", "Signal", "SignalNuisance"]

# A log-normal cannot reach zero, so a variation that empties a region is held at this factor.
SMALLEST_FACTOR = 0.01
# The parameters of interest of pyhf and Combine; the parameters that belong to one run start with the prefix.
RESERVED_NAMES = ("mu", "r")
RESERVED_PREFIX = "abcd_"


@dataclass(frozen=True)
class SignalNuisance:
    """The factors on the signal in A, B, C and D, at −1σ and at +1σ."""

    name: str
    down: tuple[float, ...]
    up: tuple[float, ...]


@dataclass(frozen=True)
class Signal:
    """The expected yields at μ = 1, and the yields under each variation.

    Variations named NAME_up and NAME_down form one nuisance. One without a partner is mirrored: a factor f on one
    side is 1/f on the other. Scaled or weighted yields need variances, which may be zero.
    """

    name: str
    yields: Regions
    variations: dict[str, Regions] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.yields.variances is None and any(value % 1 for value in self.yields.values):
            raise ValueError(f"The yields of the signal {self.name} are not counts, so they need variances.")

    @property
    def rates(self) -> tuple[float, ...]:
        """The yields, with a region that negative weights took below zero counted as empty."""
        return tuple(max(float(value), 0.0) for value in self.yields.values)

    def nuisances(self) -> list[SignalNuisance]:
        """The statistical error of the yield in A, then each variation that changes a yield."""
        statistics = 1 + math.sqrt(self.yields.squared_errors[0]) / self.yields.A if self.yields.A > 0 else 1.0
        factors = (statistics, 1.0, 1.0, 1.0)
        nuisances = [SignalNuisance(f"{RESERVED_PREFIX}signal_statistics", _mirrored(factors), factors)]
        for name, sides in sorted(self._sides().items()):
            up = sides.get("up") or _mirrored(sides["down"])
            nuisances.append(SignalNuisance(name, sides.get("down") or _mirrored(up), up))
        return [nuisance for nuisance in nuisances if {*nuisance.down, *nuisance.up} != {1.0}]

    def _sides(self) -> dict[str, dict[str, tuple[float, ...]]]:
        sides: dict[str, dict[str, tuple[float, ...]]] = {}
        for variation, varied in self.variations.items():
            side = "down" if variation.endswith("_down") else "up"
            name = identifier(variation.removesuffix(f"_{side}"))
            if name in RESERVED_NAMES or name.startswith(RESERVED_PREFIX) or side in sides.setdefault(name, {}):
                raise InputError(
                    f'{self.name}: the variation "{variation}" clashes with another parameter of the fit. Rename it.'
                )
            sides[name][side] = tuple(
                max(float(value) / rate, SMALLEST_FACTOR) if rate else 1.0
                for value, rate in zip(varied.values, self.rates, strict=True)
            )
        return sides


def _mirrored(factors: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(1 / factor for factor in factors)


EXCESS = Signal("excess", Regions(1, 0, 0, 0, (0, 0, 0, 0)))
"""Exactly one event in A, so that μ is the number of events above the background."""
