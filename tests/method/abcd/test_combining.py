"""The examples of docs/statistics.md, on two searches that share no events."""

import json
import re
import shlex
from pathlib import Path

import pytest

from conrad_coffea import Result
from conrad_coffea.cli import main
from tests.helpers import examples, fileset

YEARS = ("2017", "2018")


def test_two_searches_combine_as_the_manual_says(small, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("quick.json").write_text(json.dumps(quick))
    for part, year in enumerate(YEARS):
        datasets = fileset(small)
        for name in ("jets_met", "gamma_jets"):
            datasets[name]["files"] = [list(datasets[name]["files"])[part]]
        Path(f"datasets_{year}.json").write_text(json.dumps(datasets))
    for line in re.findall(r"^\$ conrad (.*)", "".join(examples("statistics.md", "console")), re.MULTILINE):
        assert main([*shlex.split(line), "--config", "quick.json", "--executor", "iterative", "--quiet"]) == 0
    page = {}
    exec("".join(examples("statistics.md", "python")), page)

    first, second = (set(part.model().config.par_order) for part in page["parts"])
    assert first & second == {"mu"}
    model = page["model"]
    fitted = dict(zip(model.config.channels, model.expected_actualdata(page["best"]), strict=True))
    for year in YEARS:
        point = Result.load(year).working_points[0]
        # A tension in A is spread over the regions, so none moves by more than a few of its standard errors.
        expected = pytest.approx([point.B, point.C, point.D], abs=3 * point.A**0.5)
        assert [fitted[f"{region}_{year}"] for region in "BCD"] == expected

    cards = [Path(f"{year}/statistics/datacard_fpr0.1_three_prong.txt").read_text() for year in YEARS]
    first, second = (set(re.findall(r"^(\w+) +(?:lnN|rateParam)", card, re.MULTILINE)) for card in cards)
    assert len(first) >= 6
    assert not first & second
