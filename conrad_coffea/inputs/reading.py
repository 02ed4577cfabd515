"""From a fileset to samples. Every file is checked, then read once in chunks, and its columns are kept in the cache."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace

from conrad_coffea.columnar.skimming import SkimProcessor
from conrad_coffea.columnar.stamps import imported_files, stamps
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.choices import agree
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Input, Skipped
from conrad_coffea.inputs import tasks
from conrad_coffea.inputs.collecting import Collected
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset
from conrad_coffea.inputs.fileset.options import TableOptions, read_options
from conrad_coffea.inputs.normalisation import normalise, require_yield
from conrad_coffea.inputs.overlap import without_shared
from conrad_coffea.inputs.plans import CheckedFile
from conrad_coffea.inputs.readers.formats import pack
from conrad_coffea.inputs.readers.hdf5 import flush_if_written_here
from conrad_coffea.inputs.readers.source import Span
from conrad_coffea.inputs.repeats import refuse_copies, refuse_shared_rows, repeated_events
from conrad_coffea.inputs.samples import Events
from conrad_coffea.inputs.storage.faults import BadFile, public
from conrad_coffea.inputs.storage.files import File, InMemory, table_identity
from conrad_coffea.inputs.summary import Summary
from conrad_coffea.inputs.tables.plan import TablePlan, require_alike

__all__ = ["Events", "Reader"]

log = logging.getLogger(__name__)


def _is_held_here(file: File) -> bool:
    return isinstance(file, InMemory) or flush_if_written_here(file.path)


def _refuse_repeats(place: str, files: list[CheckedFile]) -> None:
    """Only now is it known which tree or table a bare file name stands for."""
    seen = set()
    for checked in files:
        table = table_identity(checked.file)
        if table in seen:
            raise InputError(
                f"{place}: one table is listed twice, in two spellings: {checked.file.tree or 'that'} in "
                f"{file_name(checked.file.path)}. Its events would count twice. Keep one entry."
            )
        seen.add(table)


@dataclass(frozen=True)
class Reader:
    fileset: Fileset
    tables: frozenset[str]
    """The names of the datasets that are tables. The others are trees of events."""
    config: Config
    processor: UserProcessor | None
    execution: Execution
    work: Work
    blind: bool = False
    training: bool = True
    """Whether the events are searched. A skim only notes what would stop a search."""
    skipped: list[Skipped] = field(default_factory=list, init=False)
    held_here: set[File] = field(default_factory=set, init=False)
    """The tables that no other process can open: those in memory, and HDF5 files that this one is writing."""

    def read(self) -> Events:
        found = [Collected(dataset, self._options(dataset)) for dataset in self.fileset.datasets]
        self._check(found)
        self._find_chunks(found)
        self._read_chunks(found)
        for entry in self.skipped:
            log.warning("Skipped in %s: %s", entry.dataset, entry.reason)
        refuse_shared_rows(self.fileset.source, found, self.work)
        variables = (self.config.tail_variable, *self.config.features)
        if self.training:
            refuse_copies(self.fileset.source, found, variables, self.work)
        for one in found:
            if doubt := repeated_events(one, variables, self.work):
                self._doubt(one, doubt)
        return without_shared(self._collect(found), self.config)

    def _place(self, dataset: Dataset) -> str:
        return f"{self.fileset.source}: {dataset.name}"

    def _options(self, dataset: Dataset) -> TableOptions | None:
        if self.training:
            require_yield(self.fileset.source, dataset, self.config)
        try:
            return read_options(dataset) if dataset.name in self.tables else None
        except InputError as error:
            raise InputError(f"{self._place(dataset)}: {error}") from None

    def _skip(self, dataset: Dataset, file: File, error: InputError) -> None:
        if not (isinstance(error, BadFile) and self.execution.skip_bad_files):
            raise InputError(f"{self._place(dataset)}: {error}")
        self.skipped.append(Skipped(dataset.name, public(file.path), str(error)))

    def _doubt(self, one: Collected, doubt: str) -> None:
        if self.training:
            raise InputError(f"{self._place(one.dataset)}: {doubt}")
        log.warning("%s: %s", self._place(one.dataset), doubt)
        one.doubts.append(f"{one.dataset.name}: {doubt}")

    def _check(self, found: list[Collected]) -> None:
        listed = [(one, file) for one in found for file in one.dataset.files]
        # Each task carries its dataset, and has no use for the list of all the other files.
        items = [(replace(one.dataset, files=()), one.options, file) for one, file in listed]
        shared = (self.config, self.processor is None, self.execution.chunksize)
        self.held_here.update(file for _, file in listed if _is_held_here(file))
        stored = [item for item in items if item[2] not in self.held_here]
        with closing(self.work.map(tasks.check, shared, stored, "Checking files", keep=False)) as checks:
            for (one, file), item in zip(listed, items, strict=True):
                checked = tasks.check(shared, item) if file in self.held_here else next(checks)
                if isinstance(checked, InputError):
                    self._skip(one.dataset, file, checked)
                    continue
                one.files.append(checked)
                if file in self.held_here:
                    self.held_here.add(checked.file)
                if checked.plan.doubt and not one.doubts:
                    self._doubt(one, checked.plan.doubt)

    def _find_chunks(self, found: list[Collected]) -> None:
        """A file that does not tell its length is passed through once, however many datasets it serves."""
        items = list({(file.file, file.hints): None for one in found for file in one.files if file.spans is None})
        done = self.work.map(tasks.find_chunks, self.execution.chunksize, items, "Counting rows")
        counted = dict(zip(items, done, strict=True))
        for one in found:
            files, one.files = one.files, []
            for file in files:
                chunking = counted[file.file, file.hints] if file.spans is None else tasks.Chunking(spans=file.spans)
                if chunking.damage:
                    self._skip(one.dataset, file.file, BadFile(chunking.damage))
                else:
                    one.files.append(replace(file, spans=chunking.spans))
            if not one.files:
                reason = next(entry.reason for entry in self.skipped if entry.dataset == one.dataset.name)
                raise InputError(f"{self._place(one.dataset)} has no good file. {reason}")
            if all(file.lack for file in one.files):
                raise InputError(f"{self._place(one.dataset)}: {one.files[0].lack}")
            _refuse_repeats(self._place(one.dataset), one.files)
            if one.options:
                require_alike(self._place(one.dataset), one.files)

    def _method(self, dataset: Dataset) -> str:
        """A hash of all that a dataset's columns depend on, apart from its files and their plans."""
        config = self.config
        if dataset.name in self.tables:
            return ""
        how: object = (config.objects, config.selection, config.systematics if dataset.role != "data" else None)
        if self.processor:
            # It may read files that the metadata names, such as a luminosity mask.
            how = (self.processor.digest, stamps(imported_files(self.processor)), stamps(dataset.metadata.values()))
        return archive.digest(how, config.tail_variable, config.tail_cut, config.features, replace(dataset, files=()))

    def _pieces(self, found: list[Collected]) -> Iterator[tuple[Collected, CheckedFile, str, tasks.Piece]]:
        """Each chunk, with the key under which its columns are kept."""
        choices = agree((file_name(file.file.path), file.plan.offers) for one in found for file in one.files)
        for one in found:
            dataset, method = replace(one.dataset, files=()), self._method(one.dataset)
            how = (self.blind and dataset.role == "data", choices)
            for file in one.files:
                light = replace(file, file=File(file.file.path, file.file.tree), spans=None)
                stem = archive.digest(method, light, *how)
                for span in file.spans or ():
                    yield one, file, archive.digest(stem, span), tasks.Piece(dataset, light, span, *how, file.entries)

    def _read_chunks(self, found: list[Collected]) -> None:
        def packed(file: CheckedFile, piece: tasks.Piece) -> tasks.Piece:
            if file.file in self.held_here and isinstance(file.plan, TablePlan):
                return replace(piece, packed=pack(file.file, file.hints, file.plan.names, piece.span))
            return piece

        assert self.work.cache
        listed = list(self._pieces(found))
        processor = None if all(one.options for one in found) else self.processor or SkimProcessor(self.config)
        shared, keyed = (processor, self.config, self.fileset.source), ((k, packed(f, p)) for _, f, k, p in listed)
        with closing(self.work.map_keyed(tasks.read, shared, keyed, "Reading events", len(listed))) as reads:
            for read, (one, file, key, piece) in zip(reads, listed, strict=True):
                if read.skimmed is None:
                    self._skip_chunk(one.dataset, file.file.path, piece.span, str(read.damage))
                else:
                    one.add(file, read, key, self.work.cache.entry(key))
        unread = {one.dataset.name for one in found if not one.parts}
        for entry in (entry for entry in self.skipped if entry.entries and entry.dataset in unread):
            raise InputError(f"{self.fileset.source}: {entry.dataset} has no good chunk. {entry.reason} Copy it again.")

    def _skip_chunk(self, dataset: Dataset, path: str, span: Span, damage: str) -> None:
        fault = "cannot be read" if "://" in path else "is damaged"
        reason = f"{file_name(path)} {fault} in entries {span.start} to {span.stop} ({damage})."
        if not self.execution.skip_bad_files:
            remedy = "Check the server and its copy of the file" if "://" in path else "Copy it again"
            raise InputError(
                f"{self._place(dataset)}: {reason} {remedy}, or leave that part out with --skip-bad-files."
            )
        self.skipped.append(Skipped(dataset.name, public(path), reason, (span.start, span.stop)))

    def _collect(self, found: list[Collected]) -> Events:
        events = Events(self.fileset.source, (), {}, [], self.skipped, work=self.work)
        events.notes.extend(self.fileset.notes)
        users = Counter(table_identity(file.file) for one in found for file in one.files)
        for one in found:
            name, role = one.dataset.name, one.dataset.role
            shares_files = any(users[table_identity(file.file)] > 1 for file in one.files)
            norm = normalise(events.source, one, self.config, shares_files)
            events = replace(events, samples=(*events.samples, one.sample(norm.scale)))
            events.cutflow[name] = one.cutflow(self.blind)
            events.summaries[name] = one.summary or Summary.of_nothing(self.config)
            if one.dropped:
                events.undefined[name] = one.dropped / (one.dropped + one.counts["selected"])
            events.datasets[name] = one.reading(norm.source, norm.total, norm.scale)
            events.notes.extend(dict.fromkeys([*one.notes(self.config, self.processor), *norm.notes]))
            for file in one.files:
                where = (public(file.file.path), file.file.tree or "")
                events.inputs.append(Input(name, role, *where, file.entries, file.hints.stamp))
        return replace(events, notes=list(dict.fromkeys(events.notes)))
