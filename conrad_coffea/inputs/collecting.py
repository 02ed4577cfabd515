"""What has been read of one dataset, chunk by chunk, and what there is to say about it."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from conrad_coffea.columnar.skimming import Skimmed
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config.settings import Config
from conrad_coffea.events.names import file_name, name_some
from conrad_coffea.execution.entries import Entry
from conrad_coffea.formats.provenance import Input, Reading
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import steering_key
from conrad_coffea.inputs.fileset.options import TableOptions
from conrad_coffea.inputs.plans import CheckedFile
from conrad_coffea.inputs.samples import Chunk, Sample
from conrad_coffea.inputs.storage.faults import public
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.summary import Summary
from conrad_coffea.inputs.tasks import Read
from conrad_coffea.method.flow.ties import stand_ins

__all__ = ["Collected", "StoredChunk", "load_skimmed"]

log = logging.getLogger(__name__)

ORIGIN = "origin_"


@dataclass(frozen=True, kw_only=True)
class StoredChunk:
    file: CheckedFile
    name: str
    rows: int
    sum_weights: float
    generator_sum: float
    key: str
    entry: Entry


def load_skimmed(entry: Entry) -> Skimmed:
    skimmed = entry.load(Read).skimmed
    assert skimmed
    return skimmed


def _load_columns(entry: Entry, origins: Sequence[str]) -> Columns:
    """With only those origin columns that the whole dataset has."""
    skimmed = load_skimmed(entry)
    nominal = {name: column for name, column in skimmed.columns.items() if not name.startswith(ORIGIN)}
    nominal |= {name: skimmed.columns.get(name, np.empty(0, np.int64)) for name in origins}
    return Columns.of(nominal, skimmed.variations)


@dataclass
class Collected:
    dataset: Dataset
    options: TableOptions | None
    """None for trees of events."""
    files: list[CheckedFile] = field(default_factory=list)
    """The good ones, with those that hold no event."""
    doubts: list[str] = field(default_factory=list)
    chunks: list[StoredChunk] = field(default_factory=list)
    read: Counter[File] = field(default_factory=Counter)
    """The entries that were read of each file."""
    counts: Counter[str] = field(default_factory=Counter)
    """The events after each cut."""
    variations: Counter[str] = field(default_factory=Counter)
    """How many chunks with rows have each."""
    origins: list[str] | None = None
    """Those that every chunk with rows has."""
    used: dict[str, dict[str, None]] = field(default_factory=dict)
    """By purpose, the collections or branches that served it, in order."""
    weightings: set[str] = field(default_factory=set)
    dropped: int = 0
    """Selected rows with an undefined value."""
    empty: Counter[str] = field(default_factory=Counter)
    """Those rows, by the column in which they have it."""
    near_misses: Counter[str] = field(default_factory=Counter)
    """By column, the rows whose text nearly matched a `where`."""
    summary: Summary | None = None

    def add(self, file: CheckedFile, read: Read, key: str, entry: Entry) -> None:
        """`read` is in its brief form, and `entry` holds the whole."""
        skimmed = read.skimmed
        assert skimmed
        assert read.summary
        rows = skimmed.cutflow["selected"]
        chunk = StoredChunk(
            file=file,
            name=file_name(file.file.path),
            rows=rows,
            sum_weights=skimmed.sum_weights,
            generator_sum=skimmed.generator_sum,
            key=key,
            entry=entry,
        )
        self.chunks.append(chunk)
        self.summary = self.summary + read.summary if self.summary else read.summary
        self.read[file.file] += skimmed.cutflow["read"]
        self.counts.update(skimmed.cutflow)
        self.variations.update(dict.fromkeys(skimmed.variations, int(rows > 0)))
        self.dropped += skimmed.dropped
        self.empty.update(skimmed.empty)
        self.near_misses.update(skimmed.near_misses)
        for purpose, names in skimmed.used.items():
            self.used.setdefault(purpose, {}).update(dict.fromkeys(names))
        if rows:
            self.weightings.add(skimmed.weighting)
            possible = skimmed.columns if self.origins is None else self.origins
            self.origins = [name for name in possible if name.startswith(ORIGIN) and name in skimmed.columns]

    def sample(self, scale: float) -> Sample:
        origins = tuple(self.origins or ())
        chunks = [
            Chunk(public(chunk.file.file.path), chunk.rows, partial(_load_columns, chunk.entry, origins), chunk.key)
            for chunk in self.chunks
        ]
        return Sample(
            name=self.dataset.name,
            role=self.dataset.role,
            chunks=tuple(chunks),
            scale=scale,
            variations=tuple(sorted(self.variations)),
            uncertainty=self.dataset.uncertainty,
            metadata=self.dataset.metadata,
        )

    @property
    def dropped_share(self) -> float:
        return self.dropped / (self.dropped + self.counts["selected"])

    def cutflow(self, blind: bool) -> dict[str, int | None]:
        cuts = {name: count for name, count in self.counts.items() if name not in ("selected", "tail")}
        tail = None if blind and self.dataset.role == "data" else self.counts["tail"]
        return {"read": 0, **cuts, "selected": self.counts["selected"], "tail": tail}

    def inputs(self) -> list[Input]:
        return [
            Input(
                dataset=self.dataset.name,
                role=self.dataset.role,
                file=public(checked.file.path),
                tree=checked.file.tree or "",
                entries=checked.entries,
                stamp=checked.hints.stamp,
            )
            for checked in self.files
        ]

    def reading(self, normalised_by: str, total: float | None, scale: float) -> Reading:
        collections = {purpose: ", ".join(names) for purpose, names in self.used.items() if purpose != "corrections"}
        return Reading(
            collections=collections,
            weights=self._describe_weights(),
            normalised_by=normalised_by,
            sum_weights=total,
            scale=scale,
        )

    def _describe_weights(self) -> str:
        if self.weightings == {"none"}:
            return "none"
        if self.weightings - {"built-in", "generator"}:
            return "the processor's"
        factors = [" or ".join(self._generator_weights()), *self.used.get("corrections", ())]
        return " × ".join(name for name in factors if name not in ("", "none")) or "none"

    def _generator_weights(self) -> list[str]:
        """The branches that the files have for it. A file without one counts as "none"."""
        branches = {file.plan.weight if self.dataset.weighted else None for file in self.files if file.entries}
        return sorted({branch or "none" for branch in branches})

    def notes(self, config: Config, processor: UserProcessor | None) -> Iterator[str]:
        yield from self._lost_rows()
        yield from self.doubts
        yield from self._stand_ins(config)
        for file in self.files:
            yield from file.plan.remarks
        for file in self.files:
            yield from (f"{self.dataset.name}: {span.remark}" for span in file.spans or () if span.remark)
        yield from self._uneven_files()
        if "none" in self.used.get("electron_veto", ()):
            yield (
                f"{self.dataset.name} has photons without the branch electronVeto, so electrons can pass as photons "
                "there."
            )
        if processor and not self.options:
            yield from self._scaled_twice(processor)
        elif self.dataset.role != "data" and self.chunks:
            yield from self._missing_weights(config)

    def _lost_rows(self) -> Iterator[str]:
        name = self.dataset.name
        if self.dropped and self.options:
            columns = ", ".join(f"{column}: {count:,}" for column, count in sorted(self.empty.items()))
            rows = "1 row was" if self.dropped == 1 else f"{self.dropped:,} rows were"
            yield f"{name}: {rows} dropped for an empty or non-finite cell ({columns})."
        for column, count in self.near_misses.items():
            rows = f"{count:,} rows" if count > 1 else f"{count} row"
            yield (
                f'{name}: where left out {rows} whose "{column}" differs from the wanted '
                "text only in case or in a trailing mark. If they belong to it, correct those cells."
            )
        without_events = [file_name(file.file.path) for file in self.files if file.lack]
        if without_events:
            yield (
                f"{name}: these files are whole, but have no tree of events or no columns, and count as having no "
                f"rows: {name_some(without_events)}. Check that their jobs selected no event."
            )

    def _uneven_files(self) -> Iterator[str]:
        """What only some of the dataset's files have."""
        name = self.dataset.name
        weights = self._generator_weights()
        if len(weights) > 1 and "none" in weights and self.weightings != {"none"}:
            yield f"Some files of {name} have no generator weights, and count with 1 beside those that do. Check them."
        filled_chunks = sum(chunk.rows > 0 for chunk in self.chunks)
        incomplete = sorted(variation for variation, count in self.variations.items() if count < filled_chunks)
        if incomplete:
            yield f"Only a part of {name} has the variations {', '.join(incomplete)}. The rest enters them unchanged."

    def _missing_weights(self, config: Config) -> Iterator[str]:
        """Those that the config names, and that the dataset lacks."""
        name = self.dataset.name
        lacking = "the weight columns of" if self.options else "usable weight branches for"
        for variation in config.systematics.weights:
            if f"{variation}_up" not in self.variations:
                yield f'{name} lacks {lacking} "{variation}", and so has no such variation.'
        if self.dataset.weighted and not self.options:
            for branch in config.selection.weights:
                if branch not in self.used.get("corrections", ()):
                    yield f'{name} has no branch "{branch}", and goes without that weight.'

    def _stand_ins(self, config: Config) -> Iterator[str]:
        """Values such as −999, judged from the largest chunk."""
        if self.dataset.role not in ("data", "control") or not self.chunks:
            return
        largest = max(self.chunks, key=lambda chunk: chunk.rows)
        columns = load_skimmed(largest.entry).columns
        for feature in config.features:
            for value in stand_ins(columns[feature]):
                share = np.mean(columns[feature] == value)
                yield (
                    f'{self.dataset.name}: "{feature}" is {value:g} in {share:.1%} of the '
                    'events, far from all its other values. If that stands for "undefined", these events are searched '
                    "as a group of their own. To leave them out, cut on it."
                )

    def _scaled_twice(self, processor: UserProcessor) -> Iterator[str]:
        """Many processors apply the cross section themselves."""
        dataset = self.dataset
        if dataset.cross_section is None or "normalised" in dataset.metadata:
            return
        keys = [key for key in dataset.metadata if steering_key(key) == "cross_section"]
        texts = (processor.source, *processor.siblings.values())
        reads_it = any(f"{quote}{key}{quote}" in text for key in keys for quote in "'\"" for text in texts)
        if self.weightings == {"rescaled"} or (reads_it and self.weightings & {"rescaled", "corrected"}):
            note = (
                f"The processor's weights for {dataset.name} look normalised already, and are scaled by its cross "
                'section again. If they are expected events, add "normalised": true to its metadata; if not, false.'
            )
            log.warning("%s", note)
            yield note
