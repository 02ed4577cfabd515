"""A dataset's `where`: the rows in which each named column equals a value, or lies strictly between two bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from conrad_coffea.config.documents import describe
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.tables.nested import TEXT, kind_of
from conrad_coffea.inputs.tables.source import Cells
from conrad_coffea.inputs.tables.values import fault, numbers, texts

__all__ = ["Condition", "read_where", "select"]

FORMS = "Give a value, or [low, high] with null for no bound."


@dataclass(frozen=True)
class Condition:
    column: str
    equals: float | str | None = None
    low: float | None = None
    high: float | None = None


def _bound(value: Any) -> float | None:
    if value is None or type(value) in (int, float):
        return value  # type: ignore[no-any-return]
    # YAML takes 1e3 for text.
    bound = float(value if isinstance(value, str) else "nan")
    if np.isnan(bound):
        raise ValueError
    return bound


def _condition(column: str, given: Any) -> Condition:
    if isinstance(given, str | int | float):
        return Condition(column, given.strip() if isinstance(given, str) else given + 0)
    try:
        low, high = map(_bound, given if isinstance(given, list) else ())
    except ValueError:
        raise InputError(f"metadata.where.{column}: {describe(given)} is no condition. {FORMS}") from None
    if low is not None and high is not None and low >= high:
        raise InputError(f"metadata.where.{column}: nothing lies strictly between {low} and {high}. {FORMS}")
    return Condition(column, None, low, high)


def read_where(given: Any) -> tuple[Condition, ...]:
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"metadata.where is {describe(given)}, but is never evaluated as code. "
            'Give conditions by column, as in {"same_sign": 0, "mass": [12, null]}.'
        )
    return tuple(_condition(column, condition) for column, condition in (given or {}).items())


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
