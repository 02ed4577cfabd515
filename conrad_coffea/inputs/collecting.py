"""What has been read of one dataset, chunk by chunk, and what there is to say about it."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from conrad_coffea.columnar.origins import ORIGINS
from conrad_coffea.columnar.skimming import Skimmed
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Table
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.normalisation import Normalisation, Tally
from conrad_coffea.inputs.preflight import FileInfo
from conrad_coffea.inputs.samples import Chunk, Sample

__all__ = ["Collected"]


@dataclass
class Collected:
    dataset: Dataset
    tallies: dict[tuple[str, str], Tally] = field(default_factory=dict)
    """By file and tree, with the files that hold no event."""
    chunks: list[Chunk] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    variations: Counter[str] = field(default_factory=Counter)
    """How many chunks with rows have each."""
    origins: tuple[str, ...] | None = None
    """Those that every chunk with rows has."""
    used: dict[str, dict[str, None]] = field(default_factory=dict)
    weightings: set[str] = field(default_factory=set)

    def expect(self, file: FileInfo) -> None:
        self.tallies[file.path, file.tree] = Tally(file)

    def add(self, file: FileInfo, shown: str, skimmed: Skimmed, load: Callable[[], dict[str, Table]]) -> None:
        """`shown` is the file's name as a result may hold it."""
        rows = skimmed.cutflow["selected"]
        self.chunks.append(Chunk(shown, rows, partial(self._uniform, load)))
        self.counts.update(skimmed.cutflow)
        self.tallies[file.path, file.tree].add(skimmed)
        self.variations.update(dict.fromkeys(skimmed.variations, int(rows > 0)))
        for purpose, names in skimmed.used.items():
            self.used.setdefault(purpose, {}).update(dict.fromkeys(names))
        if rows:
            self.weightings.add(skimmed.weighting)
            possible = ORIGINS if self.origins is None else self.origins
            self.origins = tuple(name for name in possible if name in skimmed.columns)

    def _uniform(self, load: Callable[[], dict[str, Table]]) -> dict[str, Table]:
        """A chunk with the columns and variations of the whole dataset. What is not varied keeps its nominal rows."""
        tables = load()
        plain = {name: column for name, column in tables["nominal"].items() if name not in ORIGINS}
        origins = {name: tables["nominal"].get(name, np.empty(0, np.int64)) for name in self.origins or ()}
        return {"nominal": plain | origins} | {name: tables.get(name, plain) for name in sorted(self.variations)}

    def sample(self, scale: float) -> Sample:
        dataset, variations = self.dataset, tuple(sorted(self.variations))
        return Sample(
            dataset.name, dataset.role, tuple(self.chunks), scale, variations, uncertainty=dataset.uncertainty
        )

    def cutflow(self, blind: bool) -> dict[str, int | None]:
        hidden = blind and self.dataset.role == "data"
        cuts = {name: count for name, count in self.counts.items() if name not in ("selected", "tail")}
        return {"read": 0, **cuts, "selected": self.counts["selected"], "tail": None if hidden else self.counts["tail"]}

    def reading(self, normalisation: Normalisation) -> Reading:
        collections = {purpose: ", ".join(names) for purpose, names in self.used.items() if purpose != "corrections"}
        weights = [" or ".join(self._generator_weights()), *self.used.get("corrections", ())]
        if self.weightings - {"built-in", "generator"}:
            weights = ["none" if self.weightings == {"none"} else "the processor's"]
        return Reading(
            collections,
            " × ".join(name for name in weights if name not in ("", "none")) or "none",
            normalisation.source,
            normalisation.total,
            normalisation.scale,
        )

    def _generator_weights(self) -> list[str]:
        files = (tally.file for tally in self.tallies.values() if tally.file.entries)
        return sorted({(file.weight if self.dataset.weighted else None) or "none" for file in files})

    def notes(self, config: Config, builtin: bool) -> Iterator[str]:
        name = self.dataset.name
        if len(weights := self._generator_weights()) > 1 and "none" in weights and self.weightings != {"none"}:
            yield f"Some files of {name} have no generator weights, and count with 1 beside those that do. Check them."
        filled = sum(chunk.rows > 0 for chunk in self.chunks)
        if partly := sorted(variation for variation, count in self.variations.items() if count < filled):
            yield f"Only a part of {name} has the variations {', '.join(partly)}. The rest enters them unchanged."
        if "none" in self.used.get("electron_veto", ()):
            yield f"{name} has photons without the branch electronVeto, so electrons can pass as photons there."
        if builtin and self.dataset.role != "data" and self.chunks:
            for variation in config.systematics.weights:
                if f"{variation}_up" not in self.variations:
                    yield f'{name} lacks usable weight branches for "{variation}", and so has no such variation.'
            for branch in config.selection.weights if self.dataset.weighted else ():
                if branch not in self.used.get("corrections", ()):
                    yield f'{name} has no branch "{branch}", and goes without that weight.'
