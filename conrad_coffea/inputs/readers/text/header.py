"""Finds the header among a file's first lines, and with it the delimiter. Titles and comments may come before it."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from conrad_coffea.core.spelling import EMPTY
from conrad_coffea.inputs.readers.text.cells import RULE, SPACES, STARS, filled, header_names, is_number, split

__all__ = ["DELIMITERS", "MOST_TITLE_LINES", "SAMPLE_ROWS", "Header", "find_header"]

DELIMITERS = ("\t", ";", ",", "|", STARS, SPACES)
"""In the order of preference: a comma may be a decimal mark, but a semicolon is not."""
MOST_TITLE_LINES = 200
SAMPLE_ROWS = 50
"""How many rows are looked at to tell what a row is like."""


class Merit(NamedTuple):
    """What speaks for a line as the header. The first field in which two lines differ decides between them."""

    wanted_names: int
    rows_have_several_cells: bool
    has_no_numbers: bool
    has_exact_width: bool
    is_no_comment: bool
    delimited_names: int


@dataclass(frozen=True)
class Header:
    delimiter: str
    index: int
    """Which of the file's lines it is, counting from 0."""
    merit: Merit


def find_header(lines: Sequence[str], wanted: Collection[str]) -> Header | None:
    """The likeliest header under any delimiter. `wanted` are the columns of the config."""
    headers = [_best_header(lines, delimiter, set(wanted)) for delimiter in DELIMITERS]
    return max(filter(None, headers), key=lambda header: header.merit, default=None)


def _best_header(lines: Sequence[str], delimiter: str, wanted: set[str]) -> Header | None:
    candidates = _candidates(lines, delimiter, wanted)
    if not candidates:
        return None
    # Of two equally good lines, the earlier one is a title. But a header that recurs is taken where it first stands.
    best = max(candidates, key=lambda header: (header.merit, header.index))
    first_index = min(header.index for header in candidates if lines[header.index] == lines[best.index])
    return replace(best, index=first_index)


def _candidates(lines: Sequence[str], delimiter: str, wanted: set[str]) -> list[Header]:
    """The lines that could be the header under this delimiter."""
    rows = _last_rows(lines, delimiter)
    width = _usual_width(rows)
    candidates = []
    rows_have_begun = False
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        if rows_have_begun and not any(name in line for name in wanted):
            continue
        if delimiter == STARS and line[0] != STARS:
            continue
        names = header_names(line, delimiter)
        is_comment = line.startswith("#")
        if is_comment and delimiter not in line and len(names) != width:
            continue
        name_count = len(filled(names))
        has_numbers = any(map(is_number, filled(names)))
        merit = Merit(
            wanted_names=len(wanted.intersection(names)),
            rows_have_several_cells=width > 1,
            has_no_numbers=not has_numbers,
            has_exact_width=delimiter != SPACES or len(names) == width,
            is_no_comment=not is_comment,
            delimited_names=0 if delimiter == SPACES else name_count,
        )
        is_plausible = name_count > 1 and not rows_have_begun and _fits(names, width, delimiter)
        if is_plausible and has_numbers:
            is_plausible = name_count >= width - 1 and _is_header_despite_numbers(names, rows)
        if merit.wanted_names > 1 or (is_plausible and not RULE.fullmatch(line)):
            candidates.append(Header(delimiter=delimiter, index=index, merit=merit))
        if has_numbers and not is_comment and name_count >= width:
            rows_have_begun = True
    return candidates


def _last_rows(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """The cells of the last lines, which are the likeliest to be rows."""
    row_lines = [line for line in lines[-SAMPLE_ROWS:] if line.strip() and not line.startswith("#")]
    if len(row_lines) < 2:
        row_lines += lines[-2:]
    return [split(line, delimiter) for line in row_lines]


def _usual_width(rows: list[list[str]]) -> int:
    """The most common number of cells among the rows that hold a number, or 0 if none does."""
    widths = Counter(len(row) for row in rows if any(is_number(cell) for cell in row if cell))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fits(names: Sequence[str], width: int, delimiter: str) -> bool:
    """Whether there are about as many names as a row has cells."""
    if delimiter == SPACES:
        # Any title is made of words, so only the right number of them will do.
        return width - len(names) in (0, 1)
    if not width:
        return True
    return abs(len(names) - width) <= 1 and 2 * len(filled(names)) >= width


def _is_header_despite_numbers(names: Sequence[str], rows: list[list[str]]) -> bool:
    """Whether the names are 0, 1, 2 as pandas writes them, or one is a word above a column of numbers."""
    filled_names = filled(names)
    if filled_names == [str(number) for number in range(len(filled_names))]:
        return True
    # In a short file, the first of these rows is the header itself.
    full_rows = [row for row in rows[1:] if len(row) == len(names)]
    if not full_rows:
        return False
    for index, name in enumerate(names):
        is_word = name.lower() not in EMPTY and not is_number(name)
        if is_word and all(is_number(row[index]) for row in full_rows):
            return True
    return False
