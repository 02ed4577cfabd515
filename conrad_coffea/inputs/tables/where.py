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


def _test_text(condition: Condition, cells: Cells) -> tuple[Array, Array]:
    name, wanted = condition.column, str(condition.equals)
    if kind_of(cells.columns[name].type) != TEXT:
        raise InputError(f'the column "{name}" holds numbers, but where asks for the text "{wanted}". Drop the quotes.')
    text = texts(cells, name).fill_null("")
    garbled = pc.match_substring(text, "\ufffd").to_numpy(zero_copy_only=False)
    if garbled.any() and not wanted.isascii():
        raise fault(cells, name, int(garbled.argmax()), "is in an unknown encoding. Save the file as UTF-8")
    equal, filled = (test.to_numpy(zero_copy_only=False) for test in (pc.equal(text, wanted), pc.not_equal(text, "")))
    return equal, equal | filled


@np.errstate(over="ignore")
def _test_numbers(condition: Condition, cells: Cells, needed: Array) -> tuple[Array, Array]:
    """Against Python's numbers NumPy compares in the column's own precision, so that a float32 0.1 equals 0.1."""
    values, known = numbers(cells, condition.column, needed)
    passed = known.copy()
    for test, value in ((np.equal, condition.equals), (np.greater, condition.low), (np.less, condition.high)):
        if value is not None:
            passed &= test(values, value)
    return passed, known


def select(conditions: tuple[Condition, ...], cells: Cells, rows: int) -> tuple[Array, dict[str, Array]]:
    """The rows that fail no condition, and by column the rows that have a value to test."""
    possible, known = np.ones(rows, bool), {}
    # Conditions on text come first: the rows that they rule out may hold anything.
    for condition in sorted(conditions, key=lambda one: not isinstance(one.equals, str)):
        on_text = isinstance(condition.equals, str) and cells.columns[condition.column].null_count < rows
        if isinstance(condition.equals, str) and not on_text:
            passed = filled = np.zeros(rows, bool)
        else:
            passed, filled = _test_text(condition, cells) if on_text else _test_numbers(condition, cells, possible)
        possible &= passed | ~filled
        known[condition.column] = filled
    return possible, known


def near_misses(conditions: tuple[Condition, ...], cells: Cells) -> dict[str, int]:
    """By column, how many cells differ from the wanted text only in case or in such marks."""
    counts = {}
    for name, wanted in ((one.column, one.equals) for one in conditions if isinstance(one.equals, str)):
        found = pc.value_counts(texts(cells, name).drop_null())
        values = pa.concat_arrays([pa.array([wanted], pa.large_string()), found.field("values")])
        bare = pc.utf8_lower(pc.replace_substring_regex(values, MARKS, ""))
        near = pc.and_(pc.equal(bare, bare[0]), pc.not_equal(values, wanted))[1:]
        if bare[0].as_py() and (count := pc.sum(found.field("counts").filter(near)).as_py()):
            counts[name] = count
    return counts
