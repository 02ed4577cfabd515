"""A stored run of two channels, with its frozen candidate. It is never made anew."""

import pytest

from conrad_coffea import Result, confirm
from tests.analyses import background, resonance, table
from tests.searches import ROOT

FOLDER = ROOT / "tests" / "data" / "frozen1"


def test_the_stored_candidate_is_confirmed_where_it_was_found(inline, tmp_path):
    stored, datasets = Result.load(FOLDER), {}
    for at, name in enumerate(stored.channels):
        datasets[f"data_{name}"] = table("data", background(20 + at, 3000), resonance(30 + at, 40), part=name)
        datasets[f"control_{name}"] = table("control", background(40 + at, 3000), part=name)
    again = confirm(FOLDER, datasets, tmp_path, execution=inline)
    assert again.z_global > 5
    assert again.leading.region.cuts == stored.leading.region.cuts
