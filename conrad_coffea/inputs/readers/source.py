"""What the reader of each format offers: named columns, and ranges of their rows as Arrow arrays."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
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
INDEXED = re.compile(r"(?P<column>.+)\[(?P<index>[0-9]{1,6})\]")
"""An entry of each row's list, such as Jet_pt[0]."""
MOST_CHOICES = 40
"""How many columns a message lists."""


class SeveralTables(InputError):
    """A file holds several tables, and one of its `keys` must be named."""

    keys: Sequence[str] = ()


class NoEvents(InputError):
    """A whole file with nothing in it, as a job that selected no event leaves it. Among others, it adds no rows."""

    generated = Generated()


@dataclass(frozen=True)
class Hints:
    """What helps to open a table."""

    names: tuple[str, ...] = ()
    """The columns that are wanted. They tell a header from a title, and a file's tables from each other."""
    decimal: str | None = None
    stamp: str = ""
    """The stamp of the file's content. With it, a chunk may go on from where this thread's last one stopped."""
    rows: int | None = None
    """The number of rows, once they have been counted."""


@dataclass(frozen=True)
class Span:
    """The rows of one chunk. In a file that had to be passed through, it also says where they begin."""

    start: int
    stop: int
    position: int | None = None
    """In text, where to seek the first row. None stands for the first row of the file."""
    line: int = 0
    """In text, how many lines lie before that position."""
    batch: int = 0
    """In a Feather file, the batch that holds the first row."""
    row_in_batch: int = 0
    remark: str | None = None
    """What the pass through the file has to say of it."""


@dataclass(frozen=True)
class Cells:
    """Some rows of some columns, as they are stored."""

    columns: dict[str, pa.Array]
    place: Callable[[int], str]
    """How messages name one of these rows."""
    notations: dict[str, Notation] = field(default_factory=dict)


def numbered(columns: dict[str, pa.Array], span: Span) -> Cells:
    """Cells whose rows go by their number in the file."""
    return Cells(columns, place=lambda row: f"row {span.start + row} (counting from 0)")


