"""Numbers as people write them: with decimal commas, grouped thousands, and words for "no value"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

__all__ = ["EMPTY", "Notation", "marks_in", "respell"]

EMPTY = ("", "nan", "na", "n/a", "<na>", "null", "none", "#n/a", "#div/0!", "#num!", "#value!", "\\n")
BOOLEANS = {"true": "1", "false": "0"}
OTHER_MARK = {".": ",", ",": "."}
PLAIN = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf|infinity)")
AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,])[0-9]{3}")
"""1,234 is a little over one, or over a thousand."""
GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}"
    r"(?P<thousands>[.,'’ \u00a0\u202f\u2009])[0-9]{3}(?:(?P=thousands)[0-9]{3})*"
    r"(?:(?!(?P=thousands))(?P<decimal>[.,])[0-9]*)?"
)
"""A number whose thousands are set apart, such as 1,234.5 or 1 234,5."""


@dataclass(frozen=True)
class Notation:
    """How the numbers of a column are written."""

    decimal: str | None = "."
    """The decimal mark, or None if nothing tells it."""
    certain: bool = False
    """Whether the other mark can be taken to group thousands."""


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = {_decimal_mark(_tidy(cell)) for cell in cells}
    return {mark for mark in marks if mark}


def respell(cell: str, notation: Notation) -> str | None:
    """The cell's number as Python writes it, or None for no value. A ValueError gives the cause and the remedy."""
    text = _tidy(cell)
    if text in EMPTY:
        return None
    if text in BOOLEANS:
        return BOOLEANS[text]
    if ambiguous := AMBIGUOUS.fullmatch(text):
        return _choose_reading(text, ambiguous["mark"], notation)
    if grouped := GROUPED.fullmatch(text):
        text = text.replace(grouped["thousands"], "")
    number = text.replace(",", ".")
    if not PLAIN.fullmatch(number):
        raise ValueError("is not a number. Correct the cell, or leave it empty to drop the row")
    return number.removeprefix("+")


def _tidy(cell: str) -> str:
    return cell.strip().lower().replace("−", "-")


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that a cell proves, if it is a number that can be read in only one way."""
    if AMBIGUOUS.fullmatch(text):
        return None
    if grouped := GROUPED.fullmatch(text):
        return grouped["decimal"] or OTHER_MARK.get(grouped["thousands"])
    if PLAIN.fullmatch(text.replace(",", ".")):
        return next((mark for mark in ".," if mark in text), None)
    return None


def _choose_reading(text: str, mark: str, notation: Notation) -> str:
    as_fraction = text.replace(",", ".")
    as_thousands = text.replace(mark, "")
    if mark == notation.decimal:
        return as_fraction
    if notation.certain:
        return as_thousands
    raise ValueError(
        f"could be {as_fraction} or {as_thousands}. "
        'Give the decimal mark in the dataset\'s metadata: "decimal": "." or ","'
    )
