"""The quantities that can be a feature or the tail variable. NaN marks an undefined value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.deletion import is_direction
from conrad_coffea.events.objects import Collection, pick

__all__ = ["FEATURES", "Candidates", "Scales", "column_names"]


@dataclass(frozen=True)
class Scales:
    """The factors of a systematic shift, named as in the config."""

    jet_mass_scale: float = 1.0
    jet_energy_scale: float = 1.0
    met_scale: float = 1.0


@dataclass(frozen=True)
class Candidates:
    """Events after the deletion, from which features are computed."""

    jets: Collection
    kept: Array
    """Which jets survive the deletion."""
    leading: Array
    """By event, the index of the hardest of those, or -1."""
    met: Array
    scales: Scales

    def jet(self, quantity: str) -> Array:
        return pick(self.jets[quantity], self.leading)

    def mass(self, quantity: str) -> Array:
        mass = self.jet(quantity)
        return np.where(mass > 0, mass * self.scales.jet_mass_scale, np.nan)

    def tau_ratio(self, n: int) -> Array:
        numerator = self.jet(f"tau{n}")
        denominator = self.jet(f"tau{n - 1}")
        is_defined = (numerator >= 0) & (denominator > 0) & np.isfinite(denominator)
        return np.where(is_defined, numerator / denominator, np.nan)

    def eta(self) -> Array:
        eta = self.jet("eta")
        return np.where(is_direction(eta), eta, np.nan)


FEATURES: dict[str, Callable[[Candidates], Array]] = {
    "mass": lambda events: events.mass("mass"),
    "tau21": lambda events: events.tau_ratio(2),
    "tau32": lambda events: events.tau_ratio(3),
    "tau43": lambda events: events.tau_ratio(4),
    "softdrop_mass": lambda events: events.mass("softdrop_mass"),
    "jet_pt": lambda events: events.jet("pt") * events.scales.jet_energy_scale,
    "jet_eta": lambda events: events.eta(),
    "ht": lambda events: events.jets.total(events.jets["pt"] * events.kept) * events.scales.jet_energy_scale,
    "n_jets": lambda events: events.jets.total(events.kept),
    "met": lambda events: events.met,
}


def column_names(config: Config) -> list[str]:
    """MET, the tail variable and the features, each once. Refuses names that cannot be computed."""
    names = list(dict.fromkeys(["met", config.tail_variable, *config.features]))
    for name in names:
        if name not in FEATURES:
            role = "feature" if name in config.features else "tail variable"
            raise InputError(f'There is no {role} "{name}". {nearest(name, FEATURES)}')
    return names
