"""What a dataset's metadata says about its tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from conrad_coffea.config.documents import describe
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.datasets import Dataset

__all__ = ["Condition", "TableOptions", "read_options", "read_where"]

LOOKALIKES = {
    "where": re.compile(r"where|were|wher|whre|wehre|wheer|cuts?|filters?|query|select"),
    "weight": re.compile(r"(event)?weights?(columns?|cols?|branch|name)?|wieght|weigth"),
    "event_id": re.compile(r"(event)?ids?(columns?|cols?)?|identifiers?|identity"),
    "decimal": re.compile(r"decimal(mark|point|separator)?"),
}
"""In lower case and without separators. Ignoring one of these would give a wrong number in silence."""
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
    if math.isnan(bound):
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


@dataclass(frozen=True)
class TableOptions:
    where: tuple[Condition, ...] = ()
    weight: str | None = None
    event_id: tuple[str, ...] | None = None
    """The columns that identify an event. Empty says that every row is another event."""
    decimal: str | None = None


def _identifiers(given: Any) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else given
    if names is None:
        return None
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f'metadata.event_id: {describe(given)} names no columns. Give a list such as ["run", "lumi", "event"].'
        )
    return tuple(dict.fromkeys(names))


def read_options(dataset: Dataset) -> TableOptions:
    metadata = dataset.metadata
    for key in metadata:
        for meant, pattern in LOOKALIKES.items():
            if meant not in metadata and pattern.fullmatch(re.sub(r"[-_\s]", "", key.lower())):
                raise InputError(
                    f'metadata: unknown key "{key}". Did you mean "{meant}"? If the key is your own, '
                    f'give "{meant}" too, which may be null.'
                )
    weight, decimal = metadata.get("weight"), metadata.get("decimal")
    if not isinstance(weight, str | None):
        raise InputError(f"metadata.weight: {describe(weight)} is not the name of a column. Give one, in quotes.")
    if decimal not in (None, ".", ","):
        raise InputError(f'metadata.decimal: {describe(decimal)} is no decimal mark. Give "." or ",".')
    return TableOptions(read_where(metadata.get("where")), weight, _identifiers(metadata.get("event_id")), decimal)
