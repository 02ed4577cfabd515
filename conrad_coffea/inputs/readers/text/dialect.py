"""How a text table is written: its delimiter, its header, and its decimal marks."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from conrad_coffea.core.spelling import Notation, marks_in
from conrad_coffea.inputs.readers.limits import refuse_width
from conrad_coffea.inputs.readers.text.cells import QUOTED, RULE, SPACES, filled, header_names, is_number, split
from conrad_coffea.inputs.readers.text.header import DELIMITERS, SAMPLE_ROWS, find_header
from conrad_coffea.inputs.readers.text.labels import has_labels

__all__ = ["Dialect", "find_dialect"]

LONGEST_HEADER = 2**21
LONGEST_QUOTE = 1000
"""In characters. Longer lines and quoted cells are shortened while the header is sought."""
ROWS_FOR_MARKS = 200
"""How many rows are searched for the decimal marks of the whole table."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: str
    """The line as it is written."""
    header_line: int
    """The header's number, counting from 1."""
    names: tuple[str, ...]
    """An unnamed column has an empty name."""
    first_rows: list[list[str]]
    has_single_spaces: bool
    """Whether one space parts the cells, so that two enclose an empty one."""

    def cells(self, line: str) -> list[str]:
        cells = split(line, self.delimiter)
        if self.has_single_spaces and len(cells) < len(self.names):
            with_empty_cells = next(csv.reader([line], delimiter=SPACES))
            if len(with_empty_cells) == len(self.names):
                return with_empty_cells
        return cells

    def fits(self, cells: list[str]) -> bool:
        """Whether a row has a cell under each name, and none filled beyond the header."""
        return len(cells) >= self._fewest_cells and not filled(cells[len(self.names) :])

    def kind_of_hash(self, line: str) -> Literal["row", "comment", "row in a comment"]:
        """What a line is that starts with #. A row's first cell may be #N/A, or a text such as "# 1"."""
        cells = self.cells(line)
        if not self.fits(cells):
            return "comment"
        if not line.startswith("# ") and self.delimiter != SPACES:
            return "row"
        expected_numbers = [cells[index] for index in self._number_columns if 0 < index < len(cells)]
        number_count = sum(map(is_number, expected_numbers))
        if not expected_numbers or 2 * number_count < len(expected_numbers):
            return "comment"
        return "row in a comment" if 0 in self._number_columns else "row"

    def notation(self, name: str) -> Notation:
        """What the column's own numbers prove, or else those of the other columns, or else the delimiter."""
        index = self.names.index(name)
        column_marks = marks_in(row[index] for row in self.first_rows)
        if len(column_marks) == 1:
            return Notation(column_marks.pop(), certain=True)
        if column_marks:
            return Notation(None)
        if self.delimiter == "," and "," not in self._table_marks:
            return Notation(".")
        if len(self._table_marks) == 1:
            return Notation(next(iter(self._table_marks)))
        if self._table_marks or self.delimiter == ";":
            return Notation(None)
        return Notation(".")

    @cached_property
    def _fewest_cells(self) -> int:
        return max(index for index, name in enumerate(self.names) if name) + 1

    @cached_property
    def _number_columns(self) -> list[int]:
        rows = self.first_rows[:SAMPLE_ROWS]
        return [index for index in range(len(self.names)) if any(is_number(row[index]) for row in rows)]

    @cached_property
    def _table_marks(self) -> set[str]:
        return marks_in(cell for row in self.first_rows[:ROWS_FOR_MARKS] for cell in row)


def find_dialect(lines: Sequence[str], wanted: Collection[str]) -> Dialect | None:
    """The dialect of a file with these first lines, or None if no line names columns."""
    lines = [QUOTED.sub(_shorten_quote, line)[:LONGEST_HEADER] for line in lines]
    _refuse_too_many_columns(lines)
    header = find_header(lines, wanted)
    if header is None:
        return None
    delimiter = header.delimiter
    header_text = lines[header.index]
    lines_below = [line for line in lines[header.index + 1 :] if line.strip() and not RULE.fullmatch(line)]
    row_lines = [line for line in lines_below if not line.startswith("#")] or lines_below
    rows = [split(line, delimiter) for line in row_lines]
    names = header_names(header_text, delimiter)
    if has_labels(header_text, row_lines, delimiter, wanted):
        names = ("", *names)
    single_spaced = [line for line in lines_below if line.count(" ") == len(names) - 1]
    return Dialect(
        delimiter=delimiter,
        header=header_text,
        header_line=header.index + 1,
        names=names,
        first_rows=[row for row in rows if len(row) == len(names)],
        has_single_spaces=delimiter == SPACES and "  " not in header_text and 2 * len(single_spaced) > len(lines_below),
    )


def _shorten_quote(quoted: re.Match[str]) -> str:
    return quoted[0] if len(quoted[0]) < LONGEST_QUOTE else '"text"'


def _refuse_too_many_columns(lines: list[str]) -> None:
    by_length = sorted(filled(lines), key=len)
    if len(by_length) > 1:
        median_line = by_length[(len(by_length) - 1) // 2]
        refuse_width(max(len(split(median_line, delimiter)) for delimiter in DELIMITERS))
