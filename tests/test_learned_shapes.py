"""A learned shape in a whole run: its description, its workspace and its confirmation."""

import numpy as np
import pytest

from conrad_coffea import Result, confirm, run
from tests import synthetic
from tests.analyses import CONFIG, background, frame, table
from tests.refits import assert_refits


def datasets(seed, ring_events):
    ring = frame(synthetic.ring(np.random.default_rng(seed), ring_events))
    return {"data": table("data", background(seed + 1), ring), "control": table("control", background(seed + 2))}


@pytest.fixture(scope="module")
def found(tmp_path_factory, quick, inline):
    folder = tmp_path_factory.mktemp("ring")
    run(datasets(10, 300), folder, config=quick | CONFIG, execution=inline)
    return folder, Result.load(folder)


def test_a_ring_is_described_where_it_lies(found):
    result = found[1]
    shape = result.leading.shape
    mass, tau = np.concatenate([arc.course for arc in shape.arcs]).T
    assert result.z_global > 5
    assert shape.plane == ["mass", "tau"]
    assert np.median(np.abs(np.hypot((mass - 120) / 55, (tau - 0.6) / 0.11) - 1)) < 0.03
    assert "thin ridge" in result.verdict
    assert result.leading.region.allows("mass", 120)
    assert {"excess_shape/ridges", "excess_shape/distance"} <= set(result.plot_names())
    assert all(check.passed for check in result.checks)


def test_its_workspace_gives_its_significance(found):
    assert_refits(found[0], found[1].leading)


def test_it_is_confirmed_on_other_events(found, inline, tmp_path):
    again = confirm(found[0], datasets(20, 200), tmp_path, execution=inline)
    assert again.z_global > 5
    assert again.leading.shape.arcs == found[1].leading.shape.arcs
