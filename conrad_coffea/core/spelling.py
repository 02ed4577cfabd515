"""Numbers as people write them: with decimal commas, grouped thousands, and words for "no value"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

__all__ = ["EMPTY", "Notation", "marks_in", "respell"]

EMPTY = ("", "nan", "na", "n/a", "<na>", "null", "none", "#n/a", "#div/0!", "#num!", "#value!", "\\n")
WORDS = {"true": "1", "false": "0"}
OTHER = {".": ",", ",": "."}
PLAIN = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf|infinity)")
EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
"""1,234 is a little over one, or over a thousand."""
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,'’ \u00a0\u202f\u2009])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")


@dataclass(frozen=True)
class Notation:
    """How a column is written."""

    decimal: str | None = "."
    """None where nothing tells."""
    certain: bool = False
    """Whether the other mark can be taken to group thousands."""


def _tidy(cell: str) -> str:
    return cell.strip().lower().replace("−", "-")


def _unambiguous(text: str) -> tuple[str | None, str | None]:
    """The plain spelling, if this is a number, and the decimal mark that it implies."""
    if grouped := GROUPED.fullmatch(text):
        return text.replace(grouped[1], "").replace(",", "."), grouped[2] or OTHER.get(grouped[1])
    if PLAIN.fullmatch(pointed := text.replace(",", ".")):
        return pointed, next((mark for mark in OTHER if mark in text), None)
    return None, None


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    found = (_unambiguous(text)[1] for text in map(_tidy, cells) if not EITHER.fullmatch(text))
    return {mark for mark in found if mark}


def respell(cell: str, notation: Notation) -> str | None:
    """As Python would write it, or None for no value. A ValueError gives the cause and the remedy."""
    text = _tidy(cell)
    if text in EMPTY or text in WORDS:
        return WORDS.get(text)
    if either := EITHER.fullmatch(text):
        small, large = text.replace(",", "."), text.replace(either[1], "")
        if either[1] == notation.decimal:
            return small
        if notation.certain:
            return large
        raise ValueError(
            f'could be {small} or {large}. Give the decimal mark in the dataset\'s metadata: "decimal": "." or ","'
        )
    if (number := _unambiguous(text)[0]) is None:
        raise ValueError("is not a number. Correct the cell, or leave it empty to drop the row")
    return number.removeprefix("+")
