"""The ways in which the background may differ from its model, each with its prior (method.md, table 1)."""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.cosines import smoothness
from conrad_coffea.significance.background.design import Basis, Design
from conrad_coffea.significance.background.drift import KINDS
from conrad_coffea.significance.background.fit import Fit, Nuisance
from conrad_coffea.significance.events import CONTROL, SIMULATED
from conrad_coffea.significance.slicing import TAIL

__all__ = ["CONSTANT", "CONTROLS", "DRIFT", "LEARNED", "MIGRATION", "SIMULATION", "VARIATIONS", "Priors"]

CONSTANT = "constant"
"""The group of what does not change with M, and of the spectrum of M. `z_stat` keeps it."""
DRIFT, SIMULATION, LEARNED, VARIATIONS = "drift", "simulation", "learned", "variations"
MIGRATION, CONTROLS = "migration", "controls"
CALIBRATION = 0.03
"""The prior of a scale or an offset that is the same at every M."""
SMOOTH_SIZES, FIRST_SMOOTH_SIZE = 0.02 * 2.0 ** np.arange(8), 0.16
WIDENINGS = 1.5 ** np.arange(14)
FURTHEST = 2.0
"""In `distance`. Beyond it, nothing changes further."""


def _best_size(found: Fit, nuisances: list[Nuisance], sizes: Array, tolerance: float) -> float:
    """The smallest factor on these priors whose marginal likelihood is within `tolerance` in χ² of the best one's."""
    posterior = found.posterior
    own = np.array([any(one is other for other in nuisances) for one in posterior.nuisances])[posterior.owners]
    mean = (posterior.theta + posterior.root @ (posterior.slope @ posterior.root))[own]
    variances, axes = np.linalg.eigh(posterior.root[own] @ posterior.root[own].T)
    information, scores = np.maximum(1 / variances - 1, 0), mean @ axes / variances
    spread = 1 + sizes[:, None] ** 2 * information
    gains = np.sum(sizes[:, None] ** 2 * scores**2 / spread - np.log(spread), axis=1)
    return float(sizes[np.argmax(gains >= gains.max() - tolerance)])


