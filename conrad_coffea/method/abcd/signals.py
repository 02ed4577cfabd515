"""A signal's yields in the four regions, and its uncertainties as log-normal nuisances."""

import math
from dataclasses import dataclass, field

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import identifier
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.likelihood.cards import RESERVED_NAMES
from conrad_coffea.method.likelihood.interpolation import positive_factors

__all__ = ["EXCESS", "RESERVED_PREFIX", "Signal", "SignalNuisance"]

SMALLEST_FACTOR = 0.01
"""A log-normal cannot reach zero, so a variation that empties a region is held at this factor."""
RESERVED_PREFIX = "abcd_"
"""Starts the name of each parameter that belongs to one run."""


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
        nuisances = [self._statistical_nuisance()]
        for name, sides in sorted(self._factors_by_side().items()):
            up = sides["up"] if "up" in sides else _mirrored(sides["down"])
            down = sides["down"] if "down" in sides else _mirrored(up)
            nuisances.append(SignalNuisance(name=name, down=down, up=up))
        return [_kept_positive(nuisance) for nuisance in nuisances if _changes_a_yield(nuisance)]

    def _statistical_nuisance(self) -> SignalNuisance:
        """The error of the yield in A from the size of the simulated sample. It leaves B, C and D alone."""
        error = math.sqrt(self.yields.squared_errors[0])
        relative_error = error / self.yields.A if self.yields.A > 0 else 0.0
        up = (1 + relative_error, 1.0, 1.0, 1.0)
        return SignalNuisance(name=f"{RESERVED_PREFIX}signal_statistics", down=_mirrored(up), up=up)

    def _factors_by_side(self) -> dict[str, dict[str, tuple[float, ...]]]:
        """Varied over nominal yields in A, B, C and D, by the nuisance's name and then by "up" or "down"."""
        factors: dict[str, dict[str, tuple[float, ...]]] = {}
        for variation, varied_yields in self.variations.items():
            side = "down" if variation.endswith("_down") else "up"
            name = identifier(variation.removesuffix(f"_{side}"))
            sides = factors.setdefault(name, {})
            is_reserved = name in RESERVED_NAMES or name.startswith(RESERVED_PREFIX)
            if is_reserved or side in sides:
                raise InputError(
                    f'{self.name}: the variation "{variation}" clashes with another parameter of the fit. Rename it.'
                )
            sides[side] = tuple(
                max(float(varied) / nominal, SMALLEST_FACTOR) if nominal else 1.0
                for varied, nominal in zip(varied_yields.values, self.rates, strict=True)
            )
        return factors


def _mirrored(factors: tuple[float, ...]) -> tuple[float, ...]:
    """The factors on the other side of a symmetric log-normal."""
    return tuple(1 / factor for factor in factors)


def _kept_positive(nuisance: SignalNuisance) -> SignalNuisance:
    """With the factors capped in each region where pyhf would interpolate them to a negative yield."""
    down, up = zip(*map(positive_factors, nuisance.down, nuisance.up), strict=True)
    return SignalNuisance(name=nuisance.name, down=down, up=up)


def _changes_a_yield(nuisance: SignalNuisance) -> bool:
    return any(factor != 1 for factor in (*nuisance.down, *nuisance.up))


EXCESS = Signal(name="excess", yields=Regions(A=1, B=0, C=0, D=0, variances=(0, 0, 0, 0)))
"""Exactly one event in A, so that μ is the number of events above the background."""
