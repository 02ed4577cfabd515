"""What could happen to the background, and how likely it is (method.md, "The background model").

A *change* is something that is done to the background's events. It has an amplitude in each slice of M.
A *nuisance* is a cause of such changes. It has parameters with unit normal priors, which set the amplitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.moves import FeatureScale
from conrad_coffea.method.events import Channel, Role

__all__ = [
    "ALWAYS",
    "CONTROLS",
    "DRIFT",
    "GROUPS",
    "LEARNED",
    "MIGRATION",
    "SIMULATION",
    "VARIATIONS",
    "Change",
    "Move",
    "Nuisance",
    "Rate",
    "Variation",
    "list_nuisances",
]

ALWAYS = ""
"""The group of what is the same at every M. `z_stat` has only these nuisances."""
GROUPS = DRIFT, SIMULATION, LEARNED, MIGRATION, CONTROLS, VARIATIONS = (
    "drift",
    "simulation",
    "learned",
    "migration",
    "controls",
    "variations",
)
CALIBRATION = 0.03
"""The prior of a feature's scale, offset and resolution. The sideband usually measures them far better."""


@dataclass(frozen=True)
class Move:
    """Shifts a feature of the control or of the simulation, or stretches it about its median."""

    role: Role
    axis: int
    kind: Literal["shift", "stretch"]


@dataclass(frozen=True)
class Rate:
    """Multiplies the weights of a simulated process by one plus the amplitude."""

    process: str


@dataclass(frozen=True)
class Variation:
    """Replaces the events by those that the user has varied."""

    name: str


Change = Move | Rate | Variation


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    name: str
    group: str
    size: float | None
    """The relative change that one standard deviation stands for."""
    amplitudes: dict[Change, Array]
    """What one unit of each parameter does, by (slice, parameter)."""
    summary: Array
    """The unit vector of its parameters that is reported as its pull."""


def _random_walk(distances: Array, tail_minus_sideband: Array) -> Array:
    """By (slice, parameter): each parameter is an independent step between two neighbouring slices.

    The steps are scaled so that the tail's mean differs from the sideband's by one standard deviation.
    """
    count = len(distances)
    walk = np.tril(np.ones((count, count - 1)), -1) * np.sqrt(np.diff(distances))
    return np.asarray(walk / np.linalg.norm(tail_minus_sideband @ walk))


def _moves(role: Role, axis: int, scale: FeatureScale, by_slice: Array) -> dict[str, dict[Change, Array]]:
    """A feature's scale, offset and resolution as shifts and stretches. `by_slice` is by (slice, parameter)."""
    shift = Move(role, axis, "shift")
    stretch = Move(role, axis, "stretch")
    return {
        "scale": {shift: scale.medians[:, None] * by_slice, stretch: by_slice},
        "offset": {shift: scale.spread * by_slice},
        "resolution": {stretch: by_slice},
    }


def list_nuisances(
    channel: Channel, scales: Sequence[FeatureScale], distances: Array, tail_minus_sideband: Array
) -> list[Nuisance]:
    """All that the fit to every event measures. The user's variations come last.

    `distances` are those of the slices from the sideband. A quantity by slice, summed with the weights
    `tail_minus_sideband`, gives its mean in the tail less that in the sideband.
    """
    settings = channel.settings
    constant = np.ones((len(distances), 1))
    walk = _random_walk(distances, tail_minus_sideband)
    single = np.ones(1)

    nuisances = []
    moved_samples: list[tuple[Role, str, str]] = [("control", "", DRIFT)]
    if channel.processes:
        moved_samples.append(("background", "simulated ", SIMULATION))
    for role, prefix, group in moved_samples:
        for axis, (feature, scale) in enumerate(zip(channel.features, scales, strict=True)):
            for kind, amplitudes in _moves(role, axis, scale, CALIBRATION * constant).items():
                name = f"{prefix}{feature} {kind} calibration"
                nuisances.append(
                    Nuisance(name=name, group=ALWAYS, size=CALIBRATION, amplitudes=amplitudes, summary=single)
                )
            for kind, amplitudes in _moves(role, axis, scale, settings.drift * walk).items():
                name = f"{prefix}{feature} {kind}"
                summary = tail_minus_sideband @ walk
                nuisances.append(
                    Nuisance(name=name, group=group, size=settings.drift, amplitudes=amplitudes, summary=summary)
                )

    for process, uncertainty in channel.processes.items():
        for kind, size, by_slice in (("rate", uncertainty, constant), ("slope", settings.slope, distances[:, None])):
            amplitudes = {Rate(process): size * by_slice}
            nuisances.append(
                Nuisance(name=f"{process} {kind}", group=SIMULATION, size=size, amplitudes=amplitudes, summary=single)
            )

    for name in channel.variations:
        amplitudes = {Variation(name): constant}
        nuisances.append(Nuisance(name=name, group=VARIATIONS, size=None, amplitudes=amplitudes, summary=single))
    return [nuisance for nuisance in nuisances if nuisance.size != 0]
