"""What the reader of each format offers: named columns, and ranges of their rows as Arrow arrays."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.core.spelling import Notation
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.limits import refuse_length
from conrad_coffea.inputs.readers.nested import AMBIGUOUS, LISTS, NUMBERS, TEXT
from conrad_coffea.inputs.readers.runs import Generated
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.storage.streams import stamp_of

__all__ = [
    "HEAD",
    "Cells",
    "Hints",
    "NoEvents",
    "SeveralTables",
    "Source",
    "Span",
    "choose_table",
    "even_spans",
    "has_columns",
    "numbered",
]

HEAD = 1000
"""How many rows are looked at before a table is read."""
INDEXED = re.compile(r"(.+)\[([0-9]{1,6})\]")
MOST_CHOICES = 40


class SeveralTables(InputError):
    """A file needs one of its `keys` to be named."""

    keys: Sequence[str] = ()


class NoEvents(InputError):
    """A whole file with nothing in it, as a job leaves it that selected no event. Among others, it adds no rows."""

    generated = Generated()


@dataclass(frozen=True)
class Hints:
    """What helps to open a table."""

    names: tuple[str, ...] = ()
    """Columns by which a header can be told from a title."""
    decimal: str | None = None
    stamp: str = ""
    """Of the file's content. With it, a chunk may go on from where this thread's last one stopped."""
    rows: int | None = None
    """Once they have been counted."""


@dataclass(frozen=True)
class Span:
    start: int
    stop: int
    position: int | None = None
    """Where to seek the first row, in a file that had to be passed through. None is the top."""
    line: int = 0
    """How many lines lie before that position."""
    remark: str | None = None
    """What the pass through the file has to say of it."""


@dataclass(frozen=True)
class Cells:
    columns: dict[str, pa.Array]
    place: Callable[[int], str]
    """How messages name one of these rows."""
    notations: dict[str, Notation] = field(default_factory=dict)


def numbered(columns: dict[str, pa.Array], span: Span) -> Cells:
    return Cells(columns, lambda row: f"row {span.start + row} (counting from 0)")


def even_spans(entries: int, size: int) -> list[Span]:
    count = -(-refuse_length(entries) // size)
    return [Span(*ends) for ends in pairwise(entries * index // max(count, 1) for index in range(count + 1))]


class Source(ABC):
    """An open table or tree. A reader names its format, and implements `open` and `read`."""

    format: str
    suffixes: tuple[str, ...] = ()
    other_suffixes: tuple[str, ...] = ()
    """Of files that are read if they are listed, but never picked from a folder."""
    signatures: tuple[bytes, ...] = ()
    """How its files start."""
    rank = 1
    """A folder stands for its files of the lowest rank."""

    columns: dict[str, str]
    """What each holds: NUMBERS, TEXT, LISTS, or words for something that cannot be read."""
    refusals: Mapping[str, str] = {}
    """For a name that the file mentions but that cannot be read, the cause and the remedy."""
    entries: int | None = None
    """None where only a pass through the file tells, which `spans` then makes."""
    tree: str = ""
    """The table's name within its file."""
    own: bool = False
    """Whether the file says that a run wrote it."""

    def __init__(self, file: File, hints: Hints, stack: ExitStack) -> None:
        self.file, self.path, self.name, self.hints = file, file.path, file_name(file.path), hints
        self.open(stack)

    @abstractmethod
    def open(self, stack: ExitStack) -> None:
        """Set `columns` and `entries`. What is put on the stack stays open as long as the source does."""

    @abstractmethod
    def read(self, names: Sequence[str], span: Span) -> Cells: ...

    def stamp(self, names: Sequence[str]) -> str:
        """Changes whenever these columns may have."""
        return stamp_of(self.path)

    def generated(self) -> Generated:
        """What the file says of its events before any skim."""
        return Generated()

    def spans(self, size: int) -> list[Span]:
        return even_spans(self.entries or 0, size)

    def has(self, name: str) -> bool:
        return self._parts(name)[0] in self.columns

    def require(self, name: str, purpose: str) -> None:
        """`purpose` ends the sentence: the column, which …"""
        stem, index = self._parts(name)
        if refusal := self.refusals.get(stem) or self.refusals.get(INDEXED.sub(r"\1", name)):
            raise InputError(f'{self.name}: the column "{name}", which {purpose}, {refusal}')
        if stem not in self.columns:
            raise InputError(f'{self.name} has no column "{name}", which {purpose}. {self._choices(name)}')
        kind = self.columns[stem]
        if kind == LISTS and index is None:
            raise InputError(
                f'{self.name}: the column "{name}", which {purpose}, has a list in each row. '
                f'Pick one entry, as in "{name}[0]".'
            )
        if kind not in (NUMBERS, TEXT, LISTS):
            remedy = "Rename all but one." if kind == AMBIGUOUS else "Save it as one number a row."
            raise InputError(f'{self.name}: the column "{name}", which {purpose}, holds {kind}. {remedy}')

    def cells(self, names: Sequence[str], span: Span) -> Cells:
        """Like `read`, and NAME[i] is an entry of each row's list, or empty where the list is too short."""
        parts = {name: self._parts(name) for name in names}
        found = self.read(list(dict.fromkeys(stem for stem, _ in parts.values())), span)
        columns = {
            name: found.columns[stem] if index is None else _entry(found.columns[stem], index)
            for name, (stem, index) in parts.items()
        }
        return Cells(columns, found.place, found.notations)

    def packed(self, names: Sequence[str], span: Span) -> bytes:
        """The cells, for another process. Pickling a slice of an Arrow array would send all of it."""
        batch = pa.record_batch(self.cells(names, span).columns)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return bytes(sink.getvalue())

    def head(self, names: Sequence[str]) -> Cells:
        return self.cells(names, Span(0, HEAD if self.entries is None else min(HEAD, self.entries)))

    def _parts(self, name: str) -> tuple[str, int | None]:
        match = None if name in self.columns else INDEXED.fullmatch(name)
        return (match[1], int(match[2])) if match and self.columns.get(match[1]) == LISTS else (name, None)

    def _choices(self, name: str) -> str:
        advice = nearest(name, self.columns)
        if len(self.columns) > MOST_CHOICES:
            advice = f"{advice.partition('Choose from')[0]}conrad inspect lists its {len(self.columns)} columns."
        if not name.isascii() and any("\ufffd" in column for column in self.columns):
            advice += " The file is in an unknown encoding: save it as UTF-8."
        return advice


def has_columns(columns: Collection[str], wanted: Iterable[str]) -> bool:
    return all(name in columns or INDEXED.sub(r"\1", name) in columns for name in wanted)


def choose_table(source: Source, keys: list[str], columns: Callable[[str], Collection[str]]) -> str:
    """Of a file's tables, the one that is named, or else the only one that has the wanted columns."""
    name, wanted, names = source.name, source.file.tree, set(source.hints.names)
    if wanted and wanted not in keys:
        raise InputError(f'{name} has no table "{wanted}". {nearest(wanted, keys)}')
    if not wanted and len(keys) > 1 and names:
        keys = [key for key in keys if has_columns(columns(key), names)] or keys
    if wanted or len(keys) == 1:
        return wanted or keys[0]
    kind = "trees" if source.format == "ROOT" else "tables"
    error = SeveralTables(f'{name} has several {kind}: {", ".join(keys)}. Name one, as in "{name}:{keys[-1]}".')
    error.keys = keys
    raise error


def _entry(lists: pa.Array, index: int) -> pa.Array:
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    return lists.flatten().take(pa.array(np.cumsum(lengths) - lengths + index, mask=lengths <= index))
