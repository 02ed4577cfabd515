"""The many shapes in which a processor may return columns, as checked tables."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np
from coffea.processor import column_accumulator

from conrad_coffea.columnar.origins import ORIGINS
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Table, fingerprint, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.leaves import numbers

__all__ = ["mapping_at", "named_arrays", "to_table", "unwrap"]


def mapping_at(parts: Mapping[str, Any], key: str) -> Mapping[Any, Any]:
    value = parts.get(key, {})
    if not isinstance(value, Mapping):
        raise InputError(f'The processor\'s "{key}" must be a dict by name, not {type(value).__name__}.')
    return value


def unwrap(value: Any) -> Any:
    """The array inside a column accumulator or a list of arrays."""
    if isinstance(value, column_accumulator):
        return value.value
    if isinstance(value, list) and value and all(isinstance(part, ak.Array | np.ndarray) for part in value):
        return ak.concatenate(value) if len(value) > 1 else value[0]
    return value


def named_arrays(value: Any) -> Mapping[str, Any] | None:
    """Columns by name, or None if the value has no names. An empty list stands for no rows."""
    value = unwrap(value)
    if isinstance(value, ak.Array) and value.fields:
        return {name: value[name] for name in value.fields}
    if isinstance(value, list) and not value:
        return {}
    return value if isinstance(value, Mapping) else None


@np.errstate(all="ignore")
def to_table(given: Mapping[str, Any], config: Config, label: str) -> Table:
    required = list(dict.fromkeys([config.tail_variable, *config.features]))
    given = given or {name: np.empty(0) for name in required}
    for name in required:
        if name not in given:
            role = "the tail variable" if name == config.tail_variable else "a feature"
            raise InputError(
                f'The processor\'s {label}: "{name}" is missing, and is {role}. {nearest(name, map(str, given))}'
            )
    names = dict.fromkeys(name for name in ("met", *required, "weight", "event_id") if name in given)
    arrays = {name: flat(given[name], f'The processor\'s {label}: "{name}"') for name in names}
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} {len(array)}" for name, array in arrays.items())
        raise InputError(f"The processor's {label}: the lengths differ ({lengths}). Apply the same selection to all.")
    ids, weights = arrays.pop("event_id", None), arrays.pop("weight", None)
    table: Table = {name: numbers(array).astype(np.float32) for name, array in arrays.items()}
    table["weight"] = np.ones(len(table[required[0]])) if weights is None else numbers(weights)
    valid = np.logical_and.reduce([np.isfinite(column) for column in table.values()])
    if ids is None:
        table["event_id"] = fingerprint(*(table[name] for name in sorted(arrays)))
    else:
        values = ak.to_numpy(ids)
        if len(values) and values.dtype.kind not in "iu":
            raise InputError(f'The processor\'s {label}: "event_id" must be whole numbers. Use event_ids(events).')
        table["event_id"] = np.ma.getdata(values).astype(np.uint64)
        valid &= ~np.ma.getmaskarray(values)
    table |= returned_origins(given, len(valid))
    return table if valid.all() else take(table, valid)


def returned_origins(given: Mapping[str, Any], rows: int) -> Table:
    """`origin_run` or plain `run`, and so on. Plain `entry` counts within whatever the processor had masked."""
    table = {}
    for name in ORIGINS:
        value = unwrap(given.get(name, None if name == "origin_entry" else given.get(name.removeprefix("origin_"))))
        if isinstance(value, ak.Array | np.ndarray) and value.ndim == 1 and len(value) == rows:
            values = ak.to_numpy(value)
            if values.dtype.kind in "iu":
                table[name] = np.ma.filled(values.astype(np.int64), -1)
    return table


def flat(value: Any, label: str) -> ak.Array:
    value = unwrap(value)
    if not isinstance(value, ak.Array | np.ndarray | list):
        raise InputError(f"{label} is {type(value).__name__}, not an array with one number an event.")
    array = ak.Array(value)
    if array.ndim > 1:
        raise InputError(f"{label} is jagged, with a list in each event. Pick one entry, for example with ak.firsts.")
    content = array.type.content
    content = content.content if isinstance(content, ak.types.OptionType) else content
    if not isinstance(content, ak.types.NumpyType | ak.types.UnknownType):
        raise InputError(f"{label} holds {content}, not numbers.")
    return array
