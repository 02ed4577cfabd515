"""What workers do with a table: check it, find its chunks, and read one."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.datasets import Dataset, File
from conrad_coffea.inputs.download import seekable
from conrad_coffea.inputs.rootfile import BadFile, refuse_outage, reporting_damage, summary
from conrad_coffea.inputs.tables.memory import InMemory
from conrad_coffea.inputs.tables.opening import open_table
from conrad_coffea.inputs.tables.options import Options
from conrad_coffea.inputs.tables.plan import Plan, make_plan
from conrad_coffea.inputs.tables.rows import Kept, Recipe, keep_rows
from conrad_coffea.inputs.tables.source import Cells, Hints, Source, Span, numbered
from conrad_coffea.inputs.tables.streams import stamp_of

__all__ = ["Checked", "Outcome", "Piece", "Scan", "check", "pack", "read", "scan"]

log = logging.getLogger(__name__)

ROWS_HASHED_AT_ONCE = 2**18


@dataclass(frozen=True)
class Checked:
    file: File
    hints: Hints
    plan: Plan
    spans: list[Span] | None
    """None until the file has been scanned."""

    @property
    def entries(self) -> int:
        return self.spans[-1].stop if self.spans else 0


@dataclass(frozen=True)
class Scan:
    spans: list[Span]
    damage: str | None = None

    @property
    def lasting(self) -> bool:
        return self.damage is None


@dataclass(frozen=True)
class Piece:
    place: str
    """How messages name the dataset."""
    file: File
    hints: Hints
    recipe: Recipe
    span: Span
    packed: bytes | None = None
    """The cells, where the table is in the memory of another process."""


@dataclass(frozen=True)
class Outcome:
    kept: Kept | None = None
    damage: str | None = None

    @property
    def lasting(self) -> bool:
        """A failure may pass, so it is never stored."""
        return self.damage is None


@contextmanager
def _opened(file: File, hints: Hints) -> Iterator[tuple[Source, str]]:
    """The table, and the path from which it is read."""
    with seekable(file.path) as path, open_table(replace(file, path=path), hints) as source:
        yield source, path


def pack(source: Source, names: Sequence[str], span: Span) -> bytes:
    """Pickling a slice of an Arrow array would send all of it."""
    batch, sink = pa.record_batch(source.cells(names, span).columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _stamp(source: Source, file: File, path: str, plan: Plan) -> str:
    if not isinstance(file, InMemory):
        return stamp_of(path, by_content=path != file.path)
    state = hashlib.sha256()
    for span in source.spans(ROWS_HASHED_AT_ONCE):
        state.update(pack(source, plan.names, span))
    return state.hexdigest()[:32]


def check(shared: tuple[Config, int], item: tuple[Dataset, Options, File]) -> Checked | InputError:
    (config, chunksize), (dataset, options, file) = shared, item
    hints = Hints((config.tail_variable, *config.features), options.decimal)
    try:
        with reporting_damage(file_name(file.path)), _opened(file, hints) as (source, path):
            if path != file.path:
                log.warning("The server of %s ignores range requests: each chunk downloads it whole.", source.name)
            plan = make_plan(source, dataset, options, config)
            hints = replace(hints, stamp=_stamp(source, file, path, plan))
            spans = None if source.entries is None else source.spans(chunksize)
            return Checked(replace(file, tree=source.tree or None), hints, plan, spans)
    except InputError as error:
        return error


def scan(chunksize: int, item: tuple[File, Hints]) -> Scan:
    try:
        with reporting_damage(file_name(item[0].path)), _opened(*item) as (source, _):
            return Scan(source.spans(chunksize))
    except BadFile as error:
        refuse_outage(file_name(item[0].path), error)
        return Scan([], str(error))


def _cells(piece: Piece) -> Cells:
    if piece.packed is not None:
        batch = pa.ipc.open_stream(piece.packed).read_next_batch()
        return numbered(dict(zip(batch.schema.names, batch.columns, strict=True)), piece.span)
    with _opened(piece.file, piece.hints) as (source, _):
        cells = source.cells(piece.recipe.plan.names, piece.span)
    if any(len(column) != piece.span.stop - piece.span.start for column in cells.columns.values()):
        raise OSError("rows are missing")
    return cells


def read(_: None, piece: Piece) -> Outcome:
    try:
        cells = _cells(piece)
    except Exception as error:
        if isinstance(error, InputError) and not isinstance(error, BadFile):
            raise InputError(f"{piece.place}: {error}") from error
        refuse_outage(f"{piece.place}: {file_name(piece.file.path)}", error)
        # Damage surfaces as whatever the decompressor or the parser happens to raise.
        return Outcome(damage=summary(error))
    try:
        return Outcome(keep_rows(piece.recipe, cells, piece.span.start))
    except InputError as error:
        raise InputError(f"{piece.place}: {file_name(piece.file.path)}: {error}") from error
