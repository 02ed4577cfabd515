"""The config's `systematics.weights` as columns of a table."""

from collections.abc import Iterable

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.weights import Pair, Reweighting, reweightings
from conrad_coffea.inputs.readers.source import Cells, Source
from conrad_coffea.inputs.tables.values import floats

__all__ = ["columns_of", "factors", "find_variations"]


def columns_of(variations: Iterable[Reweighting]) -> list[str]:
    """The columns that these variations read."""
    names = [name for variation in variations for name in (variation.branch, variation.nominal) if name]
    return list(dict.fromkeys(names))


def factors(variation: Reweighting, cells: Cells, needed: Array | None = None) -> Array:
    """What the variation multiplies each row's weight by."""
    values = floats(cells, variation.branch, needed)
    if variation.nominal is None:
        return values
    nominal = floats(cells, variation.nominal, needed)
    return np.asarray(np.divide(values, nominal, np.ones(len(values)), where=nominal != 0))


def find_variations(source: Source, config: Config, required: bool) -> dict[str, Reweighting]:
    """The table's variations by name. Unless they are required, it may lack both columns of a pair."""
    variations = {}
    for pair in reweightings(config):
        if required or source.has(pair.up.branch) or source.has(pair.down.branch):
            _check_pair(source, pair)
            variations[f"{pair.name}_up"] = pair.up
            variations[f"{pair.name}_down"] = pair.down
    return variations


def _check_pair(source: Source, pair: Pair) -> None:
    columns = columns_of([pair.up, pair.down])
    for column in columns:
        source.require(column, "systematics.weights names")
    try:
        head = source.head(columns)
        up_and_down = (factors(pair.up, head), factors(pair.down, head))
    except InputError:
        # Text is reported by the chunk that meets it, if `where` keeps that row.
        return
    fault = pair.far_from_one(up_and_down)
    if fault:
        remedy = "If the columns are whole weights, name the one whose place they take"
        raise InputError(f"{source.name}: {fault} {remedy}, as in {pair.written('weight')}.")
