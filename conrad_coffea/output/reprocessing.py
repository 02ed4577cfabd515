"""A run's events that come back, also with changed values. They would meet trees, or an excess, that saw them."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from conrad_coffea.core.arrays import Array, Table, above, fingerprint, take
from conrad_coffea.events.names import EVENT_NUMBERS
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.inputs.matching import Matches, identities_of, match
from conrad_coffea.inputs.passes import draw
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.output.columns import stored_sample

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


def _keys_above(variables: Variables, cut: float, table: Table) -> Array:
    return variables.event_hash.keys(table)[above(table[variables.tail], cut)]


def _count_by_side(old_chunks: int, matches: Matches) -> Array:
    """The matches among the old events, between old and new ones, and among the new ones."""
    return np.bincount((matches.earlier >= old_chunks).astype(int) + (matches.later >= old_chunks), minlength=3)


def _share_unchanged(work: Work, old: Sample, new: list[Sample], variables: Variables, cut: float) -> bool:
    keys = identities_of([old, *new], partial(_keys_above, variables, cut))
    old_ties, in_both, new_ties = match(work, keys, partial(_count_by_side, len(old.chunks)))
    # Rounded values also coincide by chance, as often as the ties within each side show.
    chance = 2 * np.sqrt((old_ties + 0.5) * (new_ties + 0.5))
    return bool(in_both > chance + 3 * np.sqrt(chance))


def _highest_first(tail: str, cut: float, table: Table) -> Array:
    return np.where(above(table[tail], cut), -table[tail].astype(float), np.inf)


def _share_changed(work: Work, old: Sample, new: list[Sample], variables: Variables, cut: float) -> bool:
    """It compares the events of highest M, down to where the shorter of the two lists ends."""
    tail = variables.tail
    sides = [draw(work, samples, partial(_highest_first, tail, cut), COMPARED) for samples in ([old], new)]
    lowest_m = max((side[tail][-1] for side in sides if len(side[tail]) == COMPARED), default=-np.inf)
    old_keys, new_keys = map(variables.event_hash.keys, sides)
    old_changed = take(sides[0], ~np.isin(old_keys, new_keys) & (sides[0][tail] >= lowest_m))
    new_changed = take(sides[1], ~np.isin(new_keys, old_keys) & (sides[1][tail] >= lowest_m))
    return share_events(old_changed, new_changed, (tail, *variables.features))


def _stored(run: Path, variables: Variables, role: Role) -> Sample:
    return stored_sample(run, role, (variables.tail, *variables.features, "event_id", *NUMBERS))


def are_reprocessed(run: Path, model: TrainedSearch, data: list[Sample], work: Work) -> bool:
    """Whether the data hold changed copies of the events in a run's columns, if it has any."""
    old = _stored(run, model.variables, "data")
    if not old.rows or not any(sample.rows for sample in data):
        return False
    return _share_changed(work, old, data, model.variables, model.cuts.cut)


def were_seen(run: Path, model: TrainedSearch, sample: Sample, work: Work) -> bool:
    """Whether a sample holds events that had the same role in a run's tail, changed or not."""
    old = _stored(run, model.variables, sample.role)
    if not old.rows or not sample.rows:
        return False
    comparison = work, old, [sample], model.variables, model.cuts.tail_cut
    return _share_unchanged(*comparison) or _share_changed(*comparison)