@dataclass(frozen=True)
class Priors:
    settings: BackgroundSettings
    basis: Basis
    distance: Array
    """Of each slice from the sideband's mean M, with the tail's mean at one."""
    contrast: Array
    """The weights of the slices that give a mean over the tail, less the mean over the sideband."""
    smooth: tuple[float, ...] = ()
    """The size of each family of cosines that are the same at every M, once the sideband has shown it."""

    @classmethod
    def of(cls, settings: BackgroundSettings, design: Design) -> "Priors":
        """The geometry in M is the control's, so that it is the same for a blind search."""
        sizes = np.abs(design.events.weights) * (design.events.source == CONTROL)
        totals = np.bincount(design.slices, sizes, len(design.slicing)) + 1e-300
        means = np.bincount(design.slices, sizes * design.events.m, len(totals)) / totals
        in_tail = design.slicing.zones == TAIL
        tail, sideband = (totals * side / (totals * side).sum() for side in (in_tail, ~in_tail))
        distance = np.clip((means - sideband @ means) / ((tail - sideband) @ means), -1, FURTHEST)
        return cls(settings, design.basis, distance, tail - sideband)

    @property
    def _in_tail(self) -> Array:
        return np.asarray(self.basis.mixture.slicing.zones == TAIL)

    def _direction(self, functions: int | slice, values: Array | float = 1.0) -> Array:
        direction = np.zeros((len(self.distance), len(self.basis)))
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
        return np.array([self.distance, 0.3 * self.distance**2, 0.3 * self._in_tail])

    @property
    def _any_in_m(self) -> Array:
        """A slope, a curvature, a step at the cut, and a value of its own in each of up to eight ranges of M."""
        ranges = np.floor(np.interp(self.distance, [self.distance[0], FURTHEST], [0, 7]))
        return np.vstack(
            [self.distance, 0.5 * self.distance**2, self._in_tail, 0.3 * (np.unique(ranges)[:, None] == ranges)]
        )

    def _drifts(self) -> list[Nuisance]:
        """Each of size one at every M."""
        reference = self.basis.reference
        effects = reference.drifts.effects[self._in_tail.astype(int)]
        return [
            Nuisance(
                f"{feature} {kind}",
                CONSTANT,
                self._direction(self.basis.latents, effects[:, axis, place]),
                self._constant(1.0),
                moves=None if kind == "resolution" or span.whole else (CONTROL, axis, kind),
            )
            for axis, (feature, span) in enumerate(zip(reference.features, reference.drifts.ranges, strict=True))
            for place, kind in enumerate(KINDS)
        ]

    def _cosines(self) -> list[tuple[float, list[Nuisance]]]:
        """With its size, a family along each latent, one along each feature, and one in the planes of two latents."""
        latents, features = self.basis.reference.drifts.terms, self.basis.feature_terms
        terms, count = np.concatenate([latents, features]), features.shape[1]
        families = np.argmax(terms, axis=1) + count * (np.arange(len(terms)) >= len(latents))
        families[np.count_nonzero(terms, axis=1) > 1] = 2 * count
        sizes = self.smooth or (FIRST_SMOOTH_SIZE,) * (families.max() + 1)
        found = [(size, list[Nuisance]()) for size in sizes]
        for at, (family, share) in enumerate(zip(families, smoothness(terms), strict=True), self.basis.latents.start):
            found[family][1].append(
                Nuisance(f"cosine {at}", CONSTANT, self._direction(at), self._constant(sizes[family] * share))
            )
        return found

    def constant(self) -> list[Nuisance]:
        """The spectrum of M, and the calibrations and smooth differences that are the same at every M."""
        each = np.eye(len(self.distance))
        return [
            Nuisance("normalisation", CONSTANT, self._direction(0), 3 * each),
            Nuisance("spectrum", CONSTANT, self._direction(1), each),
            *(replace(one, profiles=CALIBRATION * one.profiles) for one in self._drifts()),
            *(one for _, family in self._cosines() for one in family),
        ]

    def drift(self) -> list[Nuisance]:
        settings, latents = self.settings, self.basis.latents
        found = [
            replace(self._changing(one.name, DRIFT, one.direction, settings.drift, self._any_in_m), moves=one.moves)
            for one in (self._drifts() if settings.drift else ())
        ]
        profiles = settings.shape * np.array([self.distance, 0.5 * self._in_tail])
        shares = smoothness(self.basis.reference.drifts.terms) ** 0.5
        terms = enumerate(shares, latents.start) if settings.shape else ()
        return found + [Nuisance(f"shape {at}", DRIFT, self._direction(at), share * profiles) for at, share in terms]

    def simulation(self) -> list[Nuisance]:
        found, reference = [], self.basis.reference
        for at, process in enumerate(reference.processes, self.basis.rates.start):
            if size := process.uncertainty:
                name, profile = f"{process.name} rate", self._constant(size)
                found.append(Nuisance(name, SIMULATION, self._direction(at), profile, np.ones(1), size))
            if size := self.settings.slope:
                name = f"{process.name} slope"
                found.append(self._changing(name, SIMULATION, self._direction(at), size, self._smooth_in_m))
        profiles = np.vstack([self._constant(1.0), self._any_in_m])
        for at, tilt in enumerate(reference.tilts if self.settings.drift else (), self.basis.features.stop):
            one = self._changing(
                reference.name_of(tilt), SIMULATION, self._direction(at), self.settings.drift, profiles
            )
            found.append(
                replace(one, moves=(SIMULATED + tilt.process, tilt.axis, "scale")) if tilt.kind == "scale" else one
            )
        return found

    def learned(self, sideband: Fit) -> list[Nuisance]:
        """The smooth difference that the sideband shows may be larger or smaller in the tail."""
        posterior, cosines = sideband.posterior, slice(self.basis.latents.start, self.basis.features.stop)
        own = np.array([one.name.startswith("cosine") for one in posterior.nuisances])[posterior.owners]
        direction = self._direction(cosines, posterior.jacobian[0, cosines] @ (posterior.theta * own))
        name, size = "smooth difference in the sideband", self.settings.learned
        return [self._changing(name, LEARNED, direction, size, self._smooth_in_m)] if size else []

    def with_smooth_sizes_of(self, sideband: Fit) -> "Priors":
        """The constant differences get the size that the sideband shows. It must have been fitted with these priors."""
        known = {one.name: one for one in sideband.posterior.nuisances if one.group == CONSTANT}
        sizes = (
            size * _best_size(sideband, [known[one.name] for one in family], SMOOTH_SIZES / size, 0.0)
            for size, family in self._cosines()
        )
        return replace(self, smooth=tuple(sizes))

    def widened_by(self, sideband: Fit) -> "Priors":
        """`shape` grows as far as the changes within the sideband demand at 2σ."""
        shapes = [one for one in sideband.posterior.nuisances if one.group == DRIFT and one.summary is None]
        factor = _best_size(sideband, shapes, WIDENINGS, 4.0) if shapes else 1.0
        return replace(self, settings=self.settings.model_copy(update={"shape": factor * self.settings.shape}))
