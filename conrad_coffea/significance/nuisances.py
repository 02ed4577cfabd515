"""The ways in which the background may differ from its model, each with its prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.design import Basis
from conrad_coffea.significance.drift import KINDS
from conrad_coffea.significance.fit import Nuisance
from conrad_coffea.significance.reference import Reference
from conrad_coffea.significance.slicing import TAIL

__all__ = ["DRIFT", "EXCESS", "FREE", "LEARNED", "SIMULATION", "VARIATIONS", "Priors"]

FREE, EXCESS = "free", "excess"
DRIFT, SIMULATION, LEARNED, VARIATIONS = "drift", "simulation", "learned", "variations"
SMOOTH_DIFFERENCE = {1: 0.1, 2: 0.03, 3: 0.007, 4: 0.003}
"""The prior of a polynomial's coefficient that is the same at every M, by its degree."""


@dataclass(frozen=True)
class Priors:
    settings: BackgroundSettings
    reference: Reference
    basis: Basis
    distance: Array
    """Of each slice from the sideband's mean M, with the tail's mean at one."""
    contrast: Array
    """The weights of the slices that give a mean over the tail, less the mean over the sideband."""

    @property
    def _zones(self) -> Array:
        return self.basis.mixture.slicing.zones

    def _direction(self, functions: int | slice, values: Array | float = 1.0) -> Array:
        direction = np.zeros(
            (len(self.distance), max(len(self.basis), functions + 1 if isinstance(functions, int) else 0))
        )
        direction[:, functions] = values
        return direction

    def _constant(self, size: float) -> Array:
        return np.full((1, len(self.distance)), size)

    def _changing(self, name: str, group: str, direction: Array, size: float, profiles: Array) -> Nuisance:
        """Scaled so that the change from sideband to tail has the prior `size`."""
        change = profiles @ self.contrast
        scale = float(np.linalg.norm(change))
        return Nuisance(name, group, direction, profiles * size / scale, change / scale, size)

    @property
    def _smooth_in_m(self) -> Array:
        return np.array([self.distance, 0.3 * self.distance**2, 0.3 * (self._zones == TAIL)])

    @property
    def _any_in_m(self) -> Array:
        """An offset, a slope, a curvature, a step at the cut, and a value of its own in each slice."""
        one, distance = np.ones_like(self.distance), self.distance
        return np.vstack([one, distance, 0.5 * distance**2, self._zones == TAIL, 0.3 * np.eye(len(one))])

    def free(self) -> list[Nuisance]:
        """The spectrum of M, and smooth differences that are the same at every M."""
        each, first = np.eye(len(self.distance)), self.basis.polynomials.start
        return [
            Nuisance("normalisation", FREE, self._direction(0), 3 * each),
            Nuisance("spectrum", FREE, self._direction(1), each),
            *(
                Nuisance(f"polynomial {at}", FREE, self._direction(at), self._constant(SMOOTH_DIFFERENCE[sum(term)]))
                for at, term in enumerate(self.basis.terms.tolist(), first)
            ),
        ]

    def drift(self) -> list[Nuisance]:
        settings, effects = self.settings, self.reference.drifts.effects[(self._zones == TAIL).astype(int)]
        found = [
            self._changing(
                f"{feature} {kind}",
                DRIFT,
                self._direction(self.basis.polynomials, effects[:, axis, place]),
                settings.drift * self.reference.drifts.limits[axis, place],
                self._any_in_m,
            )
            for axis, feature in enumerate(self.reference.features if settings.drift else ())
            for place, kind in enumerate(KINDS)
        ]
        profiles = settings.shape * np.array([self.distance, self._zones == TAIL]) / np.sqrt(2)
        terms = range(self.basis.polynomials.start, self.basis.polynomials.stop) if settings.shape else ()
        return found + [Nuisance(f"shape {at}", DRIFT, self._direction(at), profiles) for at in terms]

    def simulation(self) -> list[Nuisance]:
        found = []
        for at, process in enumerate(self.reference.processes, self.basis.rates.start):
            if size := process.uncertainty:
                name, profile = f"{process.name} rate", self._constant(size)
                found.append(Nuisance(name, SIMULATION, self._direction(at), profile, np.ones(1), size))
            if size := self.settings.slope:
                name = f"{process.name} slope"
                found.append(self._changing(name, SIMULATION, self._direction(at), size, self._smooth_in_m))
        for at, tilt in enumerate(self.basis.tilts if self.settings.drift else (), self.basis.polynomials.stop):
            name = self.reference.name_of(tilt)
            found.append(self._changing(name, SIMULATION, self._direction(at), self.settings.drift, self._any_in_m))
        return found

    def level(self, bump: int) -> Nuisance:
        """A bump's height, the same at every M."""
        return Nuisance(f"bump {bump}", FREE, self._direction(self.basis.rates.stop + bump), self._constant(2.0))

    def learned(self, beta: Array, derivatives: Sequence[int]) -> list[Nuisance]:
        """Each difference that the sideband shows may be larger or smaller in the tail. `beta` is its fit there."""
        polynomials, first = self.basis.polynomials, self.basis.rates.stop
        parts = {f"learned component {at}": self._direction(first + bump) for at, bump in enumerate(derivatives, 1)}
        parts["smooth difference in the sideband"] = self._direction(polynomials, beta[polynomials])
        size = self.settings.learned
        return [self._changing(name, LEARNED, part, size, self._smooth_in_m) for name, part in parts.items() if size]

    def excess(self, bump: int) -> Nuisance:
        """A signal in the shape of a bump, free in each slice."""
        profiles = 2 * np.eye(len(self.distance))
        return Nuisance(f"excess {bump}", EXCESS, self._direction(self.basis.rates.stop + bump), profiles)
