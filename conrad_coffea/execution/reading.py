"""From a fileset to samples: every file is checked, then read once, and its columns are kept in the cache."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from conrad_coffea import archive
from conrad_coffea.arrays import Table
from conrad_coffea.columnar.skimming import SkimProcessor
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config import Config
from conrad_coffea.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.datasets import Dataset, File, Fileset, Role
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.preflight import BadFile, FileInfo, probe
from conrad_coffea.execution.runner import Piece, Read, read_piece
from conrad_coffea.execution.samples import Chunk, Sample
from conrad_coffea.execution.work import Work
from conrad_coffea.result import Input, Skipped

__all__ = ["Events", "Reader"]

log = logging.getLogger(__name__)

PER_FEMTOBARN = 1000.0
"""Cross sections are in pb, and luminosities in 1/fb."""


@dataclass(frozen=True)
class Events:
    source: str
    samples: tuple[Sample, ...]
    cutflow: dict[str, dict[str, int | None]]
    inputs: list[Input]
    skipped: list[Skipped]

    def with_role(self, role: Role) -> list[Sample]:
        return [sample for sample in self.samples if sample.role == role]


@contextmanager
def _naming(*places: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(": ".join([*(place for place in places if place not in str(error)), str(error)])) from error


def _probe(shared: tuple[Config, bool], item: tuple[Dataset, File]) -> FileInfo | InputError:
    try:
        return probe(item[1], item[0], *shared)
    except InputError as error:
        return error


def _read(shared: tuple[SkimProcessor | UserProcessor, Config, str], piece: Piece) -> Read:
    with _naming(f"{shared[2]}: {piece.dataset.name}", file_name(piece.file.path)):
        return read_piece(shared[:2], piece)


def _stamps(metadata: dict[str, Any]) -> list[tuple[int, int]]:
    """The sizes and times of the local files that metadata values name."""
    stamps = []
    for value in metadata.values():
        with suppress(OSError, TypeError, ValueError):
            if Path(value).is_file():
                stamps.append((Path(value).stat().st_size, Path(value).stat().st_mtime_ns))
    return stamps


def _load(cache: Cache, key: str) -> dict[str, Table]:
    read = cache.get(key, Read)
    if read is None:
        raise InputError(f"{cache.folder} was changed while the command ran. Run it again.")
    return {"nominal": read.skimmed.columns, **read.skimmed.variations}


@dataclass(frozen=True)
class Reader:
    fileset: Fileset
    config: Config
    processor: UserProcessor | None
    execution: Execution
    work: Work
    blind: bool = False
    training: bool = True
    """Whether a suspicious `delete` stops the command, or only draws a warning."""

    def read(self) -> Events:
        built_in = None if self.processor else SkimProcessor(self.config)
        skipped: list[Skipped] = []
        files = list(self._check_files(skipped))
        pieces = [piece for dataset, file in files for piece in self._pieces(dataset, file)]
        keys = [self._key(piece) for piece in pieces]
        shared = (self.processor or built_in, self.config, self.fileset.source)
        reads = self.work.map_keyed(_read, shared, zip(keys, pieces, strict=True), "Reading events", len(pieces))
        samples = {dataset.name: Sample(dataset.name, dataset.role, ()) for dataset in self.fileset.datasets}
        cutflows: dict[str, Counter[str]] = {name: Counter() for name in samples}
        weights = dict.fromkeys(samples, 0.0)
        assert self.work.cache
        for read, piece, key in zip(reads, pieces, keys, strict=True):
            name, path = piece.dataset.name, piece.file.path
            if read.skimmed is None:
                reason = f"{file_name(path)} is damaged in entries {piece.start} to {piece.stop} ({read.damage})."
                if not self.execution.skip_bad_files:
                    remedy = "Copy it again, or leave that part out with --skip-bad-files."
                    raise InputError(f"{self.fileset.source}: {name}: {reason} {remedy}")
                skipped.append(Skipped(name, path, reason, (piece.start, piece.stop)))
                continue
            cutflows[name].update(read.skimmed.cutflow)
            weights[name] += read.skimmed.sum_weights
            chunk = Chunk(path, read.skimmed.cutflow["selected"], partial(_load, self.work.cache, key))
            variations = tuple(sorted({*samples[name].variations, *read.skimmed.variations}))
            samples[name] = replace(samples[name], chunks=(*samples[name].chunks, chunk), variations=variations)
        for entry in skipped:
            log.warning("Skipped in %s: %s", entry.dataset, entry.reason)
        datasets = self.fileset.datasets
        return Events(
            self.fileset.source,
            tuple(replace(samples[one.name], scale=self._scale(one, weights[one.name])) for one in datasets),
            {one.name: self._cutflow(one, cutflows[one.name]) for one in datasets},
            [Input(one.name, one.role, file.path, file.tree, file.entries, file.stamp) for one, file in files],
            skipped,
        )

    def _check_files(self, skipped: list[Skipped]) -> Iterator[tuple[Dataset, FileInfo]]:
        # Each task carries its dataset, and has no use for the list of all the other files.
        items = [(replace(dataset, files=()), file) for dataset in self.fileset.datasets for file in dataset.files]
        found = self.work.map(_probe, (self.config, self.processor is None), items, "Checking files", keep=False)
        for info, (dataset, file) in zip(found, items, strict=True):
            place = f"{self.fileset.source}: {dataset.name}"
            if isinstance(info, BadFile) and self.execution.skip_bad_files:
                skipped.append(Skipped(dataset.name, file.path, str(info)))
                continue
            if isinstance(info, InputError):
                raise InputError(f"{place}: {info}")
            if info.hint and self.training:
                raise InputError(f"{place}: {info.hint}")
            if info.hint:
                log.warning("%s: %s", place, info.hint)
            yield dataset, info
        for dataset in self.fileset.datasets:
            if reasons := [entry.reason for entry in skipped if entry.dataset == dataset.name][
                len(dataset.files) - 1 :
            ]:
                raise InputError(f"{self.fileset.source}: {dataset.name} has no good file. {reasons[0]}")

    def _pieces(self, dataset: Dataset, file: FileInfo) -> list[Piece]:
        count = -(-file.entries // self.execution.chunksize)
        edges = [file.entries * index // count for index in range(count + 1)] if count else []
        return [Piece(dataset, file, *ends, self.blind and dataset.role == "data") for ends in pairwise(edges)]

    def _key(self, piece: Piece) -> str:
        config = self.config
        selection = (config.objects, config.selection, config.systematics if piece.dataset.role == "signal" else None)
        how = self.processor.digest if self.processor else selection
        # A user's processor may read files that the metadata names, such as a luminosity mask.
        named = _stamps(piece.dataset.metadata) if self.processor else None
        return archive.digest("read", how, named, config.tail_variable, config.tail_cut, config.features, piece)

    def _scale(self, dataset: Dataset, weight_read: float) -> float:
        if dataset.cross_section is None:
            return 1.0
        if weight_read <= 0:
            raise InputError(
                f"{self.fileset.source}: {dataset.name} has a cross section, but the weights that were read sum to "
                f"{weight_read:g}. Add files, or remove the dataset."
            )
        return dataset.cross_section * PER_FEMTOBARN * (self.config.luminosity or 1.0) / weight_read

    def _cutflow(self, dataset: Dataset, counts: Counter[str]) -> dict[str, int | None]:
        hidden = self.blind and dataset.role == "data"
        cuts = {name: count for name, count in counts.items() if name not in ("selected", "tail")}
        return {"read": 0, **cuts, "selected": counts["selected"], "tail": None if hidden else counts["tail"]}
