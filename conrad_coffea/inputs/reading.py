"""From a fileset to samples: every file is checked, then read once, and its columns are kept in the cache."""

import ast
import hashlib
import importlib.util
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.columnar.origins import ORIGINS
from conrad_coffea.columnar.skimming import Skimmed, SkimProcessor
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Input, Reading, Skipped
from conrad_coffea.inputs.datasets import Dataset, File, Fileset, Role
from conrad_coffea.inputs.download import seekable
from conrad_coffea.inputs.normalisation import require_yield
from conrad_coffea.inputs.preflight import BadFile, FileInfo, probe
from conrad_coffea.inputs.runner import Piece, Read, read_piece
from conrad_coffea.inputs.samples import Chunk, Sample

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
    datasets: dict[str, Reading] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def with_role(self, role: Role) -> list[Sample]:
        return [sample for sample in self.samples if sample.role == role]


@dataclass
class _Found:
    """What has been read of one dataset."""

    chunks: list[Chunk] = field(default_factory=list)
    cutflow: Counter[str] = field(default_factory=Counter)
    weights: list[float] = field(default_factory=list)
    variations: set[str] = field(default_factory=set)
    origins: tuple[str, ...] | None = None
    """Those that every chunk with rows has."""

    def add(self, path: str, skimmed: Skimmed, load: Callable[[], dict[str, Table]]) -> None:
        self.chunks.append(Chunk(path, skimmed.cutflow["selected"], partial(self.uniform, load)))
        self.cutflow.update(skimmed.cutflow)
        self.weights.append(skimmed.sum_weights)
        self.variations.update(skimmed.variations)
        if skimmed.cutflow["selected"]:
            possible = ORIGINS if self.origins is None else self.origins
            self.origins = tuple(name for name in possible if name in skimmed.columns)

    def uniform(self, load: Callable[[], dict[str, Table]]) -> dict[str, Table]:
        """A chunk with the columns and variations of the whole dataset. What is not varied keeps its nominal rows."""
        tables = load()
        plain = {name: column for name, column in tables["nominal"].items() if name not in ORIGINS}
        origins = {name: tables["nominal"].get(name, np.empty(0, np.int64)) for name in self.origins or ()}
        return {"nominal": plain | origins} | {name: tables.get(name, plain) for name in sorted(self.variations)}


