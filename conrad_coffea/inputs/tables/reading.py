"""From a fileset's tables to samples: each is checked, then read in chunks, and its columns are kept in the cache."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Input, Skipped
from conrad_coffea.inputs.datasets import Dataset, File, Fileset
from conrad_coffea.inputs.normalisation import require_yield
from conrad_coffea.inputs.overlap import without_shared
from conrad_coffea.inputs.reading import _public
from conrad_coffea.inputs.rootfile import BadFile
from conrad_coffea.inputs.samples import Chunk, Events
from conrad_coffea.inputs.tables import tasks
from conrad_coffea.inputs.tables.collecting import Collected
from conrad_coffea.inputs.tables.memory import InMemory, MemorySource, table_identity
from conrad_coffea.inputs.tables.options import Options, read_options
from conrad_coffea.inputs.tables.repeats import refuse_copies, refuse_shared_rows
from conrad_coffea.inputs.tables.rows import Recipe
from conrad_coffea.inputs.tables.source import Span
from conrad_coffea.inputs.tables.tasks import Checked, Outcome, Piece
from conrad_coffea.inputs.tables.variations import columns_of

__all__ = ["TableReader"]

log = logging.getLogger(__name__)


def _load(cache: Cache, key: str) -> dict[str, Table]:
    outcome = cache.get(key, Outcome)
    if outcome is None:
        raise InputError(f"{cache.folder} was changed while the command ran. Run it again.")
    return {"nominal": outcome.kept.skimmed.columns, **outcome.kept.skimmed.variations}


@dataclass(frozen=True)
class TableReader:
    fileset: Fileset
    config: Config
    execution: Execution
    work: Work
    blind: bool = False
    training: bool = True
    """Whether the events are searched, and not only skimmed."""

    def read(self) -> Events:
        skipped: list[Skipped] = []
        found = [Collected(dataset, self._options(dataset)) for dataset in self.fileset.datasets]
        self._check(found, skipped)
        self._scan(found, skipped)
        for one in found:
            self._require_alike(one, skipped)
        self._read(found, skipped)
        for entry in skipped:
            log.warning("Skipped in %s: %s", entry.dataset, entry.reason)
        self._refuse_repeats(found)
        return without_shared(self._events(found, skipped), self.config)

    def _events(self, found: list[Collected], skipped: list[Skipped]) -> Events:
        source, by_name = self.fileset.source, {one.dataset.name: one for one in found}
        users = Counter(table_identity(table.file) for one in found for table in one.tables)
        norms = {
            name: one.normalise(source, self.config, any(users[table_identity(t.file)] > 1 for t in one.tables))
            for name, one in by_name.items()
        }
        return Events(
            source,
            tuple(one.sample(norms[name].scale) for name, one in by_name.items()),
            {name: one.cutflow(self.blind) for name, one in by_name.items()},
            [
                Input(name, one.dataset.role, _public(t.file.path), t.file.tree or "", t.entries, t.hints.stamp)
                for name, one in by_name.items()
                for t in one.tables
            ],
            skipped,
            {name: one.reading(norms[name]) for name, one in by_name.items()},
            [note for name, one in by_name.items() for note in (*one.notes(self.config), *norms[name].notes)],
        )

    def _place(self, dataset: Dataset) -> str:
        return f"{self.fileset.source}: {dataset.name}"

    def _options(self, dataset: Dataset) -> Options:
        if self.training:
            require_yield(self.fileset.source, dataset, self.config)
        try:
            return read_options(dataset)
        except InputError as error:
            raise InputError(f"{self._place(dataset)}: {error}") from None

    def _leave_out(self, dataset: Dataset, file: File, error: InputError) -> Skipped:
        if not (isinstance(error, BadFile) and self.execution.skip_bad_files):
            raise InputError(f"{self._place(dataset)}: {error}")
        return Skipped(dataset.name, _public(file.path), str(error))

    def _check(self, found: list[Collected], skipped: list[Skipped]) -> None:
        listed = [(one, file) for one in found for file in one.dataset.files]
        items = [(replace(one.dataset, files=()), one.options, file) for one, file in listed]
        shared, stored = (self.config, self.execution.chunksize), [i for i in items if not isinstance(i[2], InMemory)]
        with closing(self.work.map(tasks.check, shared, stored, "Checking tables", keep=False)) as checks:
            for (one, file), item in zip(listed, items, strict=True):
                table = tasks.check(shared, item) if isinstance(file, InMemory) else next(checks)
                if isinstance(table, InputError):
                    skipped.append(self._leave_out(one.dataset, file, table))
                else:
                    one.tables.append(table)

    def _scan(self, found: list[Collected], skipped: list[Skipped]) -> None:
        """A text file is scanned once, however many datasets it serves."""
        items = list({(t.file, t.hints): None for one in found for t in one.tables if t.spans is None})
        done = self.work.map(tasks.scan, self.execution.chunksize, items, "Counting rows")
        scans = dict(zip(items, done, strict=True))
        for one in found:
            tables, one.tables = one.tables, []
            for table in tables:
                scan = scans[table.file, table.hints] if table.spans is None else tasks.Scan(table.spans)
                if scan.damage:
                    skipped.append(self._leave_out(one.dataset, table.file, BadFile(scan.damage)))
                else:
                    one.tables.append(replace(table, spans=scan.spans))

    def _require_alike(self, one: Collected, skipped: list[Skipped]) -> None:
        if not one.tables:
            reason = next(entry.reason for entry in skipped if entry.dataset == one.dataset.name)
            raise InputError(f"{self._place(one.dataset)} has no good file. {reason}")
        if len({table_identity(table.file) for table in one.tables}) < len(one.tables):
            raise InputError(f"{self._place(one.dataset)}: one table is listed twice, in two spellings. Keep one.")
        used = [(t.file, {t.plan.weight, *columns_of(t.plan.factors.values())} - {None}) for t in one.tables if t.spans]
        for name in sorted(map(str, set().union(*(names for _, names in used)))):
            for file in (file for file, names in used if name not in names):
                raise InputError(
                    f'{self._place(one.dataset)}: {file_name(file.path)} lacks the weight column "{name}", which other '
                    "files of the dataset have. Add the column, or make that file a dataset of its own."
                )

    def _pieces(self, listed: list[tuple[Collected, Checked, Span, str]]) -> Iterator[tuple[str, Piece]]:
        for one, table, span, key in listed:
            file, recipe = table.file, self._recipe(one.dataset, table)
            packed = tasks.pack(MemorySource(file), table.plan.names, span) if isinstance(file, InMemory) else None
            yield key, Piece(self._place(one.dataset), File(file.path, file.tree), table.hints, recipe, span, packed)

    def _recipe(self, dataset: Dataset, table: Checked) -> Recipe:
        simulated = dataset.role in ("signal", "background") or (
            dataset.role == "control" and (dataset.cross_section is not None or dataset.normalised)
        )
        return Recipe(table.plan, simulated, self.config.tail_cut, self.blind and dataset.role == "data")

    def _read(self, found: list[Collected], skipped: list[Skipped]) -> None:
        listed = []
        for one in found:
            for table in one.tables:
                stem = archive.digest(table.file.path, table.file.tree, table.hints, self._recipe(one.dataset, table))
                listed += [(one, table, span, archive.digest(stem, span)) for span in table.spans or ()]
        assert self.work.cache
        outcomes = self.work.map_keyed(tasks.read, None, self._pieces(listed), "Reading tables", len(listed))
        with closing(outcomes):
            for outcome, (one, table, span, key) in zip(outcomes, listed, strict=True):
                if outcome.kept is None:
                    skipped.append(self._skip(one.dataset, table.file.path, span, outcome))
                else:
                    rows, load = outcome.kept.skimmed.cutflow["selected"], partial(_load, self.work.cache, key)
                    one.add(table, outcome.kept, Chunk(_public(table.file.path), rows, load))
        for one in found:
            for entry in skipped if not one.chunks else ():
                if entry.entries and entry.dataset == one.dataset.name:
                    raise InputError(f"{self._place(one.dataset)} has no good chunk. {entry.reason} Copy it again.")

    def _skip(self, dataset: Dataset, path: str, span: Span, outcome: Outcome) -> Skipped:
        fault = "cannot be read" if "://" in path else "is damaged"
        reason = f"{file_name(path)} {fault} in entries {span.start} to {span.stop} ({outcome.damage})."
        if not self.execution.skip_bad_files:
            remedy = "Check the server and its copy of the file" if "://" in path else "Copy it again"
            raise InputError(
                f"{self._place(dataset)}: {reason} {remedy}, or leave that part out with --skip-bad-files."
            )
        return Skipped(dataset.name, _public(path), reason, (span.start, span.stop))

    def _refuse_repeats(self, found: list[Collected]) -> None:
        source, chunks = self.fileset.source, [(one, table, chunk) for one in found for table, chunk in one.chunks]
        refuse_shared_rows(source, [(one.dataset.name, table.file, chunk) for one, table, chunk in chunks])
        searched = [
            (one, table, chunk)
            for one, table, chunk in chunks
            if one.dataset.role in ("data", "control") and one.options.event_id != ()
        ]
        if self.training and not all(table.plan.identifiers or table.plan.stored_id for _, table, _ in searched):
            variables = (self.config.tail_variable, *self.config.features)
            refuse_copies(source, [(one.dataset.name, chunk) for one, _, chunk in searched], variables)
