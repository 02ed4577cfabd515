"""The fileset and the config of docs/monojet.md, on files made from the example sample."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import yaml

from conrad_coffea import run, skim
from tests.helpers import examples
from tests.rootfiles import as_nanoaod, read_delphes, write_nanoaod
from tests.searches import ROOT, read_columns

PROCESSOR = ROOT / "processors/cms_monojet.py"
EVENTS, DIMUONS, SIGNALS = 7000, 3000, 400
RUNS = {"2017": 300_000, "2018": 320_000}


def with_muons(delphes, is_z):
    """In the events `is_z`, two muons with the Z boson's mass carry what was the MET."""
    met, phi = (ak.to_numpy(delphes[f"MissingET.{leaf}"][:, 0])[is_z] for leaf in ("MET", "Phi"))
    eta, ones = np.arcsinh(91 / met), np.ones(len(met), np.int32)
    pairs = {"PT": (met / 2, met / 2), "Eta": (eta, -eta), "Phi": (phi, phi), "Charge": (ones, -ones)}
    muons = {f"Muon.{leaf}": ak.unflatten(np.ravel(pair, order="F"), 2 * is_z) for leaf, pair in pairs.items()}
    return delphes | muons | {"MissingET.MET": delphes["MissingET.MET"] * ~is_z}


@pytest.fixture
def fileset(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = {
        "met": ("jets_met_1", EVENTS),
        "photon": ("gamma_jets_1", EVENTS),
        "three_prong": ("three_prong", SIGNALS),
    }
    for folder, (name, size) in sources.items():
        both = read_delphes(example / f"{name}.root", 2 * size)
        for half, (year, number) in enumerate(RUNS.items()):
            delphes = {leaf: values[half::2] for leaf, values in both.items()}
            branches = as_nanoaod(with_muons(delphes, np.arange(size) < DIMUONS) if folder == "met" else delphes)
            if folder != "three_prong":
                del branches["genWeight"]
                branches["run"] *= number
            Path(year, folder).mkdir(parents=True)
            write_nanoaod(Path(year, folder, "1.root"), branches)
            Path(year, "golden.json").write_text(json.dumps({number: [[1, 1]]}))
    Path("run2.json").write_text(examples("monojet.md", "json")[0])
    return "run2.json"


def test_each_dataset_gets_its_own_events(fileset, inline):
    cutflow = skim(fileset, "out", config={"plots": {"draw": False}}, processor=PROCESSOR, execution=inline).cutflow
    for year in RUNS:
        data, dimuon = (read_columns(Path("out"), f"{name}_{year}")["origin_entry"] for name in ("met", "dimuon"))
        assert dimuon.max() < DIMUONS <= data.min()
        assert len(dimuon) > 0.85 * DIMUONS and len(data) > 0.85 * (EVENTS - DIMUONS)
        assert cutflow[f"photon_{year}"]["selected"] > 0.85 * EVENTS
    vetoed = {name for name, counts in cutflow.items() if counts["hem_veto"] < counts["photon_veto"]}
    assert vetoed == {"met_2018", "photon_2018", "dimuon_2018"}


def test_two_years_with_two_controls(fileset, quick, inline):
    config = yaml.safe_load(examples("monojet.md", "yaml")[0]) | quick
    result = run(fileset, "run2", config=config, processor=PROCESSOR, execution=inline)
    assert set(result.channels) == set(RUNS)
    assert max(result.z_global, *(channel.z_global for channel in result.channels.values())) < 3
    assert {check.passed for check in result.checks if check.name == "controls"} == {True}

    page = {}
    exec(examples("monojet.md", "python")[0], page)
    data = ak.Array({name: np.linspace(0.3, 0.9, 50) for name in ("tau21", "tau32")})
    data["met"], data["mass"] = 900.0, 100.0
    other = page["AnomalyStage"].load("run2", channel="2018")
    assert np.abs(page["stage"](data).z_0 - other(data).z_0).to_numpy().max() > 0
