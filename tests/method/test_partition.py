import numpy as np

from conrad_coffea.method.trees.partition import partition_by_weight


def test_the_gap_before_the_first_heavy_event_is_heavy():
    rng = np.random.default_rng(0)
    m, x = rng.random(20_000), rng.random((20_000, 2))
    kept = (x[:, 1] < 0.9) | (rng.random(20_000) < 0.004)
    partition = partition_by_weight(m[kept], x[kept], np.where(x[kept, 1] < 0.9, 1.0, 250.0))
    boxes = partition(m, x)
    assert len(partition) == 2
    assert np.array_equal(boxes == boxes[np.argmax(x[:, 1])], x[:, 1] >= 0.9)


def test_weights_that_depend_on_nothing_are_one_box():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1, 20_000) * rng.choice([-1, 1], 20_000, p=[0.2, 0.8])
    assert len(partition_by_weight(rng.random(20_000), rng.random((20_000, 3)), weights)) == 1
