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
from conrad_coffea.formats.provenance import Skipped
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

__all__ = ["Reader"]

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


@dataclass(frozen=True, kw_only=True)
class _PlannedChunk:
    collected: Collected
    file: CheckedFile
    key: str
    """Under which its columns are kept in the cache."""
    piece: tasks.Piece
    """What its task is sent."""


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
        datasets = [Collected(dataset, self._options(dataset)) for dataset in self.fileset.datasets]
        self._check_files(datasets)
        self._find_chunks(datasets)
        self._read_chunks(datasets)
        for skipped in self.skipped:
            log.warning("Skipped in %s: %s", skipped.dataset, skipped.reason)
        self._check_for_repeats(datasets)
        return without_shared(self._collect(datasets), self.config)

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

    def _doubt(self, collected: Collected, doubt: str) -> None:
        """A doubt stops a search, and is a note in a skim."""
        place = self._place(collected.dataset)
        if self.training:
            raise InputError(f"{place}: {doubt}")
        log.warning("%s: %s", place, doubt)
        collected.doubts.append(f"{collected.dataset.name}: {doubt}")

    def _check_files(self, datasets: list[Collected]) -> None:
        shared = (self.config, self.processor is None, self.execution.chunksize)
        owners = []
        items = []
        for collected in datasets:
            # Each task carries its dataset, and has no use for the list of all the other files.
            dataset = replace(collected.dataset, files=())
            for file in collected.dataset.files:
                owners.append((collected, file))
                items.append((dataset, collected.options, file))
                if _is_held_here(file):
                    self.held_here.add(file)

        for_workers = [(dataset, options, file) for dataset, options, file in items if file not in self.held_here]
        with closing(self.work.map(tasks.check, shared, for_workers, "Checking files", keep=False)) as from_workers:
            for (collected, file), item in zip(owners, items, strict=True):
                checked = tasks.check(shared, item) if file in self.held_here else next(from_workers)
                self._add_checked(collected, file, checked)

    def _add_checked(self, collected: Collected, file: File, checked: CheckedFile | InputError) -> None:
        if isinstance(checked, InputError):
            self._skip(collected.dataset, file, checked)
            return
        collected.files.append(checked)
        if file in self.held_here:
            # The check may have given it the name of its table.
            self.held_here.add(checked.file)
        if checked.plan.doubt and not collected.doubts:
            self._doubt(collected, checked.plan.doubt)

    def _find_chunks(self, datasets: list[Collected]) -> None:
        """A file that does not tell its length is passed through once, however many datasets it serves."""
        all_files = [file for collected in datasets for file in collected.files]
        uncounted = list(dict.fromkeys((file.file, file.hints) for file in all_files if file.spans is None))
        counted = self.work.map(tasks.find_chunks, self.execution.chunksize, uncounted, "Counting rows")
        chunkings = dict(zip(uncounted, counted, strict=True))
        for collected in datasets:
            good_files = []
            for file in collected.files:
                chunking = chunkings[file.file, file.hints] if file.spans is None else tasks.Chunking(spans=file.spans)
                if chunking.damage:
                    self._skip(collected.dataset, file.file, BadFile(chunking.damage))
                else:
                    good_files.append(replace(file, spans=chunking.spans))
            collected.files = good_files
            self._require_usable_files(collected)

    def _require_usable_files(self, collected: Collected) -> None:
        place = self._place(collected.dataset)
        if not collected.files:
            reason = next(skipped.reason for skipped in self.skipped if skipped.dataset == collected.dataset.name)
            raise InputError(f"{place} has no good file. {reason}")
        if all(file.lack for file in collected.files):
            raise InputError(f"{place}: {collected.files[0].lack}")
        _refuse_repeats(place, collected.files)
        if collected.options:
            require_alike(place, collected.files)

    def _selection_digest(self, dataset: Dataset) -> str:
        """A hash of all that a dataset's columns depend on, apart from its files and their plans."""
        config = self.config
        if dataset.name in self.tables:
            return ""
        selection: object
        if self.processor:
            # It may read files that the metadata names, such as a luminosity mask.
            code_stamps = stamps(imported_files(self.processor))
            selection = (self.processor.digest, code_stamps, stamps(dataset.metadata.values()))
        else:
            selection = (config.objects, config.selection, None if dataset.role == "data" else config.systematics)
        variables = (config.tail_variable, config.tail_cut, config.features)
        return archive.digest(selection, *variables, replace(dataset, files=()))

    def _plan_chunks(self, datasets: list[Collected]) -> Iterator[_PlannedChunk]:
        all_files = [file for collected in datasets for file in collected.files]
        choices = agree((file_name(file.file.path), file.plan.offers) for file in all_files)
        for collected in datasets:
            dataset = replace(collected.dataset, files=())
            selection_digest = self._selection_digest(collected.dataset)
            blind = self.blind and dataset.role == "data"
            for file in collected.files:
                # A task is sent neither a table in memory nor the list of all chunks.
                sent_file = replace(file, file=File(file.file.path, file.file.tree), spans=None)
                file_digest = archive.digest(selection_digest, sent_file, blind, choices)
                for span in file.spans or ():
                    piece = tasks.Piece(
                        dataset=dataset, checked=sent_file, span=span, blind=blind, choices=choices, rows=file.entries
                    )
                    key = archive.digest(file_digest, span)
                    yield _PlannedChunk(collected=collected, file=file, key=key, piece=piece)

    def _with_cells(self, chunk: _PlannedChunk) -> tasks.Piece:
        """The piece of a table that only this process can open takes its cells along."""
        file = chunk.file
        if file.file in self.held_here and isinstance(file.plan, TablePlan):
            return replace(chunk.piece, packed=pack(file.file, file.hints, file.plan.names, chunk.piece.span))
        return chunk.piece

    def _read_chunks(self, datasets: list[Collected]) -> None:
        assert self.work.cache
        chunks = list(self._plan_chunks(datasets))
        are_all_tables = all(collected.options for collected in datasets)
        processor = None if are_all_tables else self.processor or SkimProcessor(self.config)
        shared = (processor, self.config, self.fileset.source)
        # Cells are packed only when there is room for their task.
        keyed_pieces = ((chunk.key, self._with_cells(chunk)) for chunk in chunks)
        with closing(self.work.map_keyed(tasks.read, shared, keyed_pieces, "Reading events", len(chunks))) as reads:
            for read, chunk in zip(reads, chunks, strict=True):
                if read.skimmed is None:
                    self._skip_chunk(chunk.collected.dataset, chunk.file.file.path, chunk.piece.span, str(read.damage))
                else:
                    chunk.collected.add(chunk.file, read, chunk.key, self.work.cache.entry(chunk.key))

        unread = {collected.dataset.name for collected in datasets if not collected.chunks}
        for skipped in self.skipped:
            if skipped.entries and skipped.dataset in unread:
                raise InputError(
                    f"{self.fileset.source}: {skipped.dataset} has no good chunk. {skipped.reason} Copy it again."
                )

    def _skip_chunk(self, dataset: Dataset, path: str, span: Span, damage: str) -> None:
        fault = "cannot be read" if "://" in path else "is damaged"
        reason = f"{file_name(path)} {fault} in entries {span.start} to {span.stop} ({damage})."
        if not self.execution.skip_bad_files:
            remedy = "Check the server and its copy of the file" if "://" in path else "Copy it again"
            raise InputError(
                f"{self._place(dataset)}: {reason} {remedy}, or leave that part out with --skip-bad-files."
            )
        self.skipped.append(Skipped(dataset.name, public(path), reason, (span.start, span.stop)))

    def _check_for_repeats(self, datasets: list[Collected]) -> None:
        variables = (self.config.tail_variable, *self.config.features)
        refuse_shared_rows(self.fileset.source, datasets, self.work)
        if self.training:
            refuse_copies(self.fileset.source, datasets, variables, self.work)
        for collected in datasets:
            if doubt := repeated_events(collected, variables, self.work):
                self._doubt(collected, doubt)

    def _collect(self, datasets: list[Collected]) -> Events:
        readers_by_table = Counter(table_identity(file.file) for collected in datasets for file in collected.files)
        samples = []
        readings = {}
        notes = list(self.fileset.notes)
        for collected in datasets:
            shares_files = any(readers_by_table[table_identity(file.file)] > 1 for file in collected.files)
            normalisation = normalise(self.fileset.source, collected, self.config, shares_files)
            samples.append(collected.sample(normalisation.scale))
            readings[collected.dataset.name] = collected.reading(
                normalisation.source, normalisation.total, normalisation.scale
            )
            notes += collected.notes(self.config, self.processor)
            notes += normalisation.notes

        by_name = {collected.dataset.name: collected for collected in datasets}
        no_events = Summary.of_nothing(self.config)
        return Events(
            source=self.fileset.source,
            samples=tuple(samples),
            cutflow={name: collected.cutflow(self.blind) for name, collected in by_name.items()},
            inputs=[file for collected in datasets for file in collected.inputs()],
            skipped=self.skipped,
            datasets=readings,
            notes=list(dict.fromkeys(notes)),
            undefined={name: collected.dropped_share for name, collected in by_name.items() if collected.dropped},
            summaries={name: collected.summary or no_events for name, collected in by_name.items()},
            work=self.work,
        )
