"""The config's `systematics.weights` as columns of a table."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.weights import FARTHEST_FACTOR, FARTHEST_PAIR, Reweighting, reweightings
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


def _typical(source: Source, pair: tuple[Reweighting, Reweighting]) -> Array:
    """The median size of each factor in the first rows, or ones if those do not tell."""
    # Text is reported by the chunk that meets it, if `where` keeps that row.
    with suppress(InputError):
        head = source.head(columns_of(pair))
        sizes = np.abs([factors(variation, head) for variation in pair])
        if (usable := np.isfinite(sizes).all(axis=0) & sizes.any(axis=0)).any():
            return np.asarray(np.median(sizes[:, usable], axis=1))
    return np.ones(2)


def find_variations(source: Source, config: Config, required: bool) -> dict[str, Reweighting]:
    """By name. Unless they are required, a table may lack both columns of a pair."""
    found: dict[str, Reweighting] = {}
    for pair in reweightings(config):
        if not (required or source.has(pair.up.branch) or source.has(pair.down.branch)):
            continue
        for column in columns_of([pair.up, pair.down]):
            source.require(column, "systematics.weights names")
        up, down = _typical(source, (pair.up, pair.down))
        each = all(1 / FARTHEST_FACTOR < size < FARTHEST_FACTOR for size in (up, down))
        if not (each and 1 / FARTHEST_PAIR < np.sqrt(up * down) < FARTHEST_PAIR):
            raise InputError(
                f"{source.name}: systematics.weights.{pair.name} multiplies a typical weight by {up:.3g} and "
                f"{down:.3g}, which is far from one. If the columns are whole weights, name the one whose place they "
                f"take, as in {pair.written('weight')}."
            )
        found |= {f"{pair.name}_up": pair.up, f"{pair.name}_down": pair.down}
    return found
