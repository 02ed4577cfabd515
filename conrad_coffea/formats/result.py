"""What a search found: the content of result.json."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.method.excess.findings import (
    Box,
    Check,
    Component,
    Contributor,
    Excess,
    Goodness,
    Pull,
    Region,
    Spectrum,
)

__all__ = ["RESULT_FILE", "Figures", "Injection", "Record", "Step", "WorkingPoint"]

FORMAT = 2
RESULT_FILE = "result.json"


@dataclass(frozen=True)
class Injection:
    tail: int
    sideband: int


@dataclass(frozen=True)
class WorkingPoint:
    """The yields after a cut on the BDT score. docs/reference.md defines each figure."""

    fpr: float
    A: int
    B: int
    C: int
    D: int
    predicted: float | None
    predicted_error: float | None
    s_over_sqrt_b: float | None
    z_plain: float | None
    kappa: float | None
    kappa_error: float | None
    corrected: float | None
    corrected_error: float | None
    z_local: float | None
    note: str | None
    non_closure: float | None
    non_closure_error: float | None
    contamination: dict[str, float | None]
    true_background: int | None
    true_signal: int | None
    systematics: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Step:
    """The scan's evidence and significance. Earlier releases had a test of several such steps."""

    step: int
    learner: str
    evidence: float
    z: float


@dataclass(frozen=True, kw_only=True)
class Figures:
    """Of a whole search, or of one of its channels alone."""

    verdict: str = ""
    z_global: float | None = None
    p_global: float | None = None
    z_stat: float | None = None
    losses: dict[str, float] = field(default_factory=dict)
    """By group of nuisances: the local significance that it alone takes from the candidate behind `z_stat`."""
    excesses: list[Excess] = field(default_factory=list)
    leading: Excess | None = None
    """The leading candidate, also where it is too weak to be among the `excesses`."""
    survey: list[Box] = field(default_factory=list)
    goodness: Goodness | None = None
    spectrum: Spectrum | None = None
    """The data against the control in slices of M, of all channels together."""
    hidden: Region | None = None
    """Where the excess lies that has a `z_stat` of five or more, if `z_global` has not."""
    contributors: list[Contributor] = field(default_factory=list)
    strays: list[Contributor] = field(default_factory=list)
    """Data events far beyond all background, the furthest first."""
    stray_events: int = 0
    components: list[Component] = field(default_factory=list)
    nuisances: list[Pull] = field(default_factory=list)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    checks_passed: bool | None = None
    checks: list[Check] = field(default_factory=list)
    working_points: list[WorkingPoint] = field(default_factory=list)
    validation_points: list[WorkingPoint] = field(default_factory=list)
    """The same figures with the validation region in place of the tail."""
    validation_cut: float | None = None
    steps: list[Step] = field(default_factory=list)
    blind: bool = False
    injected: dict[str, Injection] = field(default_factory=dict)
    undefined: dict[str, float] = field(default_factory=dict)
    """By dataset, the share of its selected events that was dropped for an undefined value."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Record(Figures):
    """The fields are the file format. Users get the subclass in `output.result`, which also plots itself."""

    format: int = FORMAT
    command: str
    channels: dict[str, Figures] = field(default_factory=dict)
    cutflow: dict[str, dict[str, int | None]]
    means: dict[str, dict[str, float | None]]
    skipped: list[Skipped]
    seed: int | None = None
    config: Config
    processor: str | None
    processor_digest: str | None = None
    versions: dict[str, str]
    inputs: list[Input]
    datasets: dict[str, Reading] = field(default_factory=dict)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """From a run's folder, or from its result.json."""
        path = Path(path).expanduser()
        path = path / RESULT_FILE if path.is_dir() else path
        try:
            plain: Any = json.loads(path.read_bytes())
            if plain["format"] <= FORMAT:
                result: Self = archive.from_plain(cls, plain)
                return result
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Give the folder of a finished run.") from error
        except archive.DAMAGE as error:
            raise InputError(f"{path} is damaged, or is not a result. Copy it again, or repeat the run.") from error
        raise InputError(f"{path} has format {plain['format']}, newer than this version's. Upgrade conrad-coffea.")
