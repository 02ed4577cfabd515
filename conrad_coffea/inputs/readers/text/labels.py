"""Rows with one cell more than the header. R and pandas write a label before each row, and no name above the labels.

If the last cell is empty, the rows may instead end in a delimiter. The wrong reading would shift every column.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.text.cells import SPACES, STARS, filled, header_names, is_number, split

__all__ = ["has_labels"]

COUNTER_NAME = re.compile(
    r"(.*[ _.])?(i|n|nr|no|id|idx|index|row|entry|run|lumi|ls|luminosityblock|event|evt|ev)"
    r"[ _.]?(number|num|nr|no|id)?",
    re.IGNORECASE,
)
LABEL_NAME = re.compile(r"(.*[ _.])?(name|label|key|tag|uuid|file|time|date|timestamp)", re.IGNORECASE)
WHOLE_NUMBER = re.compile(r"[-+]?\d+(\.0)?")
FEWEST_TELLING = 20
"""In fewer rows, whole numbers that were measured can all differ by chance."""


def has_labels(header: str, lines: Sequence[str], delimiter: str, wanted: Collection[str]) -> bool:
    """Whether each of these lines below the header starts with a label that has no name above it."""
    names = header_names(header, delimiter)
    if delimiter == SPACES and header[0] in ' "' and _start_with_row_numbers(lines, len(names)):
        return True
    if delimiter == STARS or header.startswith("#") or not names[0]:
        return False
    lines = [line for line in lines if filled(split(line, delimiter))]
    rows = [split(line, delimiter) for line in lines]
    if not names[-1]:
        # The header ends in a delimiter: like each row, or because a spreadsheet has padded it to their width.
        is_padded = names[0] in wanted and all(len(row) == len(names) and row[-1].strip() for row in rows)
        names = names[:-1]
        if not is_padded:
            rows = [row[:-1] for row in rows if not row[-1].strip()]
    ends_in_space = delimiter == SPACES and _end_in_empty_cell(header, lines, len(names))
    if ends_in_space:
        rows = [[*row, ""] for row in rows]
    long_rows = [row for row in rows if len(row) == len(names) + 1]
    if 2 * len(long_rows) <= len(lines):
        return False

    has_bare_numbers = any(is_number(cell) and '"' not in cell for cell in lines[0].split(delimiter))
    start_with_quotes = all(line.startswith('"') for line in lines)
    ends_in_empty_quotes = lines[0].rstrip().endswith('""')
    return _LongRows(
        names=names,
        rows=long_rows,
        quoted_first=has_bare_numbers and start_with_quotes and delimiter not in long_rows[0][0],
        may_end_in_delimiter=ends_in_space or (delimiter != SPACES and not ends_in_empty_quotes),
        wanted=wanted,
    ).have_labels()


def _start_with_row_numbers(lines: Sequence[str], name_count: int) -> bool:
    """For lines that are parted by spaces. Joined frames of pandas repeat some numbers, so most of them suffice."""
    rows = [split(line, SPACES) for line in lines]
    row_numbers = {row[0] for row in rows if len(row) == name_count + 1 and row[0].isdecimal()}
    return 2 * len(row_numbers) > len(rows)


def _end_in_empty_cell(header: str, lines: Sequence[str], name_count: int) -> bool:
    """Where single spaces part the cells, one at the end of each line may stand before an empty cell."""
    if header.rstrip("\n").endswith(" "):
        return False
    return all(line.rstrip("\n").endswith(" ") and line.count(" ") == name_count for line in lines)


def _has_fractions(cells: list[str]) -> bool:
    return any(is_number(cell) for cell in cells if not WHOLE_NUMBER.fullmatch(cell))


@dataclass(frozen=True)
class _LongRows:
    names: Sequence[str]
    rows: list[list[str]]
    """The first few. Each has one cell more than there are names."""
    quoted_first: bool
    """Whether the first cells are in quotes although other numbers are not, as R writes them."""
    may_end_in_delimiter: bool
    wanted: Collection[str]
    """The columns of the config, which hold measured numbers."""

    def have_labels(self) -> bool:
        if not self._could_be_labels() or self._labels_would_misplace_a_counter():
            return False
        last_cells = filled(self._column(-1))
        if 2 * len(last_cells) > len(self.rows) or not self.may_end_in_delimiter:
            return True
        return self._choose_reading()

    def _column(self, index: int) -> list[str]:
        return [row[index].strip() for row in self.rows]

    def _could_be_labels(self) -> bool:
        """Labels differ from each other, and are no fractions."""
        cells = self._column(0)
        has_fractions = _has_fractions(cells)
        is_one_measurement = len(cells) == 1 and cells[0].isdecimal() and int(cells[0]) > 1
        return len(set(cells)) == len(cells) and (self.quoted_first or not (has_fractions or is_one_measurement))

    def _labels_would_misplace_a_counter(self) -> bool:
        """Whether a column such as `event` holds whole numbers only if the rows have no labels."""
        for index, name in enumerate(self.names):
            if not COUNTER_NAME.fullmatch(name):
                continue
            whole_without_labels = all(map(WHOLE_NUMBER.fullmatch, self._column(index)))
            if whole_without_labels and _has_fractions(self._column(index + 1)):
                return True
        return False

    def _choose_reading(self) -> bool:
        """True for labels and an empty last column, and False for a delimiter at the end of each row."""
        cells = self._column(0)
        numbers = [int(cell.removesuffix(".0")) for cell in cells if WHOLE_NUMBER.fullmatch(cell)]
        is_text = not numbers
        from_zero = list(range(len(cells)))
        from_one = list(range(1, len(cells) + 1))
        counts_rows = len(cells) > 2 and numbers in (from_zero, from_one)
        first_is_wanted = self.names[0] in self.wanted
        if self.quoted_first and not is_text:
            return True
        # Neither text nor the row's number is a measurement.
        if first_is_wanted and (counts_rows or is_text):
            return True
        # A column of the config is never empty.
        if self.names[-1] in self.wanted and not (first_is_wanted and len(cells) >= FEWEST_TELLING):
            return False
        names_the_text = LABEL_NAME.fullmatch(self.names[0]) or COUNTER_NAME.fullmatch(self.names[0])
        if is_text and names_the_text and all(map(is_number, self._column(1))):
            return False
        is_rising = all(earlier < later for earlier, later in pairwise(numbers))
        if not is_rising and len(cells) < FEWEST_TELLING:
            return False
        raise Unreadable(
            f"its rows have one cell more than the header, and the last is empty. Either each row starts with a label, "
            f'such as "{cells[0]}", or it ends in a delimiter, and the two cannot be told apart. If these are labels, '
            'start the header with a name for them, such as "row". If not, end the header with a delimiter too.'
        )
