"""The analysis as one validated object."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from conrad_coffea.config.events import Objects, Selection, Systematics
from conrad_coffea.config.section import Fraction, Section

__all__ = ["PRESETS", "BackgroundSettings", "ClassifierSettings", "Config", "FlowSettings", "Plots"]


class FlowSettings(Section):
    members: int = Field(default=2, ge=1, le=100)
    layers: int = Field(default=1, ge=1, le=32)
    knots: int = Field(default=10, ge=2, le=64)
    hidden: int = Field(default=64, ge=1, le=2048)
    affine: bool = True
    epochs: int = Field(default=10, ge=0, le=10_000)
    batch_size: int = Field(default=1024, ge=2)
    learning_rate: float = Field(default=1e-2, gt=0, le=1)
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    thin: bool = True
    fraction: float = Field(default=0.3, gt=0, le=0.9)
    min_events: int = Field(default=10_000, ge=0)
    max_events: int = Field(default=400_000, ge=1000)
    device: Literal["auto", "cpu", "cuda"] = "auto"

    @model_validator(mode="before")
    @classmethod
    def _keep_a_given_fraction(cls, given: Any) -> Any:
        return {"min_events": 0} | given if isinstance(given, dict) and "fraction" in given else given


class ClassifierSettings(Section):
    members: int = Field(default=3, ge=1, le=1000)
    rounds: int = Field(default=30, ge=1, le=10_000)
    leaves: int = Field(default=6, ge=2, le=64)
    min_leaf: int = Field(default=100, ge=1)
    learning_rate: float = Field(default=0.15, gt=0, le=1)
    l2: float = Field(default=20.0, ge=0)
    early_stopping: bool = False
    binning: Literal["even", "quantiles"] = "even"
    template: Literal["sideband", "normal", "control", "corrected"] = "sideband"
    oversample: float = Field(default=4.0, gt=0, le=100)
    split: Literal["folds", "halves"] = "folds"
    folds: int = Field(default=5, ge=2, le=50)


class SequenceSettings(Section):
    """Read so that stored configs open. The scan has no steps or learners, so it changes nothing."""

    steps: int = Field(default=12, ge=2, le=100)
    learners: tuple[Literal["lumps", "trees"], ...] = Field(default=("lumps", "trees"), min_length=1)


class BackgroundSettings(Section):
    """The uncertainties of the background model, as fractions. Zero switches one off."""

    drift: float = Field(default=0.02, ge=0, le=1)
    shape: float = Field(default=0.003, ge=0, le=1)
    rate: float = Field(default=0.5, ge=0, le=10)
    slope: float = Field(default=0.2, ge=0, le=10)
    learned: float = Field(default=0.4, ge=0, le=10)
    migration: float = Field(default=0.02, ge=0, le=1)
    level: float = Field(default=0.1, ge=0, le=10)
    spectrum: float | None = Field(default=None, ge=0, le=10)
    """Of the transfer factor in the tail, beyond the sideband's trend. Without it the spectrum of M is not tested."""


class Plots(Section):
    draw: bool = True
    style: Literal["plain", "CMS", "ATLAS", "LHCb", "ALICE"] = "plain"
    label: str | None = None
    energy: float | None = Field(default=None, gt=0)
    labels: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)


class Config(Section):
    """Every setting of a search. The defaults are the paper's selection and features."""

    format: Literal[1] = 1
    name: str | None = None
    objects: Objects = Objects()
    selection: Selection = Selection()
    tail_variable: str = "met"
    tail_cut: float = 1000.0
    validation_cut: float | None = None
    features: tuple[str, ...] = ("mass", "tau21", "tau32")
    working_points: tuple[Fraction, ...] = (0.1, 0.01, 0.001)
    luminosity: float | None = Field(default=None, gt=0)
    channel_by: tuple[str, ...] = ()
    channel_luminosity: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    max_events: int = Field(default=1_000_000, ge=2000)
    flow: FlowSettings = FlowSettings()
    classifier: ClassifierSettings = ClassifierSettings()
    sequence: SequenceSettings = SequenceSettings()
    background: BackgroundSettings = BackgroundSettings()
    systematics: Systematics = Systematics()
    plots: Plots = Plots()

    @field_validator("channel_luminosity", mode="before")
    @classmethod
    def _take_years_as_names(cls, given: Any) -> Any:
        return {str(name): value for name, value in given.items()} if isinstance(given, dict) else given

    def for_channel(self, channel: str) -> "Config":
        """As if that channel were searched alone. Without its name, the luminosity is that of all channels."""
        luminosity = self.channel_luminosity.get(channel) if channel else sum(self.channel_luminosity.values())
        name = f"{self.name}_{channel}" if self.name and channel else self.name
        changes: dict[str, Any] = {
            "luminosity": luminosity or self.luminosity,
            "name": name,
            "channel_by": (),
            "channel_luminosity": {},
        }
        return self.model_copy(update=changes) if self.channel_by else self


PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "flow": {
            "members": 5,
            "layers": 4,
            "knots": 8,
            "affine": False,
            "epochs": 50,
            "batch_size": 128,
            "learning_rate": 1e-4,
            "schedule": "constant",
            "thin": False,
            "fraction": 0.75,
            "max_events": 1_000_000,
        },
        "classifier": {
            "members": 50,
            "rounds": 200,
            "leaves": 61,
            "min_leaf": 20,
            "learning_rate": 0.1,
            "l2": 0.0,
            "early_stopping": True,
            "binning": "quantiles",
            "template": "normal",
            "oversample": 1.0,
            "split": "halves",
        },
    }
}
