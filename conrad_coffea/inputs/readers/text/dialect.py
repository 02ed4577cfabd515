"""How a text table is written: its encoding, its delimiter, and which line is its header."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from conrad_coffea.core.spelling import EMPTY, Notation, marks_in
from conrad_coffea.inputs.readers.limits import refuse_width
from conrad_coffea.inputs.readers.text.labels import LongRows, is_number

__all__ = ["RULE", "SPACES", "STARS", "Dialect", "encoding_of", "find_dialect", "split"]

SPACES, STARS = " ", "*"
"""Any run of white space parts two cells; and the frame that ROOT's TTree::Scan draws."""
DELIMITERS = ("\t", ";", ",", "|", STARS, SPACES)
"""In the order of preference: a comma may be a decimal mark, but a semicolon is not."""
QUOTED = re.compile(r'"((?:[^"]++|"")*+)"')
WORD = re.compile(QUOTED.pattern + r"(?!\S)|(\S+)")
RULE = re.compile(r"[ \t|+:]*(?:[-=]{3,}+[ \t|+:]*)+\n?")
"""A line that is drawn below a header."""
MOST_TITLE_LINES = 200
ROWS_FOR_WIDTH = 50
LONGEST_HEADER = 2**21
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
    single: bool = False
    """Whether one space parts the cells, so that two enclose an empty one."""

    def cells(self, line: str) -> list[str]:
        cells = split(line, self.delimiter)
        if self.single and len(cells) < len(self.names):
            spaced = next(csv.reader([line], delimiter=SPACES))
            return spaced if len(spaced) == len(self.names) else cells
        return cells

    @cached_property
    def _numeric(self) -> list[int]:
        return [at for at in range(len(self.names)) if any(is_number(row[at]) for row in self.rows[:ROWS_FOR_WIDTH])]

    def kind_of_hash(self, line: str) -> Literal["row", "comment", "row in a comment"]:
        """What a line is that starts with #. A row's first cell may be #N/A, or a text such as "# 1"."""
        cells = self.cells(line)
        if len(cells) < self.named or _filled(cells[len(self.names) :]):
            return "comment"
        if line[1:2] != " " and self.delimiter != SPACES:
            return "row"
        numbers = [is_number(cells[at]) for at in self._numeric if 0 < at < len(cells)]
        if 2 * sum(numbers) < max(len(numbers), 1):
            return "comment"
        return "row in a comment" if 0 in self._numeric else "row"

    @cached_property
    def named(self) -> int:
        """How many cells a row must have."""
        return max(index for index, name in enumerate(self.names) if name) + 1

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
    if delimiter == SPACES:
        return [word or quoted.replace('""', '"') for quoted, word in WORD.findall(line)]
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _names(line: str, delimiter: str) -> tuple[str, ...]:
    # NumPy writes its header as a comment, and does not put its delimiter between the names.
    words = line[0] == "#" and (delimiter == SPACES or delimiter not in line)
    cells = split(line.lstrip("#"), SPACES) if words else split(line.removeprefix("#"), delimiter)
    return tuple(unicodedata.normalize("NFC", cell.strip()) for cell in cells)


def _filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _fits(names: Sequence[str], width: int, delimiter: str) -> bool:
    if delimiter == SPACES:
        # Any title is made of words, so only the right number of them will do.
        return width - len(names) in (0, 1)
    return not width or (abs(len(names) - width) <= 1 and 2 * len(_filled(names)) >= width)


def _names_numbers(names: Sequence[str], body: list[list[str]]) -> bool:
    """Whether a line that has numbers is a header all the same: 0, 1, 2 as pandas writes, or a word above numbers."""
    if _filled(names) == list(map(str, range(len(_filled(names))))):
        return True
    rows = [row for row in body[1:] if len(row) == len(names)]
    words = [at for at, name in enumerate(names) if name.lower() not in EMPTY and not is_number(name)]
    return bool(rows) and any(all(is_number(row[at]) for row in rows) for at in words)


