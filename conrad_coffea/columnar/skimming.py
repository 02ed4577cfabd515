"""The built-in processor, and the one shape into which any processor's output is brought."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import awkward as ak
import numpy as np
from coffea.processor import ProcessorABC, column_accumulator

from conrad_coffea.columnar.origins import ORIGINS, find_entries, origins
from conrad_coffea.columnar.returned import mapping_at, named_arrays, to_table, unwrap
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.access import generator_weights
from conrad_coffea.events.choices import Choices, choosing
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves, metadata_of
from conrad_coffea.events.schema import TreeSchema
from conrad_coffea.events.selection import LAST_CUT, Selector, nothing_selected, variations_of

__all__ = ["SkimProcessor", "Skimmed", "skim_chunk", "to_skimmed"]

OWN_COUNTS = ("read", LAST_CUT, "selected", "tail")
LARGEST_CORRECTION = 3.0
"""Scale factors leave a typical weight within this factor of the generator's."""

Weighting = Literal["built-in", "none", "generator", "corrected", "rescaled"]
"""How a user's processor's weights compare with the generator's."""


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
    weighting: Weighting = "built-in"
    generator_sum: float = 0.0
    """Of the generator weights, whether they are used or not. Only where a cross section needs it."""
    used: dict[str, list[str]] = field(default_factory=dict)
    """The collections and leaves that were chosen, by purpose."""
    dropped: int = 0
    """The rows that no cut ruled out, but that lack a value."""
    empty: dict[str, int] = field(default_factory=dict)
    """How many of those lack one in each column."""
    near_misses: dict[str, int] = field(default_factory=dict)
    """By column, the rows whose text is almost that which `where` asks for."""
    numbers: Array | None = None
    """A hash of each row's event numbers, where a table has them and its metadata names none. Zero is unknown."""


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
        """With each row's position among the events."""
        metadata = metadata_of(events)
        if len(events):
            selector = Selector(
                Leaves.of(events),
                self.config,
                delete=metadata.get("delete"),
                weighted=metadata.get("weighted", True),
                role=metadata.get("role"),
            )
            selected = selector.select()
            sum_weights = finite_sum(selector.generator_weights)
            variations = selector.variations(metadata)
        else:
            selected = nothing_selected(self.config, metadata.get("delete"))
            sum_weights = 0.0
            variations = dict.fromkeys(variations_of(self.config, metadata), selected.columns)
        skimmed = Skimmed(
            columns=selected.columns,
            cutflow=selected.cutflow,
            sum_weights=sum_weights,
            variations=variations,
            dropped=selected.cutflow["met"] - selected.cutflow[LAST_CUT],
        )
        return skimmed, selected.entries


def skim_chunk(processor: ProcessorABC, events: ak.Array, config: Config, choices: Choices) -> Skimmed:
    """What a processor keeps of a chunk, with the origin of each row where that can be told."""
    entries: Array | None = None
    with choosing(choices) as used:
        if isinstance(processor, SkimProcessor):
            skimmed, entries = processor._select(events)
        else:
            skimmed = to_skimmed(processor.process(events), events, config)
    skimmed.used = used
    if skimmed.identified:
        with choosing(choices):
            entries = find_entries(events, skimmed.columns["event_id"])
    if entries is not None:
        skimmed.columns = skimmed.columns | origins(events, entries)
    if metadata_of(events).get("cross_section"):
        skimmed.generator_sum = finite_sum(Leaves.of(events).weights())
    return skimmed


def compare_weights(weights: Array, generator: Array, own_sum: bool) -> Weighting:
    """A processor that returns its own sum may choose its own unit of weight."""
    sizes = np.abs(weights[weights != 0])
    generator_sizes = np.abs(generator[np.isfinite(generator)])
    if not sizes.size or not generator_sizes.size:
        return "generator"
    if np.isin(sizes.astype(np.float32), generator_sizes.astype(np.float32)).all():
        return "generator"
    lowest = generator_sizes.min() / LARGEST_CORRECTION
    highest = generator_sizes.max() * LARGEST_CORRECTION
    return "corrected" if own_sum or lowest < np.median(sizes) < highest else "rescaled"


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
    returned = _returned_columns(parts.get("columns", output))
    columns = to_table(returned, config, "columns")
    is_data = metadata_of(events).get("role") == "data"
    variations = {} if is_data else _variation_tables(mapping_at(parts, "variations"), returned, config)

    cuts = mapping_at(parts, "cutflow")
    try:
        counts = {str(name): int(count) for name, count in cuts.items() if name not in OWN_COUNTS}
        sum_weights = float(parts.get("sum_weights", len(events)))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The processor's cutflow and sum_weights must hold plain numbers: {error}") from error

    weighting: Weighting = "none"
    if "weight" in returned:
        generator = generator_weights(events)
        weighting = compare_weights(columns["weight"], generator, own_sum="sum_weights" in parts)
        if "sum_weights" not in parts:
            sum_weights = finite_sum(generator)

    kept_rows = len(columns["weight"])
    returned_rows = len(unwrap(returned.get(config.tail_variable, ())))
    return Skimmed(
        columns=columns,
        cutflow={"read": len(events), **counts, LAST_CUT: kept_rows, "selected": kept_rows},
        sum_weights=sum_weights,
        variations=variations,
        identified="event_id" in returned,
        weighting=weighting,
        dropped=returned_rows - kept_rows,
    )


def _returned_columns(value: Any) -> Mapping[str, Any]:
    columns = named_arrays(value)
    if columns is None:
        raise InputError(
            f"The processor returned {type(value).__name__} in place of columns. "
            'Return an awkward record array, or {"columns": that array}.'
        )
    return columns


def _variation_tables(variations: Mapping[Any, Any], nominal: Mapping[str, Any], config: Config) -> dict[str, Table]:
    """A variation is either columns of its own, or other weights for the nominal rows."""
    tables = {}
    for name, variation in variations.items():
        columns = named_arrays(variation) or {**nominal, "weight": variation}
        table = to_table(columns, config, f'variation "{name}"')
        tables[str(name)] = {column: values for column, values in table.items() if column not in ORIGINS}
    return tables
