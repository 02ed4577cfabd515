"""How a text table is written: its encoding, its delimiter, and which line is its header."""

import codecs
import csv
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from conrad_coffea.inputs.readers.text.spelling import Notation, marks_in, respell

__all__ = ["Dialect", "encoding_of", "find_dialect", "split"]

DELIMITERS = ("\t", ";", ",", "|")
"""In the order of preference: a comma may be a decimal mark, but a semicolon is not."""
MOST_TITLE_LINES = 200
ROWS_FOR_WIDTH = 50
# UTF-32's mark begins like UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: str
    """The line as it is written."""
    line: int
    """The header's number, counting from 1."""
    names: tuple[str, ...]
    rows: list[list[str]]
    """The first few below the header."""

    @cached_property
    def _marks(self) -> set[str]:
        return marks_in(cell for row in self.rows[: 4 * ROWS_FOR_WIDTH] for cell in row)

    def notation(self, name: str) -> Notation:
        """What the column's own numbers prove, or else those of the other columns, or else the delimiter."""
        index = self.names.index(name)
        if own := marks_in(row[index] for row in self.rows):
            return Notation(own.pop(), certain=True) if len(own) == 1 else Notation(None)
        if self.delimiter == "," and "," not in self._marks:
            return Notation(".")
        if self._marks:
            return Notation(next(iter(self._marks)) if len(self._marks) == 1 else None)
        return Notation(None if self.delimiter == ";" else ".")


def encoding_of(start: bytes) -> str:
    """Text in a legacy code page is read as UTF-8, in which its numbers are the same."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _is_number(cell: str) -> bool:
    try:
        return respell(cell, Notation(certain=True)) is not None
    except ValueError:
        return False


def _names(line: str, delimiter: str) -> tuple[str, ...]:
    # NumPy writes its header as a comment.
    cells = split(line.removeprefix("#"), delimiter)
    return tuple(unicodedata.normalize("NFC", cell.strip()) for cell in cells)


def _filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _header_under(delimiter: str, lines: Sequence[str], wanted: set[str]) -> tuple[tuple[int, ...], int] | None:
    """The likeliest header's merit, and its index."""
    body = [split(line, delimiter) for line in lines[-ROWS_FOR_WIDTH:] if line.strip() and not line.startswith("#")]
    widths = Counter(len(row) for row in body if any(map(_is_number, row)))
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    found, in_rows = [], False
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        names = _names(line, delimiter)
        filled, comment = _filled(names), line.startswith("#")
        fits = not width or (abs(len(names) - width) <= 1 and 2 * len(filled) >= width)
        numeric = any(map(_is_number, filled))
        in_rows = in_rows or (numeric and not comment and len(filled) >= width)
        known = len(wanted.intersection(names))
        if known > 1 or (len(filled) > 1 and fits and not numeric and not in_rows):
            found.append(((known, not comment, len(filled)), index))
    if not found:
        return None
    # A header that recurs is the first. Otherwise a title comes before the header.
    merit, index = max(found)
    return merit, min(other for _, other in found if lines[other] == lines[index])


def find_dialect(lines: Sequence[str], wanted: Iterable[str]) -> Dialect | None:
    """From a file's first lines. None if no line names columns."""
    headers = {delimiter: _header_under(delimiter, lines, set(wanted)) for delimiter in DELIMITERS}
    offers = [(header, delimiter) for delimiter, header in headers.items() if header]
    if not offers:
        return None
    (_, index), delimiter = max(offers, key=lambda offer: offer[0][0])
    names = _names(lines[index], delimiter)
    below = (split(line, delimiter) for line in lines[index + 1 :] if not line.startswith("#"))
    return Dialect(delimiter, lines[index], index + 1, names, [row for row in below if len(row) == len(names)])
