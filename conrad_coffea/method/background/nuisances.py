"""What could happen to the background, and how likely it is (method.md, "The background model").

A *change* is something that is done to the background's events. It has an amplitude in each slice of M.
A *nuisance* is a cause of such changes. It has parameters with unit normal priors, which set the amplitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.moves import FeatureScale
from conrad_coffea.method.events import Channel, Role

__all__ = [
    "ALWAYS",
    "CONTROLS",
    "DRIFT",
    "FURTHEST",
    "GROUPS",
    "LEARNED",
    "MIGRATION",
    "SIMULATION",
    "SPECTRUM",
    "VARIATIONS",
    "Change",
    "FeatureChange",
    "Inflow",
    "Move",
    "Nuisance",
    "Rate",
    "Smear",
    "Tilt",
    "Variation",
    "acts_on",
    "list_nuisances",
]

ALWAYS = "calibration"
"""The group of what is the same at every M. `z_stat` has only these nuisances."""
GROUPS = DRIFT, SIMULATION, LEARNED, MIGRATION, CONTROLS, VARIATIONS, SPECTRUM = (
    "drift",
    "simulation",
    "learned",
    "migration",
    "controls",
    "variations",
    "spectrum",
)
FURTHEST = 2.0
"""What grows steadily with the distance from the sideband stops at twice the tail's mean distance."""
CALIBRATION = 0.03
"""The prior of a feature's scale, offset and resolution. The sideband usually measures them far better."""
SMEARING_A_DRIFT = 1 / 3
"""A drift of the resolution adds this times `background.drift` of a feature's variance: 2% smears by 8% of a spread."""


@dataclass(frozen=True)
class Move:
    """Shifts a feature of the control or of the simulation, or stretches it about its median."""

    role: Role
    axis: int
    kind: Literal["shift", "stretch"]


@dataclass(frozen=True)
class Smear:
    """Adds the amplitude to a feature's variance, in the control or in the simulation."""

    role: Role
    axis: int


@dataclass(frozen=True)
class Tilt:
    """Reweights the control by a straight line in a feature's quantile, from minus the amplitude to plus it."""

    axis: int


@dataclass(frozen=True)
class Inflow:
    """Moves a threshold outwards, which is an end at which a feature's values stop abruptly.

    The width of the cell there and the weights of its events both grow by the amplitude, so their density stays.
    """

    axis: int
    threshold: float


@dataclass(frozen=True)
class Rate:
    """Multiplies the weights of a simulated process by one plus the amplitude."""

    process: str


@dataclass(frozen=True)
class Variation:
    """Replaces the events by those that the user has varied."""

    name: str


FeatureChange = Inflow | Move | Smear | Tilt
Change = FeatureChange | Rate | Variation
"""The fitted moves, inflows and rates are applied to the events. The others only act on the counts in bins."""


def acts_on(change: Change, axis: int) -> bool:
    """Whether the change is fitted in this feature's histogram. An inflow adds events, and so shows in all of them."""
    return not isinstance(change, Move | Smear | Tilt) or change.axis == axis


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    name: str
    subject: str
    """The feature, process or variation that it is about."""
    group: str
    size: float | None
    """The relative change that one standard deviation stands for."""
    amplitudes: dict[Change, Array]
    """What one unit of each parameter does, by (slice, parameter)."""
    pull_direction: Array = field(default_factory=lambda: np.ones(1))
    """The unit vector of its parameters that is reported as its pull."""

    @property
    def parameter_count(self) -> int:
        return len(self.pull_direction)


@dataclass(frozen=True, kw_only=True)
class _Drift:
    """What all drifts have in common."""

    size: float
    shapes: Array
    """In M, by (slice, parameter)."""
    pull_direction: Array
    """The one that changes the tail's mean against the sideband's."""

    def nuisance(self, name: str, subject: str, group: str, amplitudes: dict[Change, Array]) -> Nuisance:
        return Nuisance(
            name=name,
            subject=subject,
            group=group,
            size=self.size,
            amplitudes=amplitudes,
            pull_direction=self.pull_direction,
        )


def _calibration(name: str, subject: str, amplitudes: dict[Change, Array]) -> Nuisance:
    return Nuisance(name=f"{name} calibration", subject=subject, group=ALWAYS, size=CALIBRATION, amplitudes=amplitudes)


