"""CSV and TSV files, plain or gzipped. One pass finds where each chunk starts, and each task parses only its own."""

import csv
import gzip
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.readers.nested import TEXT, by_name, plain
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span
from conrad_coffea.inputs.readers.text.dialect import MOST_TITLE_LINES, encoding_of, find_dialect, split
from conrad_coffea.inputs.readers.text.spelling import Notation
from conrad_coffea.inputs.storage.faults import BadFile
from conrad_coffea.inputs.storage.streams import open_bytes, put_down, take_up

__all__ = ["READER", "DelimitedSource"]

LONGEST_CELL = 100
"""Lines. Beyond that, a quote was opened by mistake."""
SUMMARY = re.compile(r"\W*(grand total|totals?|sum|summe|mean|average)\W*", re.IGNORECASE)
NOT_TEXT = {b"PK\x03\x04": "a zip archive or a spreadsheet", b"PAR1": "Parquet", b"\x89HDF": "HDF5", b"root\0": "ROOT"}


class _Text:
    """A file's lines, with the count of those that were read."""

    def __init__(self, path: str) -> None:
        self.raw = open_bytes(path)
        self.zipped = self.raw.read(2) == b"\x1f\x8b"
        self.raw.seek(0)
        stream = gzip.GzipFile(fileobj=self.raw, mode="rb") if self.zipped else self.raw
        self.start = stream.read(512)
        stream.seek(0)
        self.stream = io.TextIOWrapper(stream, encoding_of(self.start), errors="replace")
        self.line = 0

    def lines(self) -> Iterator[str]:
        # Iterating over the stream itself would turn off `tell`.
        for line in iter(self.stream.readline, ""):
            self.line += 1
            yield line.lstrip("\ufeff")

    def close(self) -> None:
        self.stream.close()
        self.raw.close()


class DelimitedSource(Source):
    format, suffixes = "CSV", (".csv", ".tsv", ".csv.gz", ".tsv.gz")
    other_suffixes = (".txt", ".txt.gz", ".tab", ".dat")

    def open(self, stack: ExitStack) -> None:
        with closing(_Text(self.path)) as text:
            for signature, kind in NOT_TEXT.items():
                if text.start.startswith(signature):
                    raise BadFile(f"{self.name} is {kind}, not text. Give it its own suffix, or save it as CSV.")
            dialect = find_dialect(list(islice(text.lines(), MOST_TITLE_LINES + HEAD)), self.hints.names)
        if dialect is None:
            raise InputError(
                f"{self.name} has no header. Above its rows, put a line that names the columns, and part the cells "
                "by commas, semicolons or tabs."
            )
        self.dialect, self.format = dialect, "TSV" if dialect.delimiter == "\t" else "CSV"
        self.columns = by_name((name, TEXT) for name in dialect.names if name)
        apart = re.escape(dialect.delimiter)
        cell = rf'(?> *"(?:[^"]|"")*+"[^{apart}]*|(?! *")[^{apart}]*)'
        self._closed = re.compile(rf"{cell}(?:{apart}{cell})*")

    def spans(self, size: int) -> list[Span]:
        spans: list[Span] = []
        with closing(self._below_header()) as text:
            rows, start, last = self._rows(text), 0, ""
            while True:
                position, line, stop = text.stream.tell(), text.line, start
                for last in islice(rows, size):  # noqa: B007  The last row is looked at below.
                    stop += 1
                if stop == start:
                    break
                spans.append(Span(start, stop, position, line))
                start = stop
        if SUMMARY.fullmatch(label := split(last, self.dialect.delimiter)[0]):
            raise InputError(f'{self.name} ends in a row "{label}", which looks like no event. Delete that row.')
        return spans

    def read(self, names: Sequence[str], span: Span) -> Cells:
        key = (self.path, self.hints.stamp)
        text = self._below_header() if span.position is None else take_up(key) or _Text(self.path)
        rows, lines, goes_on = [], [], False
        try:
            if span.position is not None and (text.line != span.line or not span.line):
                text.stream.seek(span.position)
                text.line = span.line
            for row in islice(self._rows(text), span.stop - span.start):
                rows.append(row)
                lines.append(text.line)
            goes_on = text.zipped and bool(self.hints.stamp) and span.position is not None
        finally:
            put_down(key, text) if goes_on else text.close()
        given = Notation(self.hints.decimal, certain=True) if self.hints.decimal else None
        return Cells(
            dict(zip(names, self._parse(rows, lines, [self.dialect.names.index(name) for name in names]), strict=True)),
            lambda row: f"line {lines[row]}",
            {name: given or self.dialect.notation(name) for name in names},
        )

    def _below_header(self) -> _Text:
        text = _Text(self.path)
        for _ in islice(text.lines(), self.dialect.line):
            pass
        return text

    def _rows(self, text: _Text) -> Iterator[str]:
        """Without empty rows, comments, and the headers of files that were joined."""
        delimiter, header, lines = self.dialect.delimiter, self.dialect.header, text.lines()
        nothing = f'{delimiter} \t\n"\u00a0\x1a'
        for line in lines:
            if line == header or not line.strip(nothing):
                continue
            # A row may begin with #N/A.
            if line[0] == "#" and (line[1:2] == " " or len(split(line, delimiter)) != len(self.dialect.names)):
                continue
            first = text.line
            while '"' in line and not self._closed.fullmatch(line):
                more = next(lines, None)
                if more is None or text.line > first + LONGEST_CELL:
                    raise InputError(f"{self.name}: line {first} opens a quote that is never closed. Close it.")
                line += more
            yield line

    def _parse(self, rows: list[str], lines: list[int], indices: list[int]) -> list[pa.Array]:
        delimiter, width, block = self.dialect.delimiter, len(self.dialect.names), "".join(rows)
        wanted = list(map(str, indices))
        # Arrow is fast, but knows no quote after a space, and no delimiter at the end of some lines.
        if ' "' not in block:
            data = block.encode()
            with suppress(pa.ArrowInvalid):
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
                )
                return [plain(table[name]) for name in wanted]
        named = max(index for index, name in enumerate(self.dialect.names) if name) + 1
        columns: list[list[str]] = [[] for _ in indices]
        for line, cells in zip(lines, csv.reader(rows, delimiter=delimiter, skipinitialspace=True), strict=True):
            if len(cells) < named or any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{self.name}: line {line} has {len(cells)} cell{'s' * (len(cells) != 1)}, but the header in line "
                    f"{self.dialect.line} has {width}. Complete or delete that line, and put quotes around any cell "
                    f"with {delimiter!r} in it."
                )
            for column, index in zip(columns, indices, strict=True):
                column.append(cells[index])
        return [pa.array(column, pa.string()) for column in columns]


READER = DelimitedSource
