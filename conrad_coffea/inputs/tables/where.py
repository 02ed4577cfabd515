"""A dataset's `where`: the rows in which each named column equals a value, or lies strictly between two bounds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.options import Condition
from conrad_coffea.inputs.readers.nested import TEXT, kind_of
from conrad_coffea.inputs.readers.source import Cells
from conrad_coffea.inputs.tables.values import fault, numbers, texts

__all__ = ["near_misses", "select"]

MARKS = r"^['\"]+|[^\pL\pN+−-]+$"
"""Quotes before a text, and marks after it. A sign is no such mark: mu+ is not a misspelt mu-."""


def select(conditions: tuple[Condition, ...], cells: Cells, rows: int) -> tuple[Array, dict[str, Array]]:
    """The rows that fail no condition, and by column the rows that have a value to test."""
    on_text = [condition for condition in conditions if isinstance(condition.equals, str)]
    on_numbers = [condition for condition in conditions if not isinstance(condition.equals, str)]
    remaining = np.ones(rows, bool)
    known = {}
    # Conditions on text come first, since the rows that they rule out may hold anything.
    for condition in on_text + on_numbers:
        if isinstance(condition.equals, str):
            passed, has_value = _test_text(condition.column, condition.equals, cells)
        else:
            passed, has_value = _test_numbers(condition, cells, needed=remaining)
        remaining &= passed | ~has_value
        known[condition.column] = has_value
    return remaining, known


def near_misses(conditions: tuple[Condition, ...], cells: Cells) -> dict[str, int]:
    """By column, how many cells differ from the wanted text only in case or in `MARKS`."""
    counts = {
        condition.column: _count_near_misses(texts(cells, condition.column), condition.equals)
        for condition in conditions
        if isinstance(condition.equals, str)
    }
    return {name: count for name, count in counts.items() if count}


def _test_text(name: str, wanted: str, cells: Cells) -> tuple[Array, Array]:
    """Which rows hold the wanted text, and which have a value."""
    column = cells.columns[name]
    if column.null_count == len(column):
        # A column without any value may be stored as numbers.
        return np.zeros(len(column), bool), np.zeros(len(column), bool)
    if kind_of(column.type) != TEXT:
        raise InputError(f'the column "{name}" holds numbers, but where asks for the text "{wanted}". Drop the quotes.')
    text = texts(cells, name).fill_null("")
    is_garbled = pc.match_substring(text, "\ufffd").to_numpy(zero_copy_only=False)
    if is_garbled.any() and not wanted.isascii():
        raise fault(cells, name, int(is_garbled.argmax()), "is in an unknown encoding. Save the file as UTF-8")
    is_equal = pc.equal(text, wanted).to_numpy(zero_copy_only=False)
    is_filled = pc.not_equal(text, "").to_numpy(zero_copy_only=False)
    return is_equal, is_equal | is_filled


@np.errstate(over="ignore")
def _test_numbers(condition: Condition, cells: Cells, needed: Array) -> tuple[Array, Array]:
    """Which rows pass, and which have a value."""
    values, known = numbers(cells, condition.column, needed)
    passed = known.copy()
    # Against Python's numbers NumPy compares in the column's own precision, so that a float32 0.1 equals 0.1.
    if condition.equals is not None:
        passed &= values == condition.equals
    if condition.low is not None:
        passed &= values > condition.low
    if condition.high is not None:
        passed &= values < condition.high
    return passed, known


def _count_near_misses(text: pa.Array, wanted: str) -> int:
    bare_wanted = _bare(pa.array([wanted], pa.large_string()))[0]
    if not bare_wanted.as_py():
        return 0
    tally = pc.value_counts(text.drop_null())
    values = tally.field("values")
    is_near = pc.and_(pc.equal(_bare(values), bare_wanted), pc.not_equal(values, wanted))
    return pc.sum(tally.field("counts").filter(is_near)).as_py() or 0


def _bare(text: pa.Array) -> pa.Array:
    return pc.utf8_lower(pc.replace_substring_regex(text, MARKS, ""))
