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
"""With fewer events, no comparison can reach that significance."""
NUMBERS = tuple(f"origin_{name}" for name in EVENT_NUMBERS)


def _significance_of_twins(ranks: Array, is_new: Array) -> float:
    """How significantly the tightest pairs of mutual nearest neighbours join an old event to a new one.

    `ranks` is by (event, variable). In independent samples, a pair's two labels are independent. Where the samples'
    shapes differ, fewer pairs are mixed, and never more.
    """
    distances, neighbours = KDTree(ranks).query(ranks, 3)
    rows = np.arange(len(ranks))
    # An event is its own first neighbour. But of two events at one place, either may come first.
    nearest = np.where(neighbours[:, 0] == rows, neighbours[:, 1], neighbours[:, 0])
    pair_rows = np.flatnonzero((nearest[nearest] == rows) & (rows < nearest))
    looseness = distances[pair_rows, 1] / (distances[pair_rows, 2] + 1e-9)
    pair_rows = pair_rows[np.argsort(looseness, kind="stable")]

    # Entry n of each array below is for the n + 1 tightest pairs.
    first_is_new = is_new[pair_rows]
    second_is_new = is_new[nearest[pair_rows]]
    pairs = np.arange(1, len(pair_rows) + 1)
    new_share = (np.cumsum(first_is_new) + np.cumsum(second_is_new)) / (2 * pairs)
    mixed = np.cumsum(first_is_new != second_is_new)
    expected_mixed = np.maximum(2 * new_share * (1 - new_share) * pairs, 0.5)
    significances = (mixed / expected_mixed - 1) * np.sqrt(pairs)
    return float(np.max(significances, initial=0))


def _ranks(values: Array) -> Array:
    """Along the last axis."""
    from scipy.stats import rankdata  # Importing it would add half a second to the start of every command.

    return np.asarray(rankdata(values, axis=-1))


def _centred_ranks(values: Array) -> Array:
    return _ranks(values) - (len(values) + 1) / 2


def _significance_of_numbers(old: Table, new: Table, tail: str, identifiers: tuple[str, ...]) -> float:
    """How significantly M correlates between events of the same numbers. Independent simulations reuse numbers."""
    if not all(name in old and name in new for name in identifiers):
        return 0.0
    old_ids = fingerprint(*(old[name].astype(np.uint64) for name in identifiers))
    new_ids = fingerprint(*(new[name].astype(np.uint64) for name in identifiers))
    _, old_rows, new_rows = np.intersect1d(old_ids, new_ids, return_indices=True)

    # This is Spearman's correlation, times the square root of the number of pairs.
    old_ranks = _centred_ranks(old[tail][old_rows])
    new_ranks = _centred_ranks(new[tail][new_rows])
    variances = max(float((old_ranks @ old_ranks) * (new_ranks @ new_ranks)), 1)
    return float(old_ranks @ new_ranks * np.sqrt(len(old_ranks) / variances))


def share_events(old: Table, new: Table, columns: tuple[str, ...]) -> bool:
    """Whether many events are in both tables, by their numbers or by their closeness. `columns` are M and then x."""
    tail = columns[0]
    sizes = [len(old[tail]), len(new[tail])]
    if min(sizes) < FEWEST:
        return False
    ranks = _ranks(np.array([np.append(old[name], new[name]) for name in columns])).T
    is_new = np.repeat([False, True], sizes)
    # Ties between neighbours go by the order, which must not tell the samples apart.
    shuffled = np.argsort(fingerprint(np.arange(len(is_new), dtype=np.uint64)))
    significance = max(
        _significance_of_twins(ranks[shuffled], is_new[shuffled]),
        _significance_of_numbers(old, new, tail, NUMBERS),
        _significance_of_numbers(old, new, tail, ("event_id",)),
    )
    return significance > SIGNIFICANT


def _keys_above(variables: Variables, cut: float, table: Table) -> Array:
    return variables.event_hash.keys(table)[above(table[variables.tail], cut)]


def _count_by_side(old_chunks: int, matches: Matches) -> Array:
    """The matches among the old events, between old and new ones, and among the new ones."""
    new_members = (matches.earlier >= old_chunks).astype(int) + (matches.later >= old_chunks)
    return np.bincount(new_members, minlength=3)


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
    priority = partial(_highest_first, tail, cut)
    old_top = draw(work, [old], priority, COMPARED)
    new_top = draw(work, new, priority, COMPARED)
    lowest_m = max((top[tail][-1] for top in (old_top, new_top) if len(top[tail]) == COMPARED), default=-np.inf)

    old_keys = variables.event_hash.keys(old_top)
    new_keys = variables.event_hash.keys(new_top)
    old_changed = take(old_top, ~np.isin(old_keys, new_keys) & (old_top[tail] >= lowest_m))
    new_changed = take(new_top, ~np.isin(new_keys, old_keys) & (new_top[tail] >= lowest_m))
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
    if _share_unchanged(work, old, [sample], model.variables, model.cuts.tail_cut):
        return True
    return _share_changed(work, old, [sample], model.variables, model.cuts.tail_cut)
