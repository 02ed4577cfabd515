"""One chunk of a table's cells to the columns that the search keeps."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.columnar.skimming import Skimmed, finite_sum
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.inputs.tables.plan import Plan
from conrad_coffea.inputs.tables.source import Cells
from conrad_coffea.inputs.tables.values import floats, whole_numbers
from conrad_coffea.inputs.tables.variations import factors
from conrad_coffea.inputs.tables.where import select

__all__ = ["Kept", "Recipe", "keep_rows"]


@dataclass(frozen=True)
class Recipe:
    """All that a chunk's outcome depends on, apart from its cells."""

    plan: Plan
    simulated: bool
    tail_cut: float
    blind: bool


@dataclass(frozen=True)
class Kept:
    skimmed: Skimmed
    dropped: int
    """Rows that `where` did not rule out, but that lack a value."""
    empty: dict[str, int]
    """How many of those lack one in each column."""


def _event_ids(recipe: Recipe, table: Table, named: Table, entries: Array) -> Array:
    plan, values = recipe.plan, [table[name] for name in sorted(recipe.plan.variables)]
    if plan.stored_id:
        return named["event_id"].astype(np.uint64)
    if not plan.identifiers:
        return fingerprint(np.full(len(entries), plan.salt, np.uint64), entries.astype(np.uint64), *values)
    numbers = [named[name].astype(np.uint64) for name in plan.identifiers]
    # Each simulated process counts its events from one.
    return fingerprint(*numbers, *(values if recipe.simulated else ()))


@np.errstate(over="ignore", invalid="ignore")
def keep_rows(recipe: Recipe, cells: Cells, start: int) -> Kept:
    plan = recipe.plan
    rows = len(cells.columns[plan.variables[0]])
    wanted, known = select(plan.where, cells, rows)
    table: Table = {name: floats(cells, name, wanted).astype(np.float32) for name in plan.variables}
    table["weight"] = floats(cells, plan.weight) if plan.weight else np.ones(rows)
    for name, values in table.items():
        known[plan.weight or name if name == "weight" else name] = np.isfinite(values)
    named = {}
    for name in ["event_id"] if plan.stored_id else plan.identifiers:
        named[name], known[name] = whole_numbers(cells, name, wanted)
    entries = np.arange(start, start + rows, dtype=np.int64)
    table["event_id"] = _event_ids(recipe, table, named, entries)
    in_tail = above(table[plan.variables[0]], recipe.tail_cut)
    if recipe.blind:
        wanted &= ~in_tail
    kept = wanted & np.logical_and.reduce(list(known.values()))
    variations = {}
    for name, variation in plan.factors.items():
        # A factor that is missing costs its variation the row, and leaves the nominal rows alone.
        weights = table["weight"] * factors(variation, cells, kept)
        variations[name] = take(table | {"weight": weights}, kept & np.isfinite(weights))
    origins = {f"origin_{name}": named[name] for name in plan.identifiers} | {"origin_entry": entries}
    cutflow = {"read": rows, "selected": int(kept.sum()), "tail": int(np.sum(kept & in_tail))}
    return Kept(
        Skimmed(take(table | origins, kept), cutflow, finite_sum(table["weight"]), variations),
        int(np.sum(wanted & ~kept)),
        {name: count for name, filled in known.items() if (count := int(np.sum(wanted & ~filled)))},
    )
