"""A partition of the events into boxes, within each of which their weights look alike."""

from dataclasses import dataclass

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
        boxes = np.zeros(len(m), np.uint8)
        for new, (box, axis, threshold) in enumerate(self.cuts, 1):
            boxes[(boxes == box) & ((x[:, axis - 1] if axis else m).astype(np.float32) > np.float32(threshold))] = new
        return boxes


def partition_by_weight(m: Array, x: Array, weights: Array) -> Partition:
    """A regression tree of the weights' sizes and signs.

    Heavy events are sparse, so the gap at a cut is theirs: each cut lies at the last event of its lighter side.
    """
    rows = np.flatnonzero(weights)
    sizes = np.abs(weights[rows])
    targets = np.column_stack([np.log(sizes), np.sign(weights[rows])])
    if not len(rows) or np.ptp(targets, axis=0).max() < 1e-3:
        return Partition()
    from sklearn.tree import DecisionTreeRegressor  # Importing takes a second.

    # Thinning in proportion to the weight keeps the heavy events.
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(np.minimum(sizes * MOST_EVENTS / sizes.sum(), 1))), prepend=0))
    kept = kept if len(rows) > MOST_EVENTS else np.arange(len(rows))
    values, targets = np.column_stack([m, x])[rows[kept]].astype(np.float32), targets[kept]
    gain = SPLIT_FROM / 2 / len(kept)
    learner = DecisionTreeRegressor(
        max_leaf_nodes=MOST_BOXES, min_samples_leaf=2, min_impurity_decrease=gain, random_state=0
    )
    tree = learner.fit(values, (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-9)).tree_
    cuts, waiting = list[tuple[int, int, float]](), [(0, 0, np.arange(len(kept)))]
    while waiting:
        node, box, members = waiting.pop()
        if tree.children_left[node] >= 0:
            column = values[members, tree.feature[node]]
            low = column <= tree.threshold[node]
            lighter_below = targets[members[low], 0].mean() <= targets[members[~low], 0].mean()
            threshold = column[low].max() if lighter_below else np.nextafter(column[~low].min(), np.float32(-np.inf))
            cuts.append((box, int(tree.feature[node]), float(threshold)))
            waiting += [(tree.children_left[node], box, members[low])]
            waiting += [(tree.children_right[node], len(cuts), members[~low])]
    return Partition(tuple(cuts))
