"""The config's `systematics.weights` as columns of a table."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.weights import Reweighting, reweightings
from conrad_coffea.inputs.readers.source import Cells, Source
from conrad_coffea.inputs.tables.values import floats

__all__ = ["columns_of", "factors", "find_variations"]


def columns_of(variations: Iterable[Reweighting]) -> list[str]:
    return list(dict.fromkeys(name for one in variations for name in (one.branch, one.nominal) if name))


def factors(variation: Reweighting, cells: Cells, needed: Array | None = None) -> Array:
    values = floats(cells, variation.branch, needed)
    if variation.nominal is None:
        return values
    nominal = floats(cells, variation.nominal, needed)
    return np.asarray(np.divide(values, nominal, np.ones(len(values)), where=nominal != 0))


def find_variations(source: Source, config: Config, required: bool) -> dict[str, Reweighting]:
    """By name. Unless they are required, a table may lack both columns of a pair."""
    found: dict[str, Reweighting] = {}
    for pair in reweightings(config):
        if not (required or source.has(pair.up.branch) or source.has(pair.down.branch)):
            continue
        for column in columns_of([pair.up, pair.down]):
            source.require(column, "systematics.weights names")
        fault = None
        # Text is reported by the chunk that meets it, if `where` keeps that row.
        with suppress(InputError):
            head = source.head(columns_of([pair.up, pair.down]))
            fault = pair.far_from_one((factors(pair.up, head), factors(pair.down, head)))
        if fault:
            remedy = "If the columns are whole weights, name the one whose place they take"
            raise InputError(f"{source.name}: {fault} {remedy}, as in {pair.written('weight')}.")
        found |= {f"{pair.name}_up": pair.up, f"{pair.name}_down": pair.down}
    return found
