"""Everything that a search has learned, and its file format."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.formats.migration import FORMAT, migrated
from conrad_coffea.method.abcd.correction import Correction
from conrad_coffea.method.events import Cuts
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.method.points import Points
from conrad_coffea.method.randomness import EventHash, is_held_out
from conrad_coffea.method.trees.classifier import Classifier
from conrad_coffea.method.trees.landmarks import Landmarks

__all__ = [
    "CHANNELS",
    "MODEL_FILE",
    "StoredBackground",
    "TrainedSearch",
    "Variables",
    "channel_folder",
    "load_trained",
    "save_trained",
]

MODEL_FILE = "models/model.npz"
CHANNELS = "channels"


@dataclass(frozen=True)
class Variables:
    """Which columns are M and x."""

    tail: str
    features: tuple[str, ...]
    event_hash: EventHash

    def points(self, table: Table) -> Points:
        x = np.stack([table[name] for name in self.features], axis=1).astype(np.float32)
        # In float64, comparisons with a cut are exact.
        m = table[self.tail].astype(np.float32).astype(np.float64)
        weights = table.get("weight", np.ones(len(m)))
        return Points(m, x, self.event_hash.keys(table), weights, self.event_hash.number_keys(table))


@dataclass(frozen=True, kw_only=True)
class StoredBackground:
    """What a stage needs to predict region A."""

    corrections: tuple[Correction, ...]
    """By working point, in rising order."""
    data_counts: Array
    """The data that the background was fitted to, by (bin of the FPR between those working points, zone)."""
    events: Table
    """A weighted sample of the fitted background above the validation cut, with its latents and scores."""

    @property
    def fprs(self) -> list[float]:
        return [correction.fpr for correction in self.corrections]


@dataclass(frozen=True)
class TrainedSearch:
    """The names of these fields, and of those inside them, are the file format."""

    variables: Variables
    flow: Flow
    classifier: Classifier
    cuts: Cuts
    flow_fraction: float
    """Of the control, that the flow may have trained on."""
    format: int = FORMAT
    landmarks: Landmarks | None = None
    background: StoredBackground | None = None

    def latents(self, table: Table) -> Table:
        return _latent_columns(self.flow(self.variables.points(table)))

    def classified(self, points: Points) -> Table:
        """The latents, `score` and `fold`."""
        latents = self.flow(points)
        score, fold = self.classifier(latents)
        return _latent_columns(latents) | {"score": score, "fold": fold}

    def held_out(self, control: Points) -> Array:
        return is_held_out(control.keys, self.flow_fraction)

    def score(self, table: Table, control: bool, moved_x: Array | None = None) -> Table:
        """Also `step`, which is −1 for the control events that the flow may have trained on, and else 0.

        Events whose features are `moved_x` in the fitted background keep the fold and the step of their stored values.
        """
        points = self.variables.points(table)
        points = points if moved_x is None else replace(points, x=np.ascontiguousarray(moved_x, np.float32))
        counted = self.held_out(points) if control else np.ones(len(points), bool)
        return self.classified(points) | {"step": counted.astype(np.int8) - 1}


def _latent_columns(points: Points) -> Table:
    return {f"z_{axis}": np.ascontiguousarray(z) for axis, z in enumerate(points.x.T)}


def channel_folder(channel: str) -> str:
    """Inside a run's."""
    return f"{CHANNELS}/{folder_name(channel)}" if channel else ""


def save_trained(folder: str | Path, saved: bytes) -> None:
    """Into a folder of its own, from which `load_trained` reads it."""
    folder = Path(folder).expanduser()
    if (folder / MODEL_FILE).parent.is_dir() or (folder / CHANNELS).is_dir():
        raise InputError(f"{folder} holds a run's models, which would be loaded in place of this one. Choose another.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / Path(MODEL_FILE).name).write_bytes(saved)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another folder.") from error


def _model_file(run: Path, channel: str) -> Path:
    path = run / channel_folder(channel)
    channels = sorted(file.parents[1].name for file in run.glob(f"{CHANNELS}/*/{MODEL_FILE}"))
    if (channels or channel) and not (path / MODEL_FILE).exists():
        cause = f'no model for the channel "{channel}"' if channel else "a model for each of its channels"
        remedy = f"Choose among {', '.join(channels)}." if channels else "It has no channels."
        raise InputError(f"{run} has {cause}. {remedy}")
    if (path / "models").is_dir():
        return path / MODEL_FILE
    return path / Path(MODEL_FILE).name if path.is_dir() else path


def load_trained(path: str | Path, channel: str = "") -> TrainedSearch:
    """From a run's folder, its `models` folder or the file itself."""
    path = _model_file(Path(path).expanduser(), channel)
    try:
        data = path.read_bytes()
        version = archive.loads(dict[str, Any], data)["format"]
        if version > FORMAT:
            raise InputError(
                f"{path} has model format {version}, newer than this version's {FORMAT}. Upgrade conrad-coffea."
            )
        model = archive.loads(TrainedSearch, data, migrated)
        # Arrays of the wrong shape only show when they are used.
        model.score(dict.fromkeys(model.variables.event_hash.columns, np.arange(1.0, 501.0)), control=False)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the folder of a finished run.") from error
    except InputError:
        raise
    except (*archive.DAMAGE, AssertionError) as error:
        raise InputError(f"{path} is damaged, or is not a saved model. Copy it again, or repeat the run.") from error
    return model
