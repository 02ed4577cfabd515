"""What a dataset's metadata says about its tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from conrad_coffea.config.documents import describe
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import simplify_key

__all__ = ["Condition", "TableOptions", "read_options", "read_where"]

LOOKALIKES = {
    "where": re.compile(r"where|were|wher|whre|wehre|wheer|cuts?|filters?|query|select"),
    "weight": re.compile(r"(event)?weights?(columns?|cols?|branch|name)?|wieght|weigth"),
    "event_id": re.compile(r"(event)?ids?(columns?|cols?)?|identifiers?|identity"),
    "decimal": re.compile(r"decimal(mark|point|separator)?"),
}
"""Keys that are refused, by the one that was probably meant. Ignoring them would give a wrong number in silence."""
FORMS = "Give a value, or [low, high] with null for no bound."


@dataclass(frozen=True)
class Condition:
    """A column must equal a value, or lie strictly between two bounds."""

    column: str
    equals: float | str | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class TableOptions:
    where: tuple[Condition, ...] = ()
    weight: str | None = None
    event_id: tuple[str, ...] | None = None
    """The columns that identify an event. An empty tuple says that every row is another event."""
    decimal: str | None = None


def read_options(dataset: Dataset) -> TableOptions:
    metadata = dataset.metadata
    _refuse_lookalikes(metadata)
    weight = metadata.get("weight")
    if not isinstance(weight, str | None):
        raise InputError(f"metadata.weight: {describe(weight)} is not the name of a column. Give one, in quotes.")
    decimal = metadata.get("decimal")
    if decimal not in (None, ".", ","):
        raise InputError(f'metadata.decimal: {describe(decimal)} is no decimal mark. Give "." or ",".')
    return TableOptions(
        where=read_where(metadata.get("where")),
        weight=weight,
        event_id=_read_identifiers(metadata.get("event_id")),
        decimal=decimal,
    )


def read_where(given: Any) -> tuple[Condition, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise InputError(
            f"metadata.where is {describe(given)}, but is never evaluated as code. "
            'Give conditions by column, as in {"same_sign": 0, "mass": [12, null]}.'
        )
    return tuple(_read_condition(column, condition) for column, condition in given.items())


def _refuse_lookalikes(metadata: Mapping[str, Any]) -> None:
    for key in metadata:
        for meant, pattern in LOOKALIKES.items():
            if meant not in metadata and pattern.fullmatch(simplify_key(key)):
                raise InputError(
                    f'metadata: unknown key "{key}". Did you mean "{meant}"? If the key is your own, '
                    f'give "{meant}" too, which may be null.'
                )


def _read_condition(column: str, given: Any) -> Condition:
    if isinstance(given, str):
        return Condition(column, equals=given.strip())
    if isinstance(given, bool):
        return Condition(column, equals=int(given))
    if isinstance(given, int | float):
        return Condition(column, equals=given)
    is_pair = isinstance(given, list) and len(given) == 2
    if not is_pair or not all(map(_is_bound, given)):
        raise InputError(f"metadata.where.{column}: {describe(given)} is no condition. {FORMS}")
    low, high = (float(bound) if isinstance(bound, str) else bound for bound in given)
    if low is not None and high is not None and low >= high:
        raise InputError(f"metadata.where.{column}: nothing lies strictly between {low} and {high}. {FORMS}")
    return Condition(column, low=low, high=high)


def _is_bound(value: Any) -> bool:
    if not isinstance(value, str):
        return value is None or type(value) in (int, float)
    # YAML takes 1e3 for text.
    try:
        return not math.isnan(float(value))
    except ValueError:
        return False


def _read_identifiers(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f'metadata.event_id: {describe(given)} names no columns. Give a list such as ["run", "lumi", "event"].'
        )
    return tuple(dict.fromkeys(names))
