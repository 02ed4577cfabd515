"""The settings that turn events into columns."""

from typing import Literal

from pydantic import Field

from conrad_coffea.config.section import Fraction, Section

__all__ = ["Objects", "Selection", "Systematics", "WholeWeights"]


class Objects(Section):
    """Collection names. `None` takes the usual name of the file's format."""

    jets: str | None = None
    met: str | None = None
    photons: str | None = None
    muons: str | None = None


class Selection(Section):
    """Strict lower cuts in GeV, and how the control's photon or muons are deleted."""

    jet_pt: float = Field(default=500.0, ge=0)
    met: float = Field(default=700.0, ge=0)
    delta_r: float = Field(default=1.0, ge=0)
    photon_id: Literal["none", "loose", "medium", "tight"] = "medium"
    muon_id: Literal["none", "loose", "medium", "tight"] = "loose"
    dimuon_mass: tuple[float, float] = (60.0, 120.0)
    weights: tuple[str, ...] = ()
    """Branches that multiply the generator weight of simulation, such as `puWeight`."""


class WholeWeights(Section):
    """The branches `up` and `down` replace the weight `nominal`. Without a `nominal`, they multiply the weight."""

    up: str
    down: str
    nominal: str | None = None


class Systematics(Section):
    """Variations of all datasets but the data: relative shifts, and (up, down) branches that multiply the weight."""

    jet_mass_scale: Fraction | None = None
    jet_energy_scale: Fraction | None = None
    met_scale: Fraction | None = None
    weights: dict[str, WholeWeights | tuple[str, str]] = Field(default_factory=dict)
