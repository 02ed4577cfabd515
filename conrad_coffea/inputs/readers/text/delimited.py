"""Tables as text. One pass finds where each chunk starts, and each task parses only its own."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.spelling import Notation
from conrad_coffea.inputs.readers.limits import LONGEST_LINE, MOST_IDLE_LINES, Unreadable
from conrad_coffea.inputs.readers.nested import TEXT, by_name, plain
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span
from conrad_coffea.inputs.readers.text.cells import RULE, SPACES, STARS
from conrad_coffea.inputs.readers.text.dialect import find_dialect
from conrad_coffea.inputs.readers.text.header import MOST_TITLE_LINES
from conrad_coffea.inputs.readers.text.lines import Lines
from conrad_coffea.inputs.storage.streams import keep_cursor, take_cursor

__all__ = ["DelimitedSource"]

LONGEST_CELL = 100
"""In lines. Beyond that, a quote was opened by mistake."""
SUMMARY = re.compile(r"\W*(grand total|totals?|sum|summe|mean|average)\W*", re.IGNORECASE)
NOT_TEXT = {b"PAR1": "Parquet", b"\x89HDF": "HDF5", b"root\0": "ROOT", b"\x93NUMPY": "NumPy", b"ARROW1": "Feather"}
COMPRESSIONS = (".gz", ".bz2", ".xz", ".zip")
FORMATS = {"\t": "TSV", SPACES: "text, parted by spaces", STARS: "TTree::Scan"}
"""By the delimiter. Any other makes it CSV."""
PARSED_AT_ONCE = 2**25
"""In characters."""


class DelimitedSource(Source):
    format = "CSV"
    suffixes = tuple(suffix + compression for suffix in (".csv", ".tsv") for compression in ("", *COMPRESSIONS))
    other_suffixes = (".txt", ".tab", ".dat", *COMPRESSIONS)

    def open(self, stack: ExitStack) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * LONGEST_LINE))
        dialect = find_dialect(self._first_lines(), self.hints.names)
        if dialect is None:
            raise InputError(
                f"{self.name} has no header. Above its rows, put a line that names the columns, and part the cells "
                "by commas, semicolons, tabs or spaces."
            )
        self.dialect = dialect
        self.format = FORMATS.get(dialect.delimiter, "CSV")
        self.columns = by_name((name, TEXT) for name in dialect.names if name)
        self._rows_in_comments: list[int] = []
        self._whole_row = _whole_row_pattern(dialect.delimiter)

    def spans(self, size: int) -> list[Span]:
        spans: list[Span] = []
        start = 0
        last_row = ""
        with self._open_below_header() as text:
            rows = self._rows(text)
            while True:
                position = text.stream.tell()
                line = text.line
                stop = start
                for row in islice(rows, size):
                    last_row = row
                    stop += 1
                if stop == start:
                    break
                spans.append(Span(start, stop, position=position, line=line))
                start = stop
        self._refuse_summary(last_row)
        if self._rows_in_comments and spans:
            remark = (
                f"{self.name}: lines that look like rows, but start with #, were taken for comments: "
                f"{len(self._rows_in_comments):,}, from line {self._rows_in_comments[0]} on. "
                "If they are events, delete the #."
            )
            spans[0] = replace(spans[0], remark=remark)
        return spans

    def read(self, names: Sequence[str], span: Span) -> Cells:
        indices = [self.dialect.names.index(name) for name in names]
        line_numbers: list[int] = []
        blocks = [[pa.array([], pa.string())] for _ in names]

        def rows_of_span(text: Lines) -> Iterator[str]:
            for row in islice(self._rows(text), span.stop - span.start):
                line_numbers.append(text.line)
                yield row

        with self._open_at(span) as text:
            for rows in _batches(rows_of_span(text), PARSED_AT_ONCE):
                parsed = self._parse_with_arrow(rows, indices)
                if parsed is None:
                    parsed = self._parse_row_by_row(rows, line_numbers[-len(rows) :], indices)
                for column_blocks, block in zip(blocks, parsed, strict=True):
                    column_blocks.append(block)
        return Cells(
            columns=dict(zip(names, map(pa.concat_arrays, blocks), strict=True)),
            place=lambda row: f"line {line_numbers[row]}",
            notations={name: self._notation(name) for name in names},
        )

    def _first_lines(self) -> list[str]:
        with Lines(self.path) as text:
            for signature, actual_format in NOT_TEXT.items():
                if text.start.startswith(signature):
                    advice = "Give it its own suffix, or save it as CSV."
                    raise InputError(f"{self.name} is {actual_format}, not text. {advice}")
            lines = islice(text.lines(), MOST_TITLE_LINES + HEAD)
            return next(_batches(lines, LONGEST_LINE // 2), [])

    def _notation(self, name: str) -> Notation:
        if self.hints.decimal:
            return Notation(self.hints.decimal, certain=True)
        return self.dialect.notation(name)

    def _refuse_summary(self, last_row: str) -> None:
        cells = self.dialect.cells(last_row)
        if cells and SUMMARY.fullmatch(cells[0]):
            raise InputError(f'{self.name} ends in a row "{cells[0]}", which looks like no event. Delete that row.')

    def _open_below_header(self) -> Lines:
        text = Lines(self.path)
        for _ in islice(text.lines(), self.dialect.header_line):
            pass
        return text

    @contextmanager
    def _open_at(self, span: Span) -> Iterator[Lines]:
        """The text, just before the span's first row. A compressed file stays open for the next span."""
        if span.position is None:
            with self._open_below_header() as text:
                yield text
            return
        key = (self.path, self.hints.stamp)
        text = take_cursor(key) or Lines(self.path)
        with ExitStack() as stack:
            stack.callback(text.close)
            if text.line != span.line or not span.line:
                text.stream.seek(span.position)
                text.line = span.line
            yield text
            if text.is_compressed and self.hints.stamp:
                stack.pop_all()
                keep_cursor(key, text)

    def _rows(self, text: Lines) -> Iterator[str]:
        """The rows from here on, without empty ones, comments, and the headers of files that were joined."""
        delimiter = self.dialect.delimiter
        header = self.dialect.header
        line_of_rule = self.dialect.header_line + 1
        blank_characters = f'{delimiter} \t\n"\u00a0\x1a'
        lines = text.lines()
        line_of_last_row = text.line
        for line in lines:
            is_idle = (
                line == header
                or not line.strip(blank_characters)
                or (delimiter == STARS and STARS not in line)
                or (line[0] == "#" and self._skip_as_comment(line, text.line))
                or (text.line == line_of_rule and RULE.fullmatch(line))
            )
            if not is_idle:
                row = self._complete_row(line, lines, text.line) if '"' in line else line
                line_of_last_row = text.line
                yield row
            elif text.line - line_of_last_row > MOST_IDLE_LINES:
                raise Unreadable(
                    f"more than {MOST_IDLE_LINES:,} lines after line {line_of_last_row} hold no row, which is the "
                    "limit. Delete them."
                )

    def _skip_as_comment(self, line: str, line_number: int) -> bool:
        """Whether a line that starts with # is left out. One that looks like a row is noted for `spans`."""
        kind = self.dialect.kind_of_hash(line)
        if kind == "row in a comment":
            self._rows_in_comments.append(line_number)
        return kind != "row"

    def _complete_row(self, row: str, lines: Iterator[str], line_number: int) -> str:
        """Add the following lines to a row until all its quotes are closed."""
        added_lines = 0
        while not self._whole_row.fullmatch(row):
            line = next(lines, None)
            added_lines += 1
            if line is None or added_lines > LONGEST_CELL or len(row) > LONGEST_LINE:
                raise InputError(f"{self.name}: line {line_number} opens a quote that is never closed. Close it.")
            row += line
        return row

    def _parse_with_arrow(self, rows: list[str], indices: list[int]) -> list[pa.Array] | None:
        """The columns, or None. Arrow is fast, but knows no quote after a space, and no rows of unequal length."""
        delimiter = self.dialect.delimiter
        block = "".join(rows)
        if ' "' in block or (delimiter == SPACES and '"' in block):
            return None
        if delimiter == SPACES:
            block = "\n".join(" ".join(row.split()) for row in rows)
        data = block.encode()
        all_names = [str(index) for index in range(len(self.dialect.names))]
        wanted = [str(index) for index in indices]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=all_names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        return [plain(table[name]) for name in wanted]

    def _parse_row_by_row(self, rows: list[str], line_numbers: list[int], indices: list[int]) -> list[pa.Array]:
        columns: list[list[str]] = [[] for _ in indices]
        for row, line_number in zip(rows, line_numbers, strict=True):
            cells = self.dialect.cells(row)
            if not self.dialect.fits(cells):
                raise self._explain_misfit(len(cells), line_number)
            for column, index in zip(columns, indices, strict=True):
                column.append(cells[index])
        return [pa.array(column, pa.string()) for column in columns]

    def _explain_misfit(self, cell_count: int, line_number: int) -> InputError:
        width = len(self.dialect.names)
        noun = "cell" if cell_count == 1 else "cells"
        message = (
            f"{self.name}: line {line_number} has {cell_count} {noun}, but the header in line "
            f"{self.dialect.header_line} has {width}. Complete or delete that line, and put quotes around any cell "
            f"with {self.dialect.delimiter!r} in it."
        )
        if cell_count == width + 1:
            message += " If each row starts with a label, start the header with a name for the labels."
        return InputError(message)


def _whole_row_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches a row in which every quote that opens a cell is closed."""
    separator = re.escape(delimiter)
    quoted_cell = rf' *"(?:[^"]++|"")*+"[^{separator}]*'
    bare_cell = rf'(?! *")[^{separator}]*'
    cell = f"(?>{quoted_cell}|{bare_cell})"
    return re.compile(f"{cell}(?:{separator}{cell})*")


def _batches(lines: Iterable[str], size: int) -> Iterator[list[str]]:
    """The lines in batches of about `size` characters."""
    batch = []
    characters = 0
    for line in lines:
        batch.append(line)
        characters += len(line)
        if characters > size and len(batch) > 1:
            yield batch
            batch = []
            characters = 0
    if batch:
        yield batch
