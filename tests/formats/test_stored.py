"""What a release has stored must open in every later one. These files are never made anew."""

import json

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest

from conrad_coffea import AnomalyStage, Result, apply, load_config
from conrad_coffea.core.archive import to_plain
from tests.searches import ROOT, small_fileset, yields

STORED = ROOT / "tests" / "data" / "format1"


def contains(new, old):
    """A later version may add keys."""
    if isinstance(old, dict):
        return all(contains(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(contains, new, old)) if isinstance(old, list) else new == old


def test_the_result_and_the_config_open_whole():
    result = Result.load(STORED)
    assert contains(to_plain(result), json.loads((STORED / "result.json").read_text()))
    assert load_config(STORED / "config.resolved.yaml") == result.config


def test_the_model_gives_the_stored_columns():
    stored = pq.read_table(STORED / "columns.parquet")
    scored = AnomalyStage.load(STORED)(
        ak.zip({name: stored[name].to_numpy() for name in ("met", "mass", "tau21", "tau32")})
    )
    for name in ("z_0", "z_1", "z_2", "score", "fold"):
        np.testing.assert_allclose(scored[name], stored[name].to_numpy(), atol=1e-4)


def test_the_model_gives_the_stored_answer(tmp_path, inline):
    stored = Result.load(STORED)
    again = apply(
        STORED, small_fileset(tmp_path, 12_000), tmp_path / "out", inject={"three_prong": 150}, execution=inline
    )
    # Another processor type may round an event across an edge.
    np.testing.assert_allclose(yields(again), yields(stored), atol=1)
    assert again.z_global == pytest.approx(stored.z_global, abs=0.05)
