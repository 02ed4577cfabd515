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
        metadata = metadata_of(events)
        if len(events):
            how = metadata.get("delete"), metadata.get("weighted", True), metadata.get("role")
            selector = Selector(Leaves.of(events), self.config, *how)
            selected, sum_weights = selector.select(), finite_sum(selector.generator_weights)
            variations = selector.variations(metadata)
        else:
            selected, sum_weights = nothing_selected(self.config, metadata.get("delete")), 0.0
            variations = dict.fromkeys(variations_of(self.config, metadata), selected.columns)
        dropped = selected.cutflow["met"] - selected.cutflow[LAST_CUT]
        return Skimmed(selected.columns, selected.cutflow, sum_weights, variations, dropped=dropped), selected.entries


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
    sizes, known = np.abs(weights[weights != 0]), np.abs(generator[np.isfinite(generator)])
    if not sizes.size or not known.size or np.isin(sizes.astype(np.float32), known.astype(np.float32)).all():
        return "generator"
    within = known.min() / LARGEST_CORRECTION < np.median(sizes) < known.max() * LARGEST_CORRECTION
    return "corrected" if within or own_sum else "rescaled"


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
    weighting: Weighting = "none"
    if "weight" in given:
        generator = generator_weights(events)
        sum_weights = sum_weights if "sum_weights" in parts else finite_sum(generator)
        weighting = compare_weights(columns["weight"], generator, "sum_weights" in parts)
    cutflow |= {LAST_CUT: rows, "selected": rows}
    dropped = len(unwrap(given.get(config.tail_variable, ()))) - rows
    return Skimmed(columns, cutflow, sum_weights, variations, "event_id" in given, weighting, dropped=dropped)
