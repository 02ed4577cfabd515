"""Rows with one cell more than the header. R and pandas write a label before each row, and no name above the labels.

If the last cell is empty, the rows may instead end in a delimiter. The wrong reading would shift every column.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from conrad_coffea.core.spelling import Notation, respell
from conrad_coffea.inputs.readers.limits import Unreadable

__all__ = ["LongRows", "is_number"]

COUNTER_NAME = re.compile(
    r"(.*[ _.])?(i|n|nr|no|id|idx|index|row|entry|run|lumi|ls|luminosityblock|event|evt|ev)"
    r"[ _.]?(number|num|nr|no|id)?",
    re.IGNORECASE,
)
LABEL_NAME = re.compile(r"(.*[ _.])?(name|label|key|tag|uuid|file|time|date|timestamp)", re.IGNORECASE)
WHOLE_NUMBER = re.compile(r"[-+]?\d+(\.0)?")
FEWEST_TELLING = 20
"""In fewer rows, whole numbers that were measured can all differ by chance."""


def is_number(cell: str) -> bool:
    try:
        return respell(cell, Notation(certain=True)) is not None
    except ValueError:
        return False


def _has_fractions(cells: list[str]) -> bool:
    return any(is_number(cell) for cell in cells if not WHOLE_NUMBER.fullmatch(cell))


@dataclass(frozen=True)
class LongRows:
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
        filled = sum(bool(row[-1].strip()) for row in self.rows)
        if 2 * filled > len(self.rows) or not self.may_end_in_delimiter:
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
        counts_rows = len(cells) > 2 and numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))
        # Neither text nor the row's number is a measurement, and a column of the config is never empty.
        if self.quoted_first and not is_text:
            return True
        if self.names[0] in self.wanted and (counts_rows or is_text):
            return True
        if self.names[-1] in self.wanted and not (self.names[0] in self.wanted and len(cells) >= FEWEST_TELLING):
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