def _header_under(delimiter: str, lines: Sequence[str], wanted: set[str]) -> tuple[tuple[int, ...], int] | None:
    """The likeliest header's merit, and its index."""
    plain = [line for line in lines[-ROWS_FOR_WIDTH:] if line.strip() and line[0] != "#"]
    body = [split(line, delimiter) for line in (plain if len(plain) > 1 else plain + list(lines[-2:]))]
    widths = Counter(len(row) for row in body if any(map(is_number, filter(None, row))))
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    found, in_rows = [], False
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        if (in_rows and not any(name in line for name in wanted)) or (delimiter == STARS and line[0] != STARS):
            continue
        names = _names(line, delimiter)
        filled, comment = _filled(names), line.startswith("#")
        if comment and delimiter not in line and len(names) != width:
            continue
        numeric, known = any(map(is_number, filled)), len(wanted.intersection(names))
        likely = len(filled) > 1 and not in_rows and _fits(names, width, delimiter) and not RULE.fullmatch(line)
        if known > 1 or (likely and (not numeric or (len(filled) >= width - 1 and _names_numbers(names, body)))):
            exact = delimiter != SPACES or len(names) == width
            found.append(
                ((known, width > 1, not numeric, exact, not comment, len(filled) * (delimiter != SPACES)), index)
            )
        in_rows = in_rows or (numeric and not comment and len(filled) >= width)
    if not found:
        return None
    # A header that recurs is the first. Otherwise a title comes before the header.
    merit, index = max(found)
    return merit, min(other for _, other in found if lines[other] == lines[index])


def _has_labels(header: str, lines: Sequence[str], delimiter: str, wanted: Collection[str]) -> bool:
    """Whether each row starts with a label that has no name above it."""
    names = _names(header, delimiter)
    rows = [split(line, delimiter) for line in lines]
    numbers = [row[0] for row in rows if len(row) == len(names) + 1 and row[0].isdecimal()]
    # Joined frames of pandas repeat some of their labels.
    if delimiter == SPACES and header[0] in ' "' and 2 * len(set(numbers)) > len(rows):
        return True
    if delimiter == STARS or header[0] == "#" or not names[0]:
        return False
    lines = [line for line, row in zip(lines, rows, strict=True) if _filled(row)]
    rows = [row for row in rows if _filled(row)]
    if not names[-1]:
        # The header ends in a delimiter: like each row, or because a spreadsheet has padded it to their width.
        is_padded = names[0] in wanted and all(len(row) == len(names) and row[-1].strip() for row in rows)
        if not is_padded:
            rows = [row[:-1] if not row[-1].strip() else [] for row in rows]
        names = names[:-1]
    # Where single spaces part the cells, one at the end of a line may stand before an empty cell.
    ends_in_space = (
        delimiter == SPACES
        and not header.rstrip("\n").endswith(" ")
        and all(line.rstrip("\n").endswith(" ") and line.count(" ") == len(names) for line in lines)
    )
    long_rows = [[*row, ""] if ends_in_space else row for row in rows]
    long_rows = [row for row in long_rows if len(row) == len(names) + 1]
    if 2 * len(long_rows) <= len(rows):
        return False
    some_are_bare = any(is_number(cell) and '"' not in cell for cell in lines[0].split(delimiter))
    return LongRows(
        names=names,
        rows=long_rows,
        quoted_first=some_are_bare and all(line[0] == '"' for line in lines) and delimiter not in long_rows[0][0],
        may_end_in_delimiter=ends_in_space or (delimiter != SPACES and not lines[0].rstrip().endswith('""')),
        wanted=wanted,
    ).have_labels()


def find_dialect(lines: Sequence[str], wanted: Collection[str]) -> Dialect | None:
    """From a file's first lines. None if no line names columns."""
    lines = [
        QUOTED.sub(lambda cell: cell[0] if len(cell[0]) < 1000 else '"text"', line)[:LONGEST_HEADER] for line in lines
    ]
    typical = sorted(filter(str.strip, lines), key=len)
    if len(typical) > 1:
        refuse_width(max(len(split(typical[(len(typical) - 1) // 2], delimiter)) for delimiter in DELIMITERS))
    headers = {delimiter: _header_under(delimiter, lines, set(wanted)) for delimiter in DELIMITERS}
    offers = [(header, delimiter) for delimiter, header in headers.items() if header]
    if not offers:
        return None
    (_, index), delimiter = max(offers, key=lambda offer: offer[0][0])
    header, below = lines[index], [line for line in lines[index + 1 :] if line.strip() and not RULE.fullmatch(line)]
    names = _names(header, delimiter)
    row_lines = [line for line in below if line[0] != "#"] or below
    rows = [split(line, delimiter) for line in row_lines]
    if _has_labels(header, row_lines, delimiter, wanted):
        names = ("", *names)
    single = (
        delimiter == SPACES
        and "  " not in header
        and 2 * sum(line.count(" ") == len(names) - 1 for line in below) > len(below)
    )
    return Dialect(delimiter, header, index + 1, names, [row for row in rows if len(row) == len(names)], single)
