"""A partition of the events into boxes, within each of which their weights look alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import Array

__all__ = ["Partition", "partition_by_weight"]

MOST_BOXES = 48
MOST_EVENTS = 100_000
SPLIT_FROM = 40.0
"""The χ² that a cut must gain. The best of all cuts gains about half of that by chance."""


@dataclass(frozen=True)
class Partition:
    cuts: tuple[tuple[int, int, float], ...] = ()
    """Box, axis and threshold. Cut k takes the events above its threshold from that box into the new box k + 1."""

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def __call__(self, m: Array, x: Array) -> Array:
        """Each event's box. Axis 0 is M, and the others are the features."""
        boxes = np.zeros(len(m), np.uint8)
        for new_box, (box, axis, threshold) in enumerate(self.cuts, 1):
            values = x[:, axis - 1] if axis else m
            is_above = values.astype(np.float32) > np.float32(threshold)
            boxes[(boxes == box) & is_above] = new_box
        return boxes


def partition_by_weight(m: Array, x: Array, weights: Array) -> Partition:
    """A regression tree of the weights' sizes and signs."""
    rows = np.flatnonzero(weights)
    sizes = np.abs(weights[rows])
    targets = np.column_stack([np.log(sizes), np.sign(weights[rows])])
    if not len(rows) or np.ptp(targets, axis=0).max() < 1e-3:
        return Partition()
    kept = _thinned(sizes)
    values = np.column_stack([m, x])[rows[kept]].astype(np.float32)
    tree = _fit_tree(values, targets[kept])
    return Partition(_cuts_of(tree, values, log_sizes=targets[kept, 0]))


def _thinned(sizes: Array) -> Array:
    """The indices of at most MOST_EVENTS. Thinning in proportion to the weight keeps the heavy events."""
    if len(sizes) <= MOST_EVENTS:
        return np.arange(len(sizes))
    shares = np.minimum(sizes * MOST_EVENTS / sizes.sum(), 1)
    kept_so_far = np.floor(np.cumsum(shares))
    return np.flatnonzero(np.diff(kept_so_far, prepend=0))


def _fit_tree(values: Array, targets: Array) -> Any:
    from sklearn.tree import DecisionTreeRegressor  # Importing takes a second.

    # scikit-learn's impurity is a mean over the events and the two targets.
    least_gain = SPLIT_FROM / 2 / len(values)
    learner = DecisionTreeRegressor(
        max_leaf_nodes=MOST_BOXES, min_samples_leaf=2, min_impurity_decrease=least_gain, random_state=0
    )
    standardised = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-9)
    return learner.fit(values, standardised).tree_


def _cuts_of(tree: Any, values: Array, log_sizes: Array) -> tuple[tuple[int, int, float], ...]:
    """Heavy events are sparse, so the gap at a cut is theirs: each cut lies at the last event of its lighter side."""
    cuts: list[tuple[int, int, float]] = []

    def follow(node: int, box: int, rows: Array) -> None:
        is_leaf = tree.children_left[node] < 0
        if is_leaf:
            return
        axis = int(tree.feature[node])
        is_below = values[rows, axis] <= tree.threshold[node]
        below = rows[is_below]
        above = rows[~is_below]
        if log_sizes[below].mean() <= log_sizes[above].mean():
            threshold = values[below, axis].max()
        else:
            threshold = np.nextafter(values[above, axis].min(), np.float32(-np.inf))
        cuts.append((box, axis, float(threshold)))
        follow(tree.children_right[node], box=len(cuts), rows=above)
        follow(tree.children_left[node], box=box, rows=below)

    follow(node=0, box=0, rows=np.arange(len(values)))
    return tuple(cuts)
