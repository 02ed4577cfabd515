"""One chunk of a table's cells to the columns that the search keeps."""

from contextlib import suppress

import numpy as np

from conrad_coffea.columnar.skimming import Skimmed, finite_sum
from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.numbering import event_numbers
from conrad_coffea.inputs.readers.source import Cells
from conrad_coffea.inputs.tables.plan import TablePlan
from conrad_coffea.inputs.tables.values import floats, whole_numbers
from conrad_coffea.inputs.tables.variations import factors
from conrad_coffea.inputs.tables.where import near_misses, select
from conrad_coffea.method.randomness import EVENT_NUMBER, UNNUMBERED

__all__ = ["keep_rows"]


def _event_ids(plan: TablePlan, table: Table, named: Table, entries: Array) -> Array:
    values = [table[name] for name in sorted(plan.variables)]
    if plan.stored_id:
        return named["event_id"].astype(np.uint64)
    if not plan.identifiers:
        return fingerprint(np.full(len(entries), plan.salt, np.uint64), entries.astype(np.uint64), *values)
    numbers = [named[name].astype(np.uint64) for name in plan.identifiers]
    # Each simulated process counts its events from one.
    return fingerprint(*numbers, *(values if plan.simulated else ()))


def _numbers(plan: TablePlan, cells: Cells, kept: Array) -> Array | None:
    # Nobody has asked for these columns, so a fault in them stops nothing.
    with suppress(InputError):
        if found := [whole_numbers(cells, name, kept) for name in plan.numbers]:
            known = np.logical_and.reduce([filled for _, filled in found])
            return np.asarray((fingerprint(*(values.astype(np.uint64) for values, _ in found)) * known)[kept])
    return None


@np.errstate(over="ignore", invalid="ignore")
def keep_rows(plan: TablePlan, cells: Cells, start: int, blind: bool) -> Skimmed:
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
    table["event_id"] = _event_ids(plan, table, named, entries)
    table[EVENT_NUMBER] = event_numbers(cells, plan.event_number) if plan.event_number else np.full(rows, UNNUMBERED)
    in_tail = above(table[plan.variables[0]], plan.tail_cut)
    if blind:
        wanted &= ~in_tail
    kept = wanted & np.logical_and.reduce(list(known.values()))
    variations = {}
    for name, variation in plan.factors.items():
        # Where a factor is missing, the row has no weight in its variation, and keeps its nominal one.
        weights = (table["weight"] * factors(variation, cells, kept))[kept]
        variations[name] = {"weight": np.where(np.isfinite(weights), weights, 0)}
    origins = {f"origin_{name}": named[name] for name in plan.identifiers} | {"origin_entry": entries}
    cutflow = {"read": rows, "selected": int(kept.sum()), "tail": int(np.sum(kept & in_tail))}
    total = finite_sum(table["weight"])
    return Skimmed(
        take(table | origins, kept),
        cutflow,
        total,
        variations,
        generator_sum=total,
        near_misses=near_misses(plan.where, cells),
        numbers=_numbers(plan, cells, kept),
        dropped=int(np.sum(wanted & ~kept)),
        empty={name: count for name, filled in known.items() if (count := int(np.sum(wanted & ~filled)))},
    )
