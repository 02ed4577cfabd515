"""Tables as text. One pass finds where each chunk starts, and each task parses only its own."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.spelling import Notation
from conrad_coffea.inputs.readers.limits import LONGEST_LINE, MOST_IDLE_LINES, Unreadable
from conrad_coffea.inputs.readers.nested import TEXT, by_name, plain
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span
from conrad_coffea.inputs.readers.text.dialect import (
    MOST_TITLE_LINES,
    RULE,
    SPACES,
    STARS,
    find_dialect,
)
from conrad_coffea.inputs.readers.text.lines import Lines
from conrad_coffea.inputs.storage.streams import keep_cursor, take_cursor

__all__ = ["READER", "DelimitedSource"]

LONGEST_CELL = 100
"""Lines. Beyond that, a quote was opened by mistake."""
SUMMARY = re.compile(r"\W*(grand total|totals?|sum|summe|mean|average)\W*", re.IGNORECASE)
NOT_TEXT = {b"PAR1": "Parquet", b"\x89HDF": "HDF5", b"root\0": "ROOT", b"\x93NUMPY": "NumPy", b"ARROW1": "Feather"}
PACKINGS = ("", ".gz", ".bz2", ".xz", ".zip")
PARSED_AT_ONCE = 2**25
"""Characters."""


def _batches(lines: Iterable[str], size: int) -> Iterator[list[str]]:
    """Of about `size` characters."""
    batch, held = [], 0
    for line in lines:
        batch.append(line)
        if (held := held + len(line)) > size and len(batch) > 1:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch


class DelimitedSource(Source):
    format = "CSV"
    suffixes = tuple(suffix + packing for suffix in (".csv", ".tsv") for packing in PACKINGS)
    other_suffixes = (".txt", ".tab", ".dat", *PACKINGS[1:])

    def open(self, stack: ExitStack) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * LONGEST_LINE))
        with Lines(self.path) as text:
            for kind in (kind for signature, kind in NOT_TEXT.items() if text.start.startswith(signature)):
                raise InputError(f"{self.name} is {kind}, not text. Give it its own suffix, or save it as CSV.")
            first = next(_batches(islice(text.lines(), MOST_TITLE_LINES + HEAD), LONGEST_LINE // 2), [])
        if (dialect := find_dialect(first, self.hints.names)) is None:
            raise InputError(
                f"{self.name} has no header. Above its rows, put a line that names the columns, and part the cells "
                "by commas, semicolons, tabs or spaces."
            )
        self.dialect = dialect
        self.format = {"\t": "TSV", SPACES: "text, parted by spaces", STARS: "TTree::Scan"}.get(
            dialect.delimiter, "CSV"
        )
        self.commented: list[int] = []
        self.columns = by_name((name, TEXT) for name in dialect.names if name)
        apart = re.escape(dialect.delimiter)
        cell = rf'(?> *"(?:[^"]++|"")*+"[^{apart}]*|(?! *")[^{apart}]*)'
        self._closed = re.compile(rf"{cell}(?:{apart}{cell})*")

    def spans(self, size: int) -> list[Span]:
        spans: list[Span] = []
        with self._below_header() as text:
            rows, start, last = self._rows(text), 0, ""
            while True:
                position, line, stop = text.stream.tell(), text.line, start
                for last in islice(rows, size):  # noqa: B007  The last row is looked at below.
                    stop += 1
                if stop == start:
                    break
                spans.append(Span(start, stop, position, line))
                start = stop
        if SUMMARY.fullmatch(label := next(iter(self.dialect.cells(last)), "")):
            raise InputError(f'{self.name} ends in a row "{label}", which looks like no event. Delete that row.')
        if self.commented and spans:
            count, first = len(self.commented), self.commented[0]
            remark = (
                f"lines that look like rows, but start with #, were taken for comments: {count:,}, from line {first} on"
            )
            spans[0] = replace(spans[0], remark=f"{self.name}: {remark}. If they are events, delete the #.")
        return spans

    def read(self, names: Sequence[str], span: Span) -> Cells:
        key = (self.path, self.hints.stamp)
        text = self._below_header() if span.position is None else take_cursor(key) or Lines(self.path)
        indices, goes_on = [self.dialect.names.index(name) for name in names], False
        lines: list[int] = []
        parts = [[pa.array([], pa.string())] * len(names)]

        def counted(row: str) -> str:
            lines.append(text.line)
            return row

        try:
            if span.position is not None and (text.line != span.line or not span.line):
                text.stream.seek(span.position)
                text.line = span.line
            for rows in _batches(map(counted, islice(self._rows(text), span.stop - span.start)), PARSED_AT_ONCE):
                parts.append(self._parse(rows, lines[-len(rows) :], indices))
            goes_on = text.packed and bool(self.hints.stamp) and span.position is not None
        finally:
            keep_cursor(key, text) if goes_on else text.close()
        given = Notation(self.hints.decimal, certain=True) if self.hints.decimal else None
        return Cells(
            dict(zip(names, map(pa.concat_arrays, zip(*parts, strict=True)), strict=True)),
            lambda row: f"line {lines[row]}",
            {name: given or self.dialect.notation(name) for name in names},
        )

    def _below_header(self) -> Lines:
        text = Lines(self.path)
        for _ in islice(text.lines(), self.dialect.line):
            pass
        return text

    def _rows(self, text: Lines) -> Iterator[str]:
        """Without empty rows, comments, and the headers of files that were joined."""
        delimiter, header, lines = self.dialect.delimiter, self.dialect.header, text.lines()
        nothing = f'{delimiter} \t\n"\u00a0\x1a'
        last = text.line
        for line in lines:
            idle = line == header or not line.strip(nothing) or (delimiter == STARS and STARS not in line)
            if not idle and line[0] == "#" and (idle := (kind := self.dialect.kind_of_hash(line)) != "row"):
                self.commented += [text.line] * (kind != "comment")
            if idle or (text.line == self.dialect.line + 1 and RULE.fullmatch(line)):
                if text.line - last > MOST_IDLE_LINES:
                    limit = f"more than {MOST_IDLE_LINES:,} lines after line {last} hold no row, which is the limit"
                    raise Unreadable(f"{limit}. Delete them.")
                continue
            first = text.line
            while '"' in line and not self._closed.fullmatch(line):
                more = next(lines, None)
                if more is None or text.line > first + LONGEST_CELL or len(line) > LONGEST_LINE:
                    raise InputError(f"{self.name}: line {first} opens a quote that is never closed. Close it.")
                line += more
            last = text.line
            yield line

    def _parse(self, rows: list[str], lines: list[int], indices: list[int]) -> list[pa.Array]:
        delimiter, width, block = self.dialect.delimiter, len(self.dialect.names), "".join(rows)
        wanted = list(map(str, indices))
        # Arrow is fast, but knows no quote after a space, and no delimiter at the end of some lines.
        if ' "' not in block and (delimiter != SPACES or '"' not in block):
            data = ("\n".join(" ".join(row.split()) for row in rows) if delimiter == SPACES else block).encode()
            with suppress(pa.ArrowInvalid):
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow.csv.ReadOptions(
                        column_names=list(map(str, range(width))), use_threads=False, block_size=len(data) + 1
                    ),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
                )
                return [plain(table[name]) for name in wanted]
        columns: list[list[str]] = [[] for _ in indices]
        for line, cells in zip(lines, map(self.dialect.cells, rows), strict=True):
            if len(cells) < self.dialect.named or any(cell.strip() for cell in cells[width:]):
                may_have_label = len(cells) == width + 1
                raise InputError(
                    f"{self.name}: line {line} has {len(cells)} cell{'s' * (len(cells) != 1)}, but the header in line "
                    f"{self.dialect.line} has {width}. Complete or delete that line, and put quotes around any cell "
                    f"with {delimiter!r} in it."
                    + " If each row starts with a label, start the header with a name for the labels."
                    * may_have_label
                )
            for column, index in zip(columns, indices, strict=True):
                column.append(cells[index])
        return [pa.array(column, pa.string()) for column in columns]


READER = DelimitedSource
