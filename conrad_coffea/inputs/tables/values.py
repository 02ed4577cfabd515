"""A column's cells as NumPy numbers, or a message that names the cell at fault."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conrad_coffea.config.documents import describe
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.spelling import EMPTY, Notation, respell
from conrad_coffea.inputs.readers.nested import TEXT, kind_of
from conrad_coffea.inputs.readers.source import Cells

__all__ = ["fault", "floats", "numbers", "texts", "whole_numbers"]


LARGEST_EXACT = 2**53
"""From here on, float64 rounds whole numbers."""


def fault(cells: Cells, name: str, row: int, cause: str) -> InputError:
    """An error that quotes one cell, and says where it is."""
    cell = cells.columns[name][row].as_py()
    return InputError(f'{cells.place(row)}, column "{name}": {describe(cell)} {cause}.')


def texts(cells: Cells, name: str) -> pa.Array:
    """The cells as text, without the spaces around them."""
    try:
        return pc.utf8_trim_whitespace(cells.columns[name].cast(pa.large_string()))
    except pa.ArrowInvalid as error:
        raise InputError(f'the column "{name}" holds bytes that are no text. Save it as numbers.') from error


def _parse(text: pa.Array) -> pa.Array:
    """Text as float64, or as integers if large whole numbers would lose digits."""
    values = text.cast(pa.float64())
    largest = pc.max(pc.abs(values)).as_py() or 0
    if largest >= LARGEST_EXACT:
        for integer_type in (pa.int64(), pa.uint64()):
            with suppress(pa.ArrowInvalid):
                return text.cast(integer_type)
    return values


def _from_text(cells: Cells, name: str, needed: Array | None) -> pa.Array:
    text = texts(cells, name)
    is_left_out = pc.is_in(pc.ascii_lower(text), pa.array(EMPTY, text.type))
    if needed is not None:
        is_left_out = pc.or_(is_left_out, pa.array(~needed))
    text = pc.if_else(is_left_out, None, text)
    notation = cells.notations.get(name, Notation())

    # Arrow converts a whole column at once, but only if its numbers are plainly written.
    with suppress(pa.ArrowInvalid):
        if notation.decimal == ".":
            return _parse(text)
        doubtful_marks = "[.]" if notation.decimal == "," else "[.,]"
        if not pc.any(pc.match_substring_regex(text, doubtful_marks)).as_py():
            return _parse(pc.replace_substring(text, ",", "."))

    spelled = []
    for row, cell in enumerate(text.to_pylist()):
        try:
            spelled.append(None if cell is None else respell(cell, notation))
        except ValueError as error:
            raise fault(cells, name, row, str(error)) from None
    return _parse(pa.array(spelled, pa.string()))


def numbers(cells: Cells, name: str, needed: Array | None = None) -> tuple[Array, Array]:
    """The values in their own type, and which of them are there and finite. Only `needed` rows can be at fault."""
    array = cells.columns[name]
    if kind_of(array.type) == TEXT:
        array = _from_text(cells, name, needed)
    elif pa.types.is_boolean(array.type):
        array = array.cast(pa.int8())
    elif not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = array.cast(pa.float64())
    known = array.is_valid().to_numpy(zero_copy_only=False)
    if pa.types.is_integer(array.type):
        # With an empty cell among them, NumPy would get the integers as floats.
        array = array.fill_null(0)
    values = array.to_numpy(zero_copy_only=False)
    return values, known & np.isfinite(values)


def floats(cells: Cells, name: str, needed: Array | None = None) -> Array:
    """The values as float64, with NaN for no value."""
    values, known = numbers(cells, name, needed)
    return np.where(known, values.astype(np.float64), np.nan)


def whole_numbers(cells: Cells, name: str, needed: Array | None = None) -> tuple[Array, Array]:
    """The values as int64, in which the upper half of uint64 is negative, and which of them are there."""
    values, known = numbers(cells, name, needed)
    is_used = known if needed is None else known & needed
    values = np.where(is_used, values, np.zeros_like(values))
    if values.dtype.kind == "f":
        largest_exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        inexact = (values != np.floor(values)) | (np.abs(values) > largest_exact)
        if inexact.any():
            cause = "is no exact whole number, and cannot identify an event. Save the column as integers"
            raise fault(cells, name, int(inexact.argmax()), cause)
    return values.astype(np.int64), known
