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


def fault(cells: Cells, name: str, row: int, cause: str) -> InputError:
    return InputError(f'{cells.place(row)}, column "{name}": {describe(cells.columns[name][row].as_py())} {cause}.')


def texts(cells: Cells, name: str) -> pa.Array:
    """Without the spaces around each."""
    try:
        return pc.utf8_trim_whitespace(cells.columns[name].cast(pa.large_string()))
    except pa.ArrowInvalid as error:
        raise InputError(f'the column "{name}" holds bytes that are no text. Save it as numbers.') from error


def _parse(text: pa.Array) -> pa.Array:
    """Whole numbers keep all their digits."""
    values = text.cast(pa.float64())
    rounded = (pc.max(pc.abs(values)).as_py() or 0) >= 2**53
    for kind in (pa.int64(), pa.uint64()) if rounded else ():
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    return values


def _from_text(cells: Cells, name: str, needed: Array | None) -> pa.Array:
    text, notation = texts(cells, name), cells.notations.get(name, Notation())
    empty = pc.is_in(pc.ascii_lower(text), pa.array(EMPTY, text.type))
    text = pc.if_else(empty if needed is None else pc.or_(empty, pa.array(~needed)), None, text)
    foreign = {".": "", ",": "[.]", None: "[.,]"}[notation.decimal]
    if not foreign or not pc.any(pc.match_substring_regex(text, foreign)).as_py():
        with suppress(pa.ArrowInvalid):
            return _parse(pc.replace_substring(text, ",", ".") if foreign else text)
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
    values = (array.fill_null(0) if pa.types.is_integer(array.type) else array).to_numpy(zero_copy_only=False)
    return values, known & np.isfinite(values)


def floats(cells: Cells, name: str, needed: Array | None = None) -> Array:
    """Float64, with NaN for no value."""
    values, known = numbers(cells, name, needed)
    return np.where(known, values.astype(np.float64), np.nan)


def whole_numbers(cells: Cells, name: str, needed: Array | None = None) -> tuple[Array, Array]:
    """Int64, in which the upper half of uint64 is negative, and which values are there."""
    values, known = numbers(cells, name, needed)
    values = np.where(known if needed is None else known & needed, values, np.zeros_like(values))
    if values.dtype.kind == "f":
        inexact = (values != np.floor(values)) | (np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1))
        if inexact.any():
            cause = "is no exact whole number, and cannot identify an event. Save the column as integers"
            raise fault(cells, name, int(inexact.argmax()), cause)
    return values.astype(np.int64), known
