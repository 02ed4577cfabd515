"""What a dataset's metadata says about its tables."""

import re
from dataclasses import dataclass
from typing import Any

from conrad_coffea.config.documents import describe
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.tables.where import Condition, read_where

__all__ = ["Options", "read_options"]

LOOKALIKES = {
    "where": re.compile(r"where|were|wher|whre|wehre|wheer|cuts?|filters?|query|select"),
    "weight": re.compile(r"(event)?weights?(columns?|cols?|branch|name)?|wieght|weigth"),
    "event_id": re.compile(r"(event)?ids?(columns?|cols?)?|identifiers?|identity"),
    "decimal": re.compile(r"decimal(mark|point|separator)?"),
}
"""In lower case and without separators. Ignoring one of these would give a wrong number in silence."""


@dataclass(frozen=True)
class Options:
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


def read_options(dataset: Dataset) -> Options:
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
    return Options(read_where(metadata.get("where")), weight, _identifiers(metadata.get("event_id")), decimal)
