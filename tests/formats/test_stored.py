"""What a release has stored must open in every later one. These files are never made anew."""

import json

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

from conrad_coffea import AnomalyStage, Result, apply, load_config
from conrad_coffea.core.archive import to_plain
from tests.searches import ROOT, small_fileset, yields


@pytest.fixture(params=[1, 2])
def folder(request):
    return ROOT / "tests" / "data" / f"format{request.param}"


def contains(new, old):
    """A later version may add keys."""
    if isinstance(old, dict):
        return all(contains(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(contains, new, old)) if isinstance(old, list) else new == old


def test_the_result_and_the_config_open_whole(folder):
    result = Result.load(folder)
    assert contains(to_plain(result), json.loads((folder / "result.json").read_text()))
    assert load_config(folder / "config.resolved.yaml") == result.config


def test_the_model_gives_the_stored_columns(folder):
    stored = pq.read_table(folder / "columns.parquet")
    scored = AnomalyStage.load(folder)(
        ak.zip({name: stored[name].to_numpy() for name in ("met", "mass", "tau21", "tau32")})
    )
    for name in ("z_0", "z_1", "z_2", "score", "fold"):
        np.testing.assert_allclose(scored[name], stored[name].to_numpy(), atol=1e-4)


def test_the_model_gives_the_stored_answer(folder, tmp_path, inline):
    stored = Result.load(folder)
    again = apply(
        folder, small_fileset(tmp_path, 12_000), tmp_path / "out", inject={"three_prong": 150}, execution=inline
    )
    # Another processor type may round an event across an edge.
    np.testing.assert_allclose(yields(again), yields(stored), atol=1)
    # The stored figure is that of an earlier test, which today's stands in for.
    assert again.z_global > stored.z_global - 0.3 - (stored.format == 1)


def test_the_stored_histograms_are_drawn():
    stored = Result.load(ROOT / "tests" / "data" / "format2")
    assert {"stack_tail/mass", "nuisances/impacts", "excess_core/mass"} <= set(stored.plot_names())
    assert stored.plot("stack_tail/mass", Figure().subplots()).has_data()
