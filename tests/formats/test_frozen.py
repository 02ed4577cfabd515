"""Stored runs of two channels, one for each format of the frozen candidate. They are never made anew."""

import pytest

from conrad_coffea import Result, confirm
from tests.analyses import background, resonance, table
from tests.searches import ROOT


@pytest.mark.parametrize("run", ["frozen1", "frozen2"])
def test_the_stored_candidate_is_confirmed_where_it_was_found(run, inline, tmp_path):
    folder = ROOT / "tests" / "data" / run
    stored, datasets = Result.load(folder), {}
    for at, name in enumerate(stored.channels):
        datasets[f"data_{name}"] = table("data", background(20 + at, 3000), resonance(30 + at, 40), part=name)
        datasets[f"control_{name}"] = table("control", background(40 + at, 3000), part=name)
    again = confirm(folder, datasets, tmp_path, execution=inline)
    assert again.z_global > 5
    assert again.leading.region.cuts == stored.leading.region.cuts