def even_spans(entries: int, size: int) -> list[Span]:
    """As few chunks of at most `size` rows as there can be, of nearly equal length."""
    refuse_length(entries)
    if entries <= 0:
        return []
    count = math.ceil(entries / size)
    edges = [entries * index // count for index in range(count + 1)]
    return [Span(start, stop) for start, stop in pairwise(edges)]


class Source(ABC):
    """An open table or tree. A reader names its format, and implements `open` and `read`."""

    format: str
    suffixes: tuple[str, ...] = ()
    other_suffixes: tuple[str, ...] = ()
    """Files with these suffixes are read if they are listed, but never picked from a folder."""
    signatures: tuple[bytes, ...] = ()
    """How its files start."""
    rank = 1
    """A folder stands for its files of the lowest rank."""

    columns: dict[str, str]
    """What each holds: NUMBERS, TEXT, LISTS, or words for something that cannot be read."""
    refusals: Mapping[str, str] = {}
    """For a name that the file mentions but that cannot be read, the cause and the remedy."""
    entries: int | None = None
    """The number of rows. It is None if only a pass through the file tells it, which `spans` then makes."""
    tree: str = ""
    """The table's name within its file."""
    written_by_run: bool = False
    """Whether the file says that a run wrote it."""

    def __init__(self, file: File, hints: Hints, stack: ExitStack) -> None:
        self.file = file
        self.path = file.path
        self.name = file_name(file.path)
        self.hints = hints
        self.open(stack)

    @abstractmethod
    def open(self, stack: ExitStack) -> None:
        """Set `columns` and `entries`. What is put on the stack stays open as long as the source does."""

    @abstractmethod
    def read(self, names: Sequence[str], span: Span) -> Cells:
        """These rows of these columns. Each name is a key of `columns`."""

    def stamp(self, names: Sequence[str]) -> str:
        """A text that changes whenever these columns may have."""
        return stamp_of(self.path)

    def generated(self) -> Generated:
        """What the file says of its events before any skim."""
        return Generated()

    def spans(self, size: int) -> list[Span]:
        """The chunks, of at most `size` rows each."""
        return even_spans(self.entries or 0, size)

    def count_rows(self) -> int:
        """The number of rows, even if that takes a pass through the file."""
        return sum(span.stop - span.start for span in self.spans(size=2**62))

    def has(self, name: str) -> bool:
        return self.split_index(name)[0] in self.columns

    def require(self, name: str, purpose: str) -> None:
        """Refuse a column that cannot be read as one value a row. `purpose` ends the words "the column, which …"."""
        column, index = self.split_index(name)
        subject = f'{self.name}: the column "{name}", which {purpose},'
        refusal = self.refusals.get(column) or self.refusals.get(_without_index(name))
        if refusal:
            raise InputError(f"{subject} {refusal}")
        if column not in self.columns:
            raise InputError(f'{self.name} has no column "{name}", which {purpose}. {self._suggest_column(name)}')
        kind = self.columns[column]
        if kind == LISTS and index is None:
            raise InputError(f'{subject} has a list in each row. Pick one entry, as in "{name}[0]".')
        if kind not in (NUMBERS, TEXT, LISTS):
            remedy = "Rename all but one." if kind == AMBIGUOUS else "Save it as one number a row."
            raise InputError(f"{subject} holds {kind}. {remedy}")

    def cells(self, names: Sequence[str], span: Span) -> Cells:
        """Like `read`, but NAME[i] is an entry of each row's list, or empty where the list is too short."""
        stored_names = dict.fromkeys(self.split_index(name)[0] for name in names)
        stored = self.read(list(stored_names), span)
        columns = {}
        for name in names:
            column, index = self.split_index(name)
            values = stored.columns[column]
            columns[name] = values if index is None else _pick_entry(values, index)
        return replace(stored, columns=columns)

    def packed(self, names: Sequence[str], span: Span) -> bytes:
        """The cells, for another process. Pickling a slice of an Arrow array would send all of it."""
        batch = pa.record_batch(self.cells(names, span).columns)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return bytes(sink.getvalue())

    def head(self, names: Sequence[str]) -> Cells:
        """The first rows of these columns."""
        rows = HEAD if self.entries is None else min(HEAD, self.entries)
        return self.cells(names, Span(0, rows))

    def split_index(self, name: str) -> tuple[str, int | None]:
        """The stored column that a name refers to, and the entry of its lists if it picks one."""
        indexed = INDEXED.fullmatch(name)
        if indexed and name not in self.columns and self.columns.get(indexed["column"]) == LISTS:
            return indexed["column"], int(indexed["index"])
        return name, None

    def _suggest_column(self, name: str) -> str:
        advice = nearest(name, self.columns)
        if len(self.columns) > MOST_CHOICES:
            guess = advice.partition("Choose from")[0]
            advice = f"{guess}conrad inspect lists its {len(self.columns)} columns."
        if not name.isascii() and any("\ufffd" in column for column in self.columns):
            advice += " The file is in an unknown encoding: save it as UTF-8."
        return advice


def has_columns(columns: Collection[str], wanted: Iterable[str]) -> bool:
    return all(name in columns or _without_index(name) in columns for name in wanted)


def choose_table(source: Source, keys: list[str], columns_of: Callable[[str], Collection[str]]) -> str:
    """The key of the table that is named, or else of the only one that has the wanted columns."""
    named = source.file.tree
    if named:
        if named not in keys:
            raise InputError(f'{source.name} has no table "{named}". {nearest(named, keys)}')
        return named
    if len(keys) > 1 and source.hints.names:
        complete = [key for key in keys if has_columns(columns_of(key), source.hints.names)]
        keys = complete or keys
    if len(keys) == 1:
        return keys[0]
    noun = "trees" if source.format == "ROOT" else "tables"
    example = f"{source.name}:{keys[-1]}"
    error = SeveralTables(f'{source.name} has several {noun}: {", ".join(keys)}. Name one, as in "{example}".')
    error.keys = keys
    raise error


def _without_index(name: str) -> str:
    return INDEXED.sub(r"\g<column>", name)


def _pick_entry(lists: pa.Array, index: int) -> pa.Array:
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    starts = np.cumsum(lengths) - lengths
    return lists.flatten().take(pa.array(starts + index, mask=lengths <= index))
