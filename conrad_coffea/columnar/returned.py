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
def to_table(returned: Mapping[str, Any], config: Config, label: str) -> Table:
    """The columns that a search needs, without the rows that lack a value. `label` names them in messages."""
    source = f"The processor's {label}"
    arrays = _checked_arrays(returned, config, source)
    ids = arrays.pop("event_id", None)
    weights = arrays.pop("weight", None)

    table: Table = {name: numbers(array).astype(np.float32) for name, array in arrays.items()}
    row_count = len(table[config.tail_variable])
    table["weight"] = np.ones(row_count) if weights is None else numbers(weights)
    is_valid = np.logical_and.reduce([np.isfinite(column) for column in table.values()])

    if ids is None:
        table["event_id"] = fingerprint(*(table[name] for name in sorted(arrays)))
    else:
        masked_ids = ak.to_numpy(ids)
        if row_count and masked_ids.dtype.kind not in "iu":
            raise InputError(f'{source}: "event_id" must be whole numbers. Use event_ids(events).')
        table["event_id"] = np.ma.getdata(masked_ids).astype(np.uint64)
        is_valid &= ~np.ma.getmaskarray(masked_ids)

    table |= _returned_origins(returned, row_count)
    return table if is_valid.all() else take(table, is_valid)


def _checked_arrays(returned: Mapping[str, Any], config: Config, source: str) -> dict[str, ak.Array]:
    """The tail variable, the features and the optional columns, each with one number an event."""
    required = [config.tail_variable, *config.features]
    returned = returned or {name: np.empty(0) for name in required}
    for name in required:
        if name not in returned:
            role = "the tail variable" if name == config.tail_variable else "a feature"
            raise InputError(f'{source}: "{name}" is missing, and is {role}. {nearest(name, map(str, returned))}')

    names = [name for name in ("met", *required, "weight", "event_id") if name in returned]
    arrays = {name: _flat(returned[name], f'{source}: "{name}"') for name in names}
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} {len(array)}" for name, array in arrays.items())
        raise InputError(f"{source}: the lengths differ ({lengths}). Apply the same selection to all.")
    return arrays


def _returned_origins(returned: Mapping[str, Any], row_count: int) -> Table:
    """From `origin_run` or plain `run`, and so on."""
    table = {}
    for name in ORIGINS:
        column = returned.get(name)
        # Plain `entry` counts within whatever the processor had masked, and so is no origin.
        if name not in returned and name != "origin_entry":
            column = returned.get(name.removeprefix("origin_"))
        column = unwrap(column)
        if isinstance(column, ak.Array | np.ndarray) and column.ndim == 1 and len(column) == row_count:
            values = ak.to_numpy(column)
            if values.dtype.kind in "iu":
                table[name] = np.ma.filled(values.astype(np.int64), -1)
    return table


def _flat(value: Any, label: str) -> ak.Array:
    value = unwrap(value)
    if not isinstance(value, ak.Array | np.ndarray | list):
        raise InputError(f"{label} is {type(value).__name__}, not an array with one number an event.")
    array = ak.Array(value)
    if array.ndim > 1:
        raise InputError(f"{label} is jagged, with a list in each event. Pick one entry, for example with ak.firsts.")
    item_type = array.type.content
    if isinstance(item_type, ak.types.OptionType):
        item_type = item_type.content
    if not isinstance(item_type, ak.types.NumpyType | ak.types.UnknownType):
        raise InputError(f"{label} holds {item_type}, not numbers.")
    return array
