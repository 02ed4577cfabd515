"""The analysis as one validated object."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

__all__ = ["PRESETS", "Config"]

Fraction = Annotated[float, Field(gt=0, lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Objects(Section):
    """Collection names. `None` takes the usual name of the file's format."""

    jets: str | None = None
    met: str | None = None
    photons: str | None = None
    muons: str | None = None


class Selection(Section):
    """Strict lower cuts in GeV, and how the control's photon or muons are deleted."""

    jet_pt: float = Field(500.0, ge=0)
    met: float = Field(700.0, ge=0)
    delta_r: float = Field(1.0, ge=0)
    photon_id: Literal["none", "loose", "medium", "tight"] = "medium"
    muon_id: Literal["none", "loose", "medium", "tight"] = "loose"
    dimuon_mass: tuple[float, float] = (60.0, 120.0)


class Flow(Section):
    members: int = Field(2, ge=1, le=100)
    layers: int = Field(1, ge=1, le=32)
    knots: int = Field(10, ge=2, le=64)
    hidden: int = Field(64, ge=1, le=2048)
    epochs: int = Field(12, ge=0, le=10_000)
    batch_size: int = Field(512, ge=2)
    learning_rate: float = Field(1e-2, gt=0, le=1)


class Classifier(Section):
    folds: int = Field(5, ge=2, le=50)
    template: Literal["sideband", "normal", "control", "corrected"] = "sideband"


class Systematics(Section):
    """Variations of the signal datasets: relative shifts, and (up, down) branches that multiply the weight."""

    jet_mass_scale: Fraction | None = None
    jet_energy_scale: Fraction | None = None
    met_scale: Fraction | None = None
    weights: dict[str, tuple[str, str]] = {}


class Plots(Section):
    style: Literal["plain", "CMS", "ATLAS", "LHCb", "ALICE"] = "plain"
    label: str | None = None
    energy: float | None = Field(None, gt=0)


class Config(Section):
    """Every setting of a search. The defaults are the paper's selection and features."""

    format: Literal[1] = 1
    objects: Objects = Objects()
    selection: Selection = Selection()
    tail_variable: str = "met"
    tail_cut: float = 1000.0
    validation_cut: float | None = None
    features: tuple[str, ...] = ("mass", "tau21", "tau32")
    working_points: tuple[Fraction, ...] = (0.1, 0.01, 0.001)
    luminosity: float | None = Field(None, gt=0)
    flow: Flow = Flow()
    classifier: Classifier = Classifier()
    systematics: Systematics = Systematics()
    plots: Plots = Plots()


PRESETS: dict[str, dict[str, Any]] = {"paper": {"flow": {"members": 5, "epochs": 50}}}
