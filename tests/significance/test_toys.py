from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.significance.events import DATA
from conrad_coffea.significance.toys import pseudo_experiment
from tests.synthetic import events, global_test, joined, peak


def test_a_wide_prior_moves_a_process_between_absent_and_doubled():
    rng = np.random.default_rng(0)
    data, simulated = joined(events(rng, 10_000), peak(rng, 1000, 170, 0.2)), peak(rng, 4000, 170, 0.2)
    test = global_test(data, events(rng, 20_000), [replace(simulated, weights=simulated.weights / 4)])
    (process,) = test.reference.processes
    test = replace(test, reference=replace(test.reference, processes=(replace(process, uncertainty=1.5),)))
    model, in_peak = test.run().background, []
    for _ in range(20):
        drawn = pseudo_experiment(test, model, rng).events
        assert np.sum(drawn.source == DATA) == pytest.approx(len(data), rel=0.04)
        in_peak.append(np.sum((drawn.source == DATA) & (drawn.x[:, 1] < 0.3)))
    assert min(in_peak) < 50 and max(in_peak) > 2000
