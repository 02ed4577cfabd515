"""The bins of the N−1 distributions."""

import numpy as np
import pytest

from conrad_coffea.method.excess.n_minus_one import MOST_BINS, _edges

VALUES = np.random.default_rng(0).uniform(0, 100, 20_000)


@pytest.mark.parametrize("cuts", [[], [95.3], [30.1, 47.7], [90.1, 90.4]])
def test_the_bins_are_even_and_have_the_cuts_as_edges(cuts):
    edges = _edges(VALUES, cuts, -np.inf)
    assert set(cuts) <= set(edges)
    assert np.diff(edges) == pytest.approx(edges[1] - edges[0])
    assert 20 < len(edges) <= MOST_BINS + 1
    assert len(cuts) < 2 or np.sum((edges > cuts[0]) & (edges <= cuts[1])) >= 3
    is_narrow = len(cuts) == 2 and cuts[1] - cuts[0] < 1
    assert (edges[0] < 1 and edges[-1] > 99) != is_narrow


def test_each_whole_number_has_its_own_bin():
    assert _edges(np.repeat([2.0, 3, 4], 10), [2.5], -np.inf).tolist() == [1.5, 2.5, 3.5, 4.5]
