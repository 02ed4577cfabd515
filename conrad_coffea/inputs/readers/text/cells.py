"""Splits a line of text into cells."""

import csv
import re
import unicodedata
from collections.abc import Iterable

from conrad_coffea.core.spelling import Notation, respell

__all__ = ["QUOTED", "RULE", "SPACES", "STARS", "filled", "header_names", "is_number", "split"]

SPACES = " "
"""As a delimiter, it stands for any run of white space."""
STARS = "*"
"""The frame that ROOT's TTree::Scan draws."""
QUOTED = re.compile(r'"((?:[^"]++|"")*+)"')
WORD = re.compile(QUOTED.pattern + r"(?!\S)|(\S+)")
RULE = re.compile(r"[ \t|+:]*(?:[-=]{3,}+[ \t|+:]*)+\n?")
"""A line that is drawn below a header."""


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [word or quoted.replace('""', '"') for quoted, word in WORD.findall(line)]
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def header_names(line: str, delimiter: str) -> tuple[str, ...]:
    """The names of the columns, if this line is the header."""
    # NumPy writes its header as a comment, and does not put its delimiter between the names.
    if line.startswith("#") and (delimiter == SPACES or delimiter not in line):
        cells = split(line.lstrip("#"), SPACES)
    else:
        cells = split(line.removeprefix("#"), delimiter)
    return tuple(unicodedata.normalize("NFC", cell.strip()) for cell in cells)


def filled(cells: Iterable[str]) -> list[str]:
    """The cells that are not blank."""
    return [cell for cell in cells if cell.strip()]


def is_number(cell: str) -> bool:
    try:
        return respell(cell, Notation(certain=True)) is not None
    except ValueError:
        return False
