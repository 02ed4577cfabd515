from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.significance.events import CONTROL, DATA
from conrad_coffea.significance.pseudo_experiments import pseudo_experiment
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


def test_negative_weights_keep_their_density_and_their_variance():
    """A third of the heavy jets weigh −1. The weighted density is that of the data."""
    rng = np.random.default_rng(0)
    control = events(rng, 40_000)
    negative = np.where(control.x[:, 0] > 120, 1 / 3, 0.0)
    control = replace(control, weights=np.where(rng.random(40_000) < negative, -1.0, 1.0))
    test = global_test(events(rng, 12_000), control[rng.random(40_000) * (1 - 2 * negative) < 1 / 3], drift=0)
    model = test.run().background

    def heavy(pooled):
        """Their share of the data and of the control, and the variance of the control's sum."""
        high, weights = pooled.x[:, 0] > 120, [pooled.weights * (pooled.source == at) for at in (DATA, CONTROL)]
        return [*(one @ high / one.sum() for one in weights), weights[1] ** 2 @ high]

    drawn = np.mean([heavy(pseudo_experiment(test, model, rng).events) for _ in range(10)], axis=0)
    assert drawn == pytest.approx(heavy(test.events), rel=0.06)
