"""What workers do with a file: check it, find its chunks, and read one."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from coffea.processor.executor import WorkItem

from conrad_coffea.columnar.runner import ChunkProcessor, is_damage, run_chunk
from conrad_coffea.columnar.skimming import Skimmed, SkimProcessor
from conrad_coffea.columnar.userfile import UserProcessor, describe, schema_for
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.choices import Choices
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.work import Bulky
from conrad_coffea.inputs.columns import weights_alone
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.options import TableOptions
from conrad_coffea.inputs.numbering import with_event_numbers
from conrad_coffea.inputs.plans import CheckedFile, FilePlan
from conrad_coffea.inputs.readers.formats import open_source
from conrad_coffea.inputs.readers.memory import unpack
from conrad_coffea.inputs.readers.root import RootSource, uproot_options
from conrad_coffea.inputs.readers.source import Cells, Hints, NoEvents, Source, Span
from conrad_coffea.inputs.storage.download import seekable
from conrad_coffea.inputs.storage.faults import BadFile, refuse_limitation, refuse_outage, reporting_damage, summary
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.storage.streams import stamp_of
from conrad_coffea.inputs.summary import Summary
from conrad_coffea.inputs.tables.plan import TablePlan, plan_table
from conrad_coffea.inputs.tables.rows import keep_rows
from conrad_coffea.inputs.trees import TreePlan, plan_tree

__all__ = ["Chunking", "Piece", "Read", "check", "find_chunks", "read"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Piece:
    """One chunk to read."""

    dataset: Dataset
    checked: CheckedFile
    span: Span
    blind: bool
    choices: Choices
    rows: int
    """Of the whole file."""
    packed: bytes | None = None
    """The cells, where only another process can open the table."""


@dataclass(frozen=True)
class Attempt:
    """What a task made of a file, unless it met damage there."""

    damage: str | None = None

    @property
    def lasting(self) -> bool:
        """A failure may pass, so it is never stored."""
        return self.damage is None


@dataclass(frozen=True)
class Chunking(Attempt):
    spans: list[Span] | None = None


@dataclass(frozen=True)
class Read(Attempt, Bulky):
    """One chunk. A variation that leaves the events as they are has only the column `weight`."""

    skimmed: Skimmed | None = None
    summary: Summary | None = None

    @classmethod
    def of(cls, skimmed: Skimmed, config: Config) -> "Read":
        variations = {name: weights_alone(varied, skimmed.columns) for name, varied in skimmed.variations.items()}
        return cls(skimmed=replace(skimmed, variations=variations), summary=Summary.of(skimmed.columns, config))

    def brief(self) -> "Read":
        """With the names of its columns and variations, but no rows."""
        if self.skimmed is None:
            return self
        columns = {name: np.empty(0, column.dtype) for name, column in self.skimmed.columns.items()}
        variations: dict[str, Table] = {name: {} for name in self.skimmed.variations}
        return replace(self, skimmed=replace(self.skimmed, columns=columns, variations=variations, numbers=None))


def _plan_table(source: Source, dataset: Dataset, options: TableOptions, config: Config) -> TablePlan:
    """A job that selects no event often writes no columns either."""
    try:
        return plan_table(source, dataset, options, config)
    except InputError as error:
        if source.entries != 0 or isinstance(error, BadFile):
            raise
        no_events = NoEvents(str(error))
        no_events.generated = source.generated()
        raise no_events from error


def check(
    shared: tuple[Config, bool, int], item: tuple[Dataset, TableOptions | None, File]
) -> CheckedFile | InputError:
    """Without options the file is a tree of events. The error is a `BadFile` if a run may skip it."""
    config, builtin, chunksize = shared
    dataset, options, file = item
    hints = Hints((config.tail_variable, *config.features), options.decimal) if options else Hints()
    try:
        with open_source(file, hints) as source:
            plan: TablePlan | TreePlan
            if options:
                with reporting_damage(source.name):
                    plan = _plan_table(source, dataset, options, config)
                    stamp = source.stamp(plan.names)
            else:
                assert isinstance(source, RootSource)
                plan = plan_tree(source, dataset, config, builtin)
                stamp = source.header_stamp()
            if source.path != file.path:
                log.warning("The server of %s ignores range requests: each chunk downloads it whole.", source.name)
                stamp = stamp_of(source.path, by_content=True)
            spans = None if source.entries is None else source.spans(chunksize)
            return CheckedFile(replace(file, tree=source.tree or None), replace(hints, stamp=stamp), plan, spans)
    except NoEvents as error:
        return CheckedFile(file, hints, FilePlan(generated=error.generated), spans=[], lack=str(error))
    except InputError as error:
        return error


def find_chunks(chunksize: int, item: tuple[File, Hints]) -> Chunking:
    file, hints = item
    try:
        with reporting_damage(file_name(file.path)), open_source(file, hints) as source:
            return Chunking(spans=source.spans(chunksize))
    except BadFile as error:
        refuse_outage(file_name(file.path), error)
        return Chunking(damage=str(error))


def _cells(piece: Piece, names: list[str]) -> Cells:
    if piece.packed is not None:
        return unpack(piece.packed, piece.span)
    with open_source(piece.checked.file, replace(piece.checked.hints, rows=piece.rows)) as source:
        cells = source.cells(names, piece.span)
    if any(len(column) != piece.span.stop - piece.span.start for column in cells.columns.values()):
        raise OSError("rows are missing")
    return cells


def _process(processor: SkimProcessor | UserProcessor | None, config: Config, piece: Piece, plan: TreePlan) -> Skimmed:
    dataset = piece.dataset
    file = piece.checked.file
    span = piece.span
    chunk = ChunkProcessor(processor, config, piece.blind, piece.choices)
    schema = schema_for(processor, plan.format, plan.numbered)
    with seekable(file.path) as path:
        item = WorkItem(dataset.name, path, file.tree, span.start, span.stop, plan.uuid, dataset.metadata)
        return run_chunk(chunk, item, schema, plan.branches, plan.preloaded, uproot_options(path))


def read(shared: tuple[SkimProcessor | UserProcessor | None, Config, str], piece: Piece) -> Read:
    """Tells three faults apart: a damaged file, the user's set-up, and a bug."""
    processor, config, fileset = shared
    plan = piece.checked.plan
    cells = None
    places = (f"{fileset}: {piece.dataset.name}", file_name(piece.checked.file.path))
    try:
        if isinstance(plan, TreePlan):
            skimmed = _process(processor, config, piece, plan)
            return Read.of(with_event_numbers(skimmed), config)
        assert isinstance(plan, TablePlan)
        cells = _cells(piece, plan.names)
        return Read.of(keep_rows(plan, cells, piece.span.start, piece.blind), config)
    except Exception as error:
        refuse_outage(": ".join(places), error)
        # Damage surfaces as whatever the decompressor or the parser happens to raise.
        in_reading = is_damage(error) if isinstance(plan, TreePlan) else cells is None
        if in_reading:
            refuse_limitation(": ".join(places), error)
        if isinstance(error, BadFile) or (in_reading and not isinstance(error, InputError)):
            return Read(damage=summary(error))
        if isinstance(error, InputError):
            cause = str(error)
        elif isinstance(processor, UserProcessor) and isinstance(plan, TreePlan):
            cause = describe(processor.path, error)
        else:
            raise
        unnamed_places = [place for place in places if place not in cause]
        raise InputError(": ".join([*unnamed_places, cause])) from error
