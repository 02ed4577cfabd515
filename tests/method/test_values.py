"""Which values of a feature count as point masses."""

import numpy as np
import pytest

from conrad_coffea.method.values import point_masses


@pytest.mark.parametrize("piled_up", [[], [-1.0], [-1.0, 0.0], [-999.0, -1.0, 0.0], [0.0, 50.0]])
def test_point_masses_are_found_also_next_to_each_other(piled_up):
    continuum = np.random.default_rng(0).exponential(1, 20_000)
    assert point_masses(np.concatenate([continuum, np.repeat(piled_up, 2000)])).tolist() == piled_up


def test_whole_and_rounded_numbers_are_no_point_masses():
    rng = np.random.default_rng(0)
    assert not len(point_masses(rng.poisson(4, 20_000)))
    assert not len(point_masses(rng.normal(size=20_000).round(2)))
