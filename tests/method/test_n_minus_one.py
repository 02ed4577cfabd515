"""The bins of the N−1 distributions, and the background's values at a threshold."""

import numpy as np
import pytest

from conrad_coffea.method.background.moves import measure_scale
from conrad_coffea.method.excess.n_minus_one import MOST_BINS, _edges

VALUES = np.random.default_rng(0).uniform(0, 100, 20_000)


@pytest.mark.parametrize("cuts", [[], [95.3], [30.1, 47.7], [90.1, 90.4]])
def test_the_bins_are_even_and_have_the_cuts_as_edges(cuts):
    edges = _edges(VALUES, cuts, -np.inf)
    assert set(cuts) <= set(edges)
    assert np.diff(edges) == pytest.approx(edges[1] - edges[0])
    assert 20 < len(edges) <= MOST_BINS + 1
    is_narrow = len(cuts) == 2 and cuts[1] - cuts[0] < 1
    assert (edges[0] < 1 and edges[-1] > 99) != is_narrow


def test_each_whole_number_has_its_own_bin():
    assert _edges(np.repeat([2.0, 3, 4], 10), [2.5], -np.inf).tolist() == [1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize("shift", [-4, 0, 4])
def test_a_moved_threshold_leaves_neither_a_gap_nor_a_pile_up(shift):
    everything = np.ones(len(VALUES), bool)
    scale = measure_scale(VALUES, np.zeros(len(VALUES), int), 1, everything, np.arange(10.0, 100, 10))
    shown = scale.with_fixed_thresholds(VALUES, VALUES + shift)
    densities = np.histogram(shown, np.linspace(0, 100, 21))[0] / 1000
    assert densities == pytest.approx([1 - shift / 10] * 2 + [1] * 16 + [1 + shift / 10] * 2, abs=0.1)