def _drift_shapes(distances: Array, tail_minus_sideband: Array) -> Array:
    """By (slice, parameter): a steady trend, and an independent step between each two neighbouring slices.

    The trend and the steps share the variance of one by which the tail's mean differs from the sideband's.
    """
    count = len(distances)
    trend = distances.clip(max=FURTHEST)[:, None]
    steps = np.tril(np.ones((count, count - 1)), -1) * np.sqrt(np.diff(distances))
    halves = [shapes / np.linalg.norm(tail_minus_sideband @ shapes) / np.sqrt(2) for shapes in (trend, steps)]
    return np.hstack(halves)


def _measurement_nuisances(name: str, role: Role, axis: int, scale: FeatureScale, drift: _Drift) -> list[Nuisance]:
    """The scale, offset and resolution of one feature: each as a calibration, and as a drift."""
    shift = Move(role, axis, "shift")
    stretch = Move(role, axis, "stretch")
    smear = Smear(role, axis)
    medians = scale.medians[:, None]
    constant = np.full_like(medians, CALIBRATION)
    calibrations: dict[str, dict[Change, Array]] = {
        "scale": {shift: medians * constant, stretch: constant},
        "offset": {shift: scale.spread * constant},
        "resolution": {smear: constant**2 * (medians**2 + scale.spread**2)},
    }
    drifts: dict[str, dict[Change, Array]] = {
        "scale": {shift: medians * drift.size * drift.shapes, stretch: drift.size * drift.shapes},
        "offset": {shift: scale.spread * drift.size * drift.shapes},
        "resolution": {smear: SMEARING_A_DRIFT * scale.spread**2 * drift.size * drift.shapes},
    }
    group = DRIFT if role == "control" else SIMULATION
    return [
        *(_calibration(f"{name} {kind}", name, amplitudes) for kind, amplitudes in calibrations.items()),
        *(drift.nuisance(f"{name} {kind}", name, group, amplitudes) for kind, amplitudes in drifts.items()),
    ]


def _threshold_nuisances(feature: str, axis: int, scale: FeatureScale, drift: _Drift) -> list[Nuisance]:
    """A move takes a threshold along with the events, while a cut or a kinematic limit would stay where it is.

    So each threshold may move by itself, as far as a calibration or a drift could have taken it.
    """
    nuisances = []
    for threshold in scale.thresholds.tolist():
        name = f"{feature} threshold at {threshold:.3g}"
        inflow = Inflow(axis, threshold)
        # A scale and an offset of one each would move the threshold by this many widths of its cell.
        lever = np.hypot(threshold, scale.spread) / abs(scale.inner_edge(threshold) - threshold)
        constant = np.full((len(drift.shapes), 1), CALIBRATION * lever)
        nuisances.append(_calibration(name, feature, {inflow: constant}))
        nuisances.append(drift.nuisance(name, feature, DRIFT, {inflow: drift.size * lever * drift.shapes}))
    return nuisances


def list_nuisances(
    channel: Channel, scales: Sequence[FeatureScale], distances: Array, tail_minus_sideband: Array
) -> list[Nuisance]:
    """All that the fit to every event measures. The user's variations come last.

    `distances` are those of the slices from the sideband. A quantity by slice, summed with the weights
    `tail_minus_sideband`, gives its mean in the tail less that in the sideband.
    """
    settings = channel.settings
    constant = np.ones((len(distances), 1))
    shapes = _drift_shapes(distances, tail_minus_sideband)
    drift = _Drift(size=settings.drift, shapes=shapes, pull_direction=tail_minus_sideband @ shapes)
    slope = distances.clip(max=FURTHEST)[:, None]

    nuisances = []
    for axis, (feature, scale) in enumerate(zip(channel.features, scales, strict=True)):
        nuisances += _measurement_nuisances(feature, "control", axis, scale, drift)
        if channel.processes:
            nuisances += _measurement_nuisances(f"simulated {feature}", "background", axis, scale, drift)
        nuisances += _threshold_nuisances(feature, axis, scale, drift)
        tilt = float(np.hypot(settings.shape, settings.level))
        nuisances.append(
            Nuisance(
                name=f"{feature} tilt", subject=feature, group=DRIFT, size=tilt, amplitudes={Tilt(axis): tilt * slope}
            )
        )

    for process, uncertainty in channel.processes.items():
        for kind, size, by_slice in (("rate", uncertainty, constant), ("slope", settings.slope, slope)):
            amplitudes: dict[Change, Array] = {Rate(process): size * by_slice}
            nuisances.append(
                Nuisance(name=f"{process} {kind}", subject=process, group=SIMULATION, size=size, amplitudes=amplitudes)
            )

    for name in channel.variations:
        nuisances.append(
            Nuisance(name=name, subject=name, group=VARIATIONS, size=None, amplitudes={Variation(name): constant})
        )
    return [nuisance for nuisance in nuisances if nuisance.size != 0]
