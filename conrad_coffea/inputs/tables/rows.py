"""One chunk of a table's cells to the columns that the search keeps."""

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


@np.errstate(over="ignore", invalid="ignore")
def keep_rows(plan: TablePlan, cells: Cells, start: int, blind: bool) -> Skimmed:
    """The rows that pass `where` and have all their values. `start` is the number of the first row in its file."""
    tail_variable = plan.variables[0]
    row_count = len(cells.columns[tail_variable])
    entries = np.arange(start, start + row_count, dtype=np.int64)
    wanted, has_value = select(plan.where, cells, row_count)

    table: Table = {}
    for name in plan.variables:
        table[name] = floats(cells, name, wanted).astype(np.float32)
        has_value[name] = np.isfinite(table[name])
    if plan.weight:
        table["weight"] = floats(cells, plan.weight)
        has_value[plan.weight] = np.isfinite(table["weight"])
    else:
        table["weight"] = np.ones(row_count)
    identifiers: Table = {}
    for name in ("event_id",) if plan.stored_id else plan.identifiers:
        identifiers[name], has_value[name] = whole_numbers(cells, name, wanted)
    table["event_id"] = _event_ids(plan, table, identifiers, entries)
    if plan.event_number:
        table[EVENT_NUMBER] = event_numbers(cells, plan.event_number)
    else:
        table[EVENT_NUMBER] = np.full(row_count, UNNUMBERED)
    table |= {f"origin_{name}": identifiers[name] for name in plan.identifiers}
    table["origin_entry"] = entries

    in_tail = above(table[tail_variable], plan.tail_cut)
    if blind:
        wanted &= ~in_tail
    kept = wanted & np.all(list(has_value.values()), axis=0)
    empty_cells = {name: int(np.sum(wanted & ~filled)) for name, filled in has_value.items()}
    sum_weights = finite_sum(table["weight"])
    return Skimmed(
        columns=take(table, kept),
        cutflow={"read": row_count, "selected": int(kept.sum()), "tail": int(np.sum(kept & in_tail))},
        sum_weights=sum_weights,
        variations=_variations(plan, cells, table["weight"], kept),
        generator_sum=sum_weights,
        near_misses=near_misses(plan.where, cells),
        numbers=_hash_of_numbers(plan, cells, kept),
        dropped=int(np.sum(wanted & ~kept)),
        empty={name: count for name, count in empty_cells.items() if count},
    )


def _event_ids(plan: TablePlan, table: Table, identifiers: Table, entries: Array) -> Array:
    if plan.stored_id:
        return identifiers["event_id"].astype(np.uint64)
    values = [table[name] for name in sorted(plan.variables)]
    if not plan.identifiers:
        salt = np.full(len(entries), plan.salt, np.uint64)
        return fingerprint(salt, entries.astype(np.uint64), *values)
    numbers = [identifiers[name].astype(np.uint64) for name in plan.identifiers]
    if plan.simulated:
        # Each simulated process counts its events from one, so the numbers alone would recur.
        return fingerprint(*numbers, *values)
    return fingerprint(*numbers)


def _variations(plan: TablePlan, cells: Cells, nominal_weights: Array, kept: Array) -> dict[str, Table]:
    """The weights of the kept rows in each variation."""
    variations = {}
    for name, variation in plan.factors.items():
        weights = (nominal_weights * factors(variation, cells, kept))[kept]
        # Where a factor is missing, the row has no weight in its variation, and keeps its nominal one.
        variations[name] = {"weight": np.where(np.isfinite(weights), weights, 0)}
    return variations


def _hash_of_numbers(plan: TablePlan, cells: Cells, kept: Array) -> Array | None:
    """For each kept row, a hash of the columns that look like its event's numbers. It is zero if one is empty."""
    if not plan.numbers:
        return None
    columns = []
    is_complete = np.ones(len(kept), bool)
    for name in plan.numbers:
        try:
            values, has_value = whole_numbers(cells, name, kept)
        except InputError:
            # Nobody has asked for these columns, so a fault in them stops nothing.
            return None
        columns.append(values.astype(np.uint64))
        is_complete &= has_value
    return np.asarray(fingerprint(*columns) * is_complete)[kept]
