"""Everything that a search has learned, and its file format."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.models.points import Points
from conrad_coffea.models.randomness import EventHash
from conrad_coffea.models.trees.classifier import Classifier
from conrad_coffea.significance.sequence import Sequence
from conrad_coffea.significance.spectrum import Spectrum

__all__ = ["MODEL_FILE", "TrainedSearch", "Variables", "load_trained"]

FORMAT = 1
MODEL_FILE = "models/model.npz"


@dataclass(frozen=True)
class Variables:
    """Which columns are M and x."""

    tail: str
    features: tuple[str, ...]
    event_hash: EventHash = field(metadata={"stored_as": "dice"})

    def points(self, table: Table) -> Points:
        x = np.stack([table[name] for name in self.features], axis=1).astype(np.float32)
        # In float64, comparisons with a cut are exact.
        m = table[self.tail].astype(np.float32).astype(np.float64)
        return Points(m, x, self.event_hash.keys(table), table.get("weight", np.ones(len(m))))


@dataclass(frozen=True)
class TrainedSearch:
    """The names of these fields, and of those inside them, are the file format."""

    variables: Variables
    flow: Flow
    classifier: Classifier
    spectrum: Spectrum
    sequence: Sequence
    format: int = FORMAT

    def latents(self, table: Table) -> Table:
        return _latent_columns(self.flow(self.variables.points(table)))

    def classify(self, table: Table) -> Table:
        """The latents, `score` and `fold`."""
        return self._classified(self.flow(self.variables.points(table)))

    def _classified(self, points: Points) -> Table:
        score, fold = self.classifier(points)
        return _latent_columns(points) | {"score": score, "fold": fold}

    def score(self, table: Table, control: bool) -> Table:
        """All columns that the models add. `level` is the bin in the sequential test, and `level_drawn` that bin with a
        drawn rank in place of the true one.
        """
        points, spectrum = self.flow(self.variables.points(table)), self.spectrum
        step = self.sequence.steps_of(points, control)
        excess, level = self.sequence(points, spectrum.ranks(points), step)
        drawn, rows = level.copy(), np.flatnonzero(points.m > spectrum.cut)
        drawn[rows] = self.sequence(points[rows], spectrum.drawn_ranks(points[rows]), step[rows])[1]
        return self._classified(points) | {"step": step, "excess": excess, "level": level, "level_drawn": drawn}


def _latent_columns(points: Points) -> Table:
    return {f"z_{axis}": np.ascontiguousarray(z) for axis, z in enumerate(points.x.T)}


def load_trained(path: str | Path) -> TrainedSearch:
    """From a run's folder, its `models` folder or the file itself."""
    path = Path(path).expanduser()
    if path.is_dir():
        path /= MODEL_FILE if (path / "models").is_dir() else Path(MODEL_FILE).name
    try:
        data = path.read_bytes()
        version = archive.loads(dict[str, Any], data)["format"]
        if version > FORMAT:
            raise InputError(
                f"{path} has model format {version}, newer than this version's {FORMAT}. Upgrade conrad-coffea."
            )
        model = archive.loads(TrainedSearch, data)
        # Arrays of the wrong shape only show when they are used.
        model.score(dict.fromkeys(model.variables.event_hash.columns, np.arange(1.0, 501.0)), control=False)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the folder of a finished run.") from error
    except InputError:
        raise
    except (*archive.DAMAGE, AssertionError) as error:
        raise InputError(f"{path} is damaged, or is not a saved model. Copy it again, or repeat the run.") from error
    return model
