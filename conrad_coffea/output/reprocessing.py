"""A run's events that come back, also with changed values. They would meet trees, or an excess, that saw them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.events.names import EVENT_NUMBERS
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.output.columns import stored_columns

__all__ = ["are_reprocessed", "share_events", "were_seen"]

COMPARED = 5000
"""Events of highest M, from each sample."""
SIGNIFICANT = 5.0
FEWEST = int(SIGNIFICANT**2)
"""Shared events that can reach that significance."""
NUMBERS = tuple(f"origin_{name}" for name in EVENT_NUMBERS)


def _twins(ranks: Array, is_new: Array) -> float:
    """How significantly the tightest pairs of mutual nearest neighbours join an old event to a new one.

    In independent samples, a pair's two labels are independent. Where the samples' shapes differ, fewer pairs are
    mixed, and never more.
    """
    distances, neighbours = KDTree(ranks).query(ranks, 3)
    rows = np.arange(len(ranks))
    # Of two events at one place, either may come first.
    nearest = np.where(neighbours[:, 0] == rows, neighbours[:, 1], neighbours[:, 0])
    first = np.flatnonzero((nearest[nearest] == rows) & (rows < nearest))
    first = first[np.argsort(distances[first, 1] / (distances[first, 2] + 1e-9), kind="stable")]
    one, other, pairs = is_new[first], is_new[nearest[first]], np.arange(1, len(first) + 1)
    share = (np.cumsum(one) + np.cumsum(other)) / (2 * pairs)
    expected = np.maximum(2 * share * (1 - share) * pairs, 0.5)
    return float(np.max((np.cumsum(one != other) / expected - 1) * np.sqrt(pairs), initial=0))


def _ranks(values: Array) -> Array:
    """Along the last axis."""
    from scipy.stats import rankdata  # Importing it would add half a second to the start of every command.

    return np.asarray(rankdata(values, axis=-1))


def _namesakes(old: Table, new: Table, tail: str, names: tuple[str, ...]) -> float:
    """How significantly M correlates between events of the same numbers. Independent simulations reuse numbers."""
    if not all(name in table for name in names for table in (old, new)):
        return 0.0
    identities = (fingerprint(*(table[name].astype(np.uint64) for name in names)) for table in (old, new))
    _, before, after = np.intersect1d(next(identities), next(identities), return_indices=True)
    first, second = (_ranks(m) - (len(m) + 1) / 2 for m in (old[tail][before], new[tail][after]))
    return float(first @ second * np.sqrt(len(first) / max(float((first @ first) * (second @ second)), 1)))


def share_events(old: Table, new: Table, columns: tuple[str, ...]) -> bool:
    """Whether many events are in both tables, by their numbers or by their closeness in M and the features."""
    sizes = [len(table[columns[0]]) for table in (old, new)]
    if min(sizes) < FEWEST:
        return False
    values = np.array([np.append(old[name], new[name]) for name in columns])
    # Ties between neighbours go by the order, which must not tell the samples apart.
    order = np.argsort(fingerprint(np.arange(sum(sizes), dtype=np.uint64)))
    twins = _twins(_ranks(values).T[order], np.repeat([False, True], sizes)[order])
    return max(twins, *(_namesakes(old, new, columns[0], names) for names in (NUMBERS, ("event_id",)))) > SIGNIFICANT


def _overlap(run: Path, variables: Variables, cut: float, samples: list[Sample], role: str) -> tuple[bool, bool]:
    """Whether, above the cut, the samples hold events of this role in a run's columns: as they were, and changed."""
    columns = (variables.tail, *variables.features)

    def searched(stream: Iterable[Table]) -> list[Table]:
        names = (*columns, "event_id", *NUMBERS)
        return [
            take({name: one[name] for name in names if name in one}, above(one[variables.tail], cut)) for one in stream
        ]

    sides = searched(stored_columns(run, role, (*columns, "event_id", *NUMBERS))), searched(tables(samples))
    if not all(sides):
        return False, False
    keys = [np.concatenate([variables.event_hash.keys(table) for table in side]) for side in sides]
    unchanged = np.intersect1d(keys[0], keys[1])
    old, new = (lowest(side, lambda table: -table[variables.tail].astype(float), COMPARED) for side in sides)
    ends = [table[variables.tail][-1] for table in (old, new) if len(table[variables.tail]) == COMPARED]
    old, new = (
        take(
            table,
            ~np.isin(variables.event_hash.keys(table), unchanged)
            & (table[variables.tail] >= max(ends, default=-np.inf)),
        )
        for table in (old, new)
    )
    # Rounded values also coincide by chance, as often as the ties within each side show.
    chance = 2 * np.sqrt(np.prod([len(own) - len(np.unique(own)) + 0.5 for own in keys]))
    return bool(len(unchanged) > chance + 3 * np.sqrt(chance)), share_events(old, new, columns)


def are_reprocessed(run: Path, model: TrainedSearch, data: list[Sample]) -> bool:
    """Whether the data hold changed copies of the events in a run's columns, if it has any."""
    return _overlap(run, model.variables, model.cuts.cut, data, "data")[1]


def were_seen(run: Path, model: TrainedSearch, samples: list[Sample]) -> bool:
    """Whether samples of one role hold events of a run's tail, changed or not."""
    return bool(samples) and any(_overlap(run, model.variables, model.cuts.tail_cut, samples, samples[0].role))
