"""From a fileset to samples: every file is checked, then read once, and its columns are kept in the cache."""

import hashlib
import logging
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from conrad_coffea.columnar.skimming import SkimProcessor
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.choices import Choices
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Input, Skipped
from conrad_coffea.inputs.agreement import agree
from conrad_coffea.inputs.collecting import Collected
from conrad_coffea.inputs.datasets import Dataset, File, Fileset
from conrad_coffea.inputs.download import seekable
from conrad_coffea.inputs.metadata import steering_key
from conrad_coffea.inputs.normalisation import PER_FEMTOBARN, normalise, require_yield
from conrad_coffea.inputs.overlap import without_shared
from conrad_coffea.inputs.preflight import BadFile, FileInfo, probe
from conrad_coffea.inputs.runner import Piece, Read, read_piece
from conrad_coffea.inputs.samples import Events
from conrad_coffea.inputs.stamps import imported_files, stamps

__all__ = ["PER_FEMTOBARN", "Events", "Reader"]

log = logging.getLogger(__name__)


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
        source, datasets = self.fileset.source, self.fileset.datasets
        for dataset in datasets if self.training else ():
            require_yield(source, dataset, self.config)
        skipped: list[Skipped] = []
        files = self._check_files(skipped)
        found = self._collect(files, skipped)
        for entry in skipped:
            if entry.entries and not found[entry.dataset].chunks:
                raise InputError(f"{source}: {entry.dataset} has no good chunk. {entry.reason} Copy it again.")
        for entry in skipped:
            log.warning("Skipped in %s: %s", entry.dataset, entry.reason)
        norms = {name: normalise(source, one.dataset, one.tallies.values(), self.config) for name, one in found.items()}
        notes = [remark for _, file in files for remark in file.remarks]
        for name, one in found.items():
            notes += [*norms[name].notes, *self._scaled_twice(one), *one.notes(self.config, self.processor is None)]
        events = Events(
            source,
            tuple(one.sample(norms[name].scale) for name, one in found.items()),
            {name: one.cutflow(self.blind) for name, one in found.items()},
            [Input(one.name, one.role, _public(file.path), file.tree, file.entries, file.stamp) for one, file in files],
            skipped,
            {name: one.reading(norms[name]) for name, one in found.items()},
            list(dict.fromkeys(notes)),
        )
        return without_shared(events, self.config)

    def _collect(self, files: list[tuple[Dataset, FileInfo]], skipped: list[Skipped]) -> dict[str, Collected]:
        found = {dataset.name: Collected(dataset) for dataset in self.fileset.datasets}
        for dataset, file in files:
            found[dataset.name].expect(file)
        choices = agree(file for _, file in files)
        pieces = [piece for dataset, file in files for piece in self._pieces(dataset, file, choices)]
        keys = [self._key(piece) for piece in pieces]
        shared = (self.processor or SkimProcessor(self.config), self.config, self.fileset.source)
        reads = self.work.map_keyed(_read, shared, zip(keys, pieces, strict=True), "Reading events", len(pieces))
        assert self.work.cache
        with closing(reads):
            for read, piece, key in zip(reads, pieces, keys, strict=True):
                if read.skimmed is None:
                    skipped.append(self._skip(piece, read))
                else:
                    load = partial(_load, self.work.cache, key)
                    found[piece.dataset.name].add(piece.file, _public(piece.file.path), read.skimmed, load)
        return found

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
            remedy = "Check the server and its copy of the file" if "://" in path else "Copy it again"
            raise InputError(
                f"{self.fileset.source}: {name}: {reason} {remedy}, or leave that part out with --skip-bad-files."
            )
        return Skipped(name, _public(path), reason, (piece.start, piece.stop))

    def _pieces(self, dataset: Dataset, file: FileInfo, choices: Choices) -> list[Piece]:
        count = -(-file.entries // self.execution.chunksize)
        edges = [file.entries * index // count for index in range(count + 1)] if count else []
        return [Piece(dataset, file, *ends, self.blind and dataset.role == "data", choices) for ends in pairwise(edges)]

    @cached_property
    def _methods(self) -> dict[str, str]:
        """For each dataset, a hash of all that its columns depend on, apart from the events."""
        config, methods = self.config, {}
        imported = stamps(imported_files(self.processor)) if self.processor else []
        for dataset in self.fileset.datasets:
            how: Any = (config.objects, config.selection, config.systematics if dataset.role != "data" else None)
            if self.processor:
                # It may read files that the metadata names, such as a luminosity mask.
                how = (self.processor.digest, imported, stamps(dataset.metadata.values()))
            columns = (config.tail_variable, config.tail_cut, config.features)
            methods[dataset.name] = archive.digest(how, columns, replace(dataset, files=()))
        return methods

    def _key(self, piece: Piece) -> str:
        where = (piece.file, piece.start, piece.stop)
        return archive.digest(self._methods[piece.dataset.name], *where, piece.blind, piece.choices)

    def _scaled_twice(self, found: Collected) -> Iterator[str]:
        """Many processors apply the cross section themselves."""
        dataset = found.dataset
        if not self.processor or dataset.cross_section is None or "normalised" in dataset.metadata:
            return
        keys = [key for key in dataset.metadata if steering_key(key) == "cross_section"]
        texts = (self.processor.source, *self.processor.siblings.values())
        reads_it = any(f"{quote}{key}{quote}" in text for key in keys for quote in "'\"" for text in texts)
        if found.weightings == {"rescaled"} or (reads_it and found.weightings & {"rescaled", "corrected"}):
            note = (
                f"The processor's weights for {dataset.name} look normalised already, and are scaled by its cross "
                'section again. If they are expected events, add "normalised": true to its metadata; if not, false.'
            )
            log.warning("%s", note)
            yield note