@contextmanager
def _naming(*places: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(": ".join([*(place for place in places if place not in str(error)), str(error)])) from error


def _public(path: str) -> str:
    """A URL without its password and its query, which may hold a token. Results get passed around."""
    return re.sub(r"//[^/]*@", "//", path.partition("?")[0], count=1) if "://" in path else path


def _probe(shared: tuple[Config, bool], item: tuple[Dataset, File]) -> FileInfo | InputError:
    dataset, file = item
    try:
        with seekable(file.path) as path:
            info = probe(replace(file, path=path), dataset, *shared)
            if path == file.path:
                return info
            log.warning("The server of %s ignores range requests: each chunk downloads it whole.", file_name(path))
            with Path(path).open("rb") as copy:
                return replace(info, path=file.path, stamp=hashlib.file_digest(copy, "sha256").hexdigest())
    except InputError as error:
        return error


def _read(shared: tuple[SkimProcessor | UserProcessor, Config, str], piece: Piece) -> Read:
    with _naming(f"{shared[2]}: {piece.dataset.name}", file_name(piece.file.path)), seekable(piece.file.path) as path:
        return read_piece(shared[:2], replace(piece, file=replace(piece.file, path=path)))


def _stamps(values: Iterable[Any]) -> list[tuple[int, int]]:
    """The sizes and times of those values that name local files."""
    stamps = []
    for value in values:
        if isinstance(value, dict | list | tuple):
            stamps += _stamps(value.values() if isinstance(value, dict) else value)
        with suppress(OSError, TypeError, ValueError):
            if Path(value).is_file():
                stamps.append((Path(value).stat().st_size, Path(value).stat().st_mtime_ns))
    return stamps


def _imported_files(source: str) -> Iterator[str | None]:
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    for name in names:
        with suppress(ImportError, ValueError):
            yield getattr(importlib.util.find_spec(name), "origin", None)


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
        for dataset in self.fileset.datasets if self.training else ():
            require_yield(self.fileset.source, dataset, self.config)
        skipped: list[Skipped] = []
        files = self._check_files(skipped)
        datasets = self.fileset.datasets
        pieces = [piece for dataset, file in files for piece in self._pieces(dataset, file)]
        keys = [self._key(piece) for piece in pieces]
        shared = (self.processor or SkimProcessor(self.config), self.config, self.fileset.source)
        reads = self.work.map_keyed(_read, shared, zip(keys, pieces, strict=True), "Reading events", len(pieces))
        found = {dataset.name: _Found() for dataset in datasets}
        assert self.work.cache
        with closing(reads):
            for read, piece, key in zip(reads, pieces, keys, strict=True):
                if read.skimmed is None:
                    skipped.append(self._skip(piece, read))
                else:
                    found[piece.dataset.name].add(piece.file.path, read.skimmed, partial(_load, self.work.cache, key))
        for entry in skipped:
            if entry.entries and not found[entry.dataset].chunks:
                raise InputError(
                    f"{self.fileset.source}: {entry.dataset} has no good chunk. {entry.reason} Copy it again."
                )
        for entry in skipped:
            log.warning("Skipped in %s: %s", entry.dataset, entry.reason)
        return Events(
            self.fileset.source,
            tuple(self._sample(one, found[one.name]) for one in datasets),
            {one.name: self._cutflow(one, found[one.name].cutflow) for one in datasets},
            [Input(one.name, one.role, _public(file.path), file.tree, file.entries, file.stamp) for one, file in files],
            skipped,
            notes=[note for one in datasets for note in self._unvaried(one, found[one.name])],
        )

    def _check_files(self, skipped: list[Skipped]) -> list[tuple[Dataset, FileInfo]]:
        # Each task carries its dataset, and has no use for the list of all the other files.
        items = [(replace(dataset, files=()), file) for dataset in self.fileset.datasets for file in dataset.files]
        infos = self.work.map(_probe, (self.config, self.processor is None), items, "Checking files", keep=False)
        good = []
        with closing(infos):
            for info, (dataset, file) in zip(infos, items, strict=True):
                place = f"{self.fileset.source}: {dataset.name}"
                if isinstance(info, BadFile) and self.execution.skip_bad_files:
                    skipped.append(Skipped(dataset.name, _public(file.path), str(info)))
                    continue
                if isinstance(info, InputError):
                    raise InputError(f"{place}: {info}")
                if info.hint and self.training:
                    raise InputError(f"{place}: {info.hint}")
                if info.hint:
                    log.warning("%s: %s", place, info.hint)
                good.append((dataset, info))
        readable = {dataset.name for dataset, _ in good}
        for entry in skipped:
            if entry.dataset not in readable:
                raise InputError(f"{self.fileset.source}: {entry.dataset} has no good file. {entry.reason}")
        return good

    def _skip(self, piece: Piece, read: Read) -> Skipped:
        name, path = piece.dataset.name, piece.file.path
        fault = "cannot be read" if "://" in path else "is damaged"
        reason = f"{file_name(path)} {fault} in entries {piece.start} to {piece.stop} ({read.damage})."
        if not self.execution.skip_bad_files:
            raise InputError(
                f"{self.fileset.source}: {name}: {reason} Copy it again, or leave that part out with --skip-bad-files."
            )
        return Skipped(name, _public(path), reason, (piece.start, piece.stop))

    def _pieces(self, dataset: Dataset, file: FileInfo) -> list[Piece]:
        count = -(-file.entries // self.execution.chunksize)
        edges = [file.entries * index // count for index in range(count + 1)] if count else []
        return [Piece(dataset, file, *ends, self.blind and dataset.role == "data") for ends in pairwise(edges)]

    @cached_property
    def _methods(self) -> dict[str, str]:
        """For each dataset, a hash of all that its columns depend on, apart from the events."""
        config, methods = self.config, {}
        imported = _stamps(_imported_files(self.processor.source)) if self.processor else []
        for dataset in self.fileset.datasets:
            how: Any = (config.objects, config.selection, config.systematics if dataset.role != "data" else None)
            if self.processor:
                # It may read files that the metadata names, such as a luminosity mask.
                how = (self.processor.digest, imported, _stamps(dataset.metadata.values()))
            columns = (config.tail_variable, config.tail_cut, config.features)
            methods[dataset.name] = archive.digest(how, columns, replace(dataset, files=()))
        return methods

    def _key(self, piece: Piece) -> str:
        return archive.digest(self._methods[piece.dataset.name], piece.file, piece.start, piece.stop, piece.blind)

    def _sample(self, dataset: Dataset, found: _Found) -> Sample:
        scale = self._scale(dataset, math.fsum(found.weights))
        chunks, variations = tuple(found.chunks), tuple(sorted(found.variations))
        return Sample(dataset.name, dataset.role, chunks, scale, variations, uncertainty=dataset.uncertainty)

    def _unvaried(self, dataset: Dataset, found: _Found) -> Iterator[str]:
        if dataset.role != "data" and found.chunks and not self.processor:
            for name in self.config.systematics.weights:
                if f"{name}_up" not in found.variations:
                    yield f'{dataset.name} lacks the weight branches of "{name}", and so has no such variation.'

    def _scale(self, dataset: Dataset, weight_read: float) -> float:
        if dataset.cross_section is None or dataset.normalised:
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
