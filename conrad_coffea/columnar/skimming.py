"""The built-in processor, and the one shape into which any processor's output is brought."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from coffea.processor import ProcessorABC, column_accumulator

from conrad_coffea.columnar.origins import ORIGINS, find_entries, origins
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, fingerprint, take
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.access import generator_weights
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves, metadata_of, numbers
from conrad_coffea.events.schema import TreeSchema
from conrad_coffea.events.selection import LAST_CUT, Selector, nothing_selected, variations_of

__all__ = ["SkimProcessor", "Skimmed", "skim_chunk", "to_skimmed"]

OWN_COUNTS = ("read", LAST_CUT, "selected", "tail")


@dataclass
class Skimmed:
    """What is kept of one chunk."""

    columns: Table
    cutflow: dict[str, int]
    sum_weights: float
    """Of all events read, before any cut."""
    variations: dict[str, Table]
    identified: bool = False
    """A user's processor returned `event_id`."""


class SkimProcessor(ProcessorABC):
    """The config's deletion, selection and features, with the variations of its systematics."""

    schema = TreeSchema

    def __init__(self, config: Config) -> None:
        column_names(config)
        self.config = config

    def process(self, events: ak.Array) -> dict[str, Any]:
        skimmed, _ = self._select(events)
        return {
            "columns": joinable(skimmed.columns),
            "cutflow": skimmed.cutflow,
            "sum_weights": skimmed.sum_weights,
            "variations": {name: joinable(table) for name, table in skimmed.variations.items()},
        }

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator

    def _select(self, events: ak.Array) -> tuple[Skimmed, Array]:
        metadata = metadata_of(events)
        if len(events):
            selector = Selector(Leaves.of(events), self.config, metadata.get("delete"), metadata.get("weighted", True))
            selected, sum_weights = selector.select(), finite_sum(selector.weights)
            variations = selector.variations(metadata)
        else:
            selected, sum_weights = nothing_selected(self.config, metadata.get("delete")), 0.0
            variations = dict.fromkeys(variations_of(self.config, metadata), selected.columns)
        return Skimmed(selected.columns, selected.cutflow, sum_weights, variations), selected.entries


def skim_chunk(processor: ProcessorABC, events: ak.Array, config: Config) -> Skimmed:
    """What a processor keeps of a chunk, with the origin of each row where that can be told."""
    entries: Array | None
    if isinstance(processor, SkimProcessor):
        skimmed, entries = processor._select(events)
    else:
        skimmed = to_skimmed(processor.process(events), events, config)
        entries = find_entries(events, skimmed.columns["event_id"]) if skimmed.identified else None
    if entries is not None:
        skimmed.columns = skimmed.columns | origins(events, entries)
    return skimmed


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
    wanted = {} if metadata_of(events).get("role") == "data" else mapping_at(parts, "variations")
    for name, variation in wanted.items():
        table = to_table(named_arrays(variation) or {**given, "weight": variation}, config, f'variation "{name}"')
        variations[str(name)] = {column: values for column, values in table.items() if column not in ORIGINS}
    cuts = {str(name): count for name, count in mapping_at(parts, "cutflow").items() if name not in OWN_COUNTS}
    rows = len(columns["weight"])
    try:
        cutflow = {"read": len(events), **{name: int(count) for name, count in cuts.items()}}
        sum_weights = float(parts.get("sum_weights", len(events)))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The processor's cutflow and sum_weights must hold plain numbers: {error}") from error
    if "sum_weights" not in parts and "weight" in given:
        sum_weights = finite_sum(generator_weights(events))
    return Skimmed(columns, cutflow | {LAST_CUT: rows, "selected": rows}, sum_weights, variations, "event_id" in given)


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
