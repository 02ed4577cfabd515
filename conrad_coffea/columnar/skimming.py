"""The built-in processor, and the one shape into which any processor's output is brought."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from coffea.processor import ProcessorABC, column_accumulator

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, fingerprint, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.access import generator_weights
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves, metadata_of, numbers
from conrad_coffea.events.schema import TreeSchema
from conrad_coffea.events.selection import LAST_CUT, Selector, nothing_selected, variations_of

__all__ = ["SkimProcessor", "Skimmed", "to_skimmed"]

OWN_COUNTS = ("read", LAST_CUT, "selected", "tail")


@dataclass
class Skimmed:
    """What is kept of one chunk."""

    columns: Table
    cutflow: dict[str, int]
    sum_weights: float
    """Of all events read, before any cut."""
    variations: dict[str, Table]


class SkimProcessor(ProcessorABC):
    """The config's deletion, selection and features, with variations for signal datasets."""

    schema = TreeSchema

    def __init__(self, config: Config) -> None:
        column_names(config)
        self.config = config

    def process(self, events: ak.Array) -> dict[str, Any]:
        metadata = metadata_of(events)
        wanted = variations_of(self.config, metadata.get("role"))
        if len(events):
            selector = Selector(Leaves.of(events), self.config, metadata.get("delete"), metadata.get("weighted", True))
            selected, sum_weights = selector.select(), finite_sum(selector.weights)
            variations = {name: selector.vary(variation) for name, variation in wanted.items()}
        else:
            selected, sum_weights = nothing_selected(self.config, metadata.get("delete")), 0.0
            variations = dict.fromkeys(wanted, selected.columns)
        return {
            "columns": joinable(selected.columns),
            "cutflow": selected.cutflow,
            "sum_weights": sum_weights,
            "variations": {name: joinable(table) for name, table in variations.items()},
        }


def joinable(table: Table) -> dict[str, column_accumulator]:
    # The Runner would add bare arrays across chunks.
    return {name: column_accumulator(column) for name, column in table.items()}


def finite_sum(weights: Array) -> float:
    return float(weights[np.isfinite(weights)].sum())


def to_skimmed(output: Any, events: ak.Array, config: Config) -> Skimmed:
    """Check what a processor returned for `events`, and drop its rows with undefined values.

    `output` is the columns alone, or a dict of `columns` and, optionally, `cutflow`, `variations` and `sum_weights`.
    """
    if isinstance(output, Mapping) and list(output) == [metadata_of(events).get("dataset")]:
        # Many processors file their output under the dataset's name.
        (output,) = output.values()
    parts: Mapping[str, Any] = output if isinstance(output, Mapping) else {}
    given = named_arrays(parts.get("columns", output))
    if given is None:
        raise InputError(
            f"The processor returned {type(parts.get('columns', output)).__name__} in place of columns. "
            'Return an awkward record array, or {"columns": that array}.'
        )
    columns = to_table(given, config, "columns")
    variations = {}
    for name, variation in mapping_at(parts, "variations").items():
        arrays = named_arrays(variation) or {**given, "weight": variation}
        variations[str(name)] = to_table(arrays, config, f'variation "{name}"')
    cuts = {str(name): count for name, count in mapping_at(parts, "cutflow").items() if name not in OWN_COUNTS}
    rows = len(columns["weight"])
    try:
        cutflow = {"read": len(events), **{name: int(count) for name, count in cuts.items()}}
        sum_weights = float(parts.get("sum_weights", len(events)))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The processor's cutflow and sum_weights must hold plain numbers: {error}") from error
    if "sum_weights" not in parts and "weight" in given:
        sum_weights = finite_sum(generator_weights(events))
    return Skimmed(columns, cutflow | {LAST_CUT: rows, "selected": rows}, sum_weights, variations)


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
    return table if valid.all() else take(table, valid)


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
