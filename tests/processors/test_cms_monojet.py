import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from coffea.processor import ProcessorABC

from conrad_coffea import Config
from conrad_coffea.columnar.skimming import to_skimmed
from conrad_coffea.columnar.userfile import load_processor, schema_for
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.duplicates import refuse_duplicates
from tests.rootfiles import (
    as_nanoaod,
    branches_of,
    dataset,
    delphes_to_nanoaod,
    event,
    jet,
    muon,
    photon,
    read,
    rows,
    run,
    skim,
    write_nanoaod,
)

SOURCE = Path(__file__).parents[2] / "processors/cms_monojet.py"


def analyse(path, **metadata):
    processor = load_processor(SOURCE)

    class Checked(ProcessorABC):
        def process(self, events):
            return [to_skimmed(processor.process(events), events, Config())]

        def postprocess(self, accumulator):
            return accumulator

    return run(Checked(), path, schema=schema_for(processor, "NanoAOD"), **metadata)[0]


def small_jet(pt=800.0, eta=0.0, phi=0.0, **changes):
    return {"pt": pt, "eta": eta, "phi": phi, "mass": 5.0, "jetId": 6, "chHEF": 0.5, "neHEF": 0.1} | changes


def small_jets(events):
    jets = ak.Array(events)
    return {f"Jet_{leaf}": ak.values_astype(jets[leaf], "i4" if leaf == "jetId" else "f4") for leaf in jets.fields}


def test_the_leading_jet_is_identified_and_no_hard_jet_is_along_met(tmp_path):
    soft = small_jet(60)
    kept = [
        [small_jet()],
        [small_jet(50, jetId=0, chHEF=0), small_jet()],
        [small_jet(), small_jet(50, phi=2.4)],
        [small_jet(), small_jet(25, phi=3.0)],
        [small_jet(50, phi=3.0), small_jet(), soft, soft, soft],
    ]
    faults = [{"pt": 90}, {"eta": 2.5}, {"jetId": 1}, {"chHEF": 0.05}, {"neHEF": 0.9}]
    badly_led = [[], *([small_jet(**fault), soft] for fault in faults)]
    along_met = [[small_jet(), small_jet(50, phi=-3.0)], [small_jet(), soft, soft, small_jet(50, eta=4, phi=2.6)]]
    jets = kept + badly_led + along_met
    branches = as_nanoaod(branches_of([event(met=900 + n) for n in range(len(jets))])) | small_jets(jets)
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches))
    assert skimmed.cutflow["leading_jet"] == len(kept + along_met)
    assert (skimmed.columns["met"] - 900).tolist() == list(range(len(kept)))


@pytest.mark.parametrize(
    ("delete", "boson"),
    [("photon", {"photons": [photon()]}), ("muons", {"muons": [muon(400, 0, 3.0, 1), muon(400, 0.227, 3.0, -1)]})],
)
def test_a_control_is_cut_after_the_deletion(tmp_path, delete, boson):
    """The boson's own jet does not count, and the angle is that to the recoil, not to the small recorded MET."""
    own_jet = small_jet(900, phi=3.0, chHEF=0)
    jets = [[own_jet, small_jet()], [own_jet, small_jet(), small_jet(50, eta=0.7, phi=3.0)]]
    branches = as_nanoaod(branches_of([event(met=5, met_phi=0, **boson)] * 2)) | small_jets(jets)
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches), delete=delete)
    assert [skimmed.cutflow[cut] for cut in ("leading_jet", "jet_met_dphi", "selected")] == [2, 1, 1]


def test_only_isolated_muons_veto_an_event_or_make_a_z(tmp_path):
    muons = [muon(400, 0, 3.0, 1), muon(400, 0.227, 3.0, -1), muon(30, 0, 0, 1)]
    isolations = [[0.3, 0.3, 0.3], [0.1, 0.2, 0.3], [0.1, 0.3, 0.3], [0.2, 0.2, 0.3], [0.1, 0.1, 0.1], [0.1, 0.3, 0.1]]
    branches = as_nanoaod(branches_of([event(met=900 + n, muons=muons) for n in range(len(isolations))]))
    branches["Muon_pfRelIso04_all"] = ak.Array(isolations)
    path = write_nanoaod(tmp_path / "a.root", branches)
    assert analyse(path).columns["met"].tolist() == [900]
    assert analyse(path, delete="muons").columns["met"].tolist() == [1701]


def test_a_cut_that_cannot_be_made_is_named(tmp_path, caplog):
    branches = as_nanoaod(branches_of([event()])) | small_jets([[small_jet()]])
    del branches["Jet_jetId"]
    assert analyse(write_nanoaod(tmp_path / "a.root", branches)).cutflow["selected"] == 1
    assert "a.root has no Jet_jetId" in caplog.text
    assert "Jet_chHEF" not in caplog.text


def test_each_cut_removes_its_event(tmp_path):
    sample = [event(met=900 + n, muons=[muon(30, 0, 0, 1)] * (n == 3)) for n in range(6)]
    branches = as_nanoaod(branches_of(sample))
    del branches["genWeight"]
    branches["luminosityBlock"] = np.arange(1, 7, dtype=np.uint32)
    branches["HLT_PFMETNoMu120_PFMHTNoMu120_IDTight"] = np.arange(6) != 1
    branches["Flag_eeBadScFilter"] = np.arange(6) != 2
    for leaf, value in {"pt": 30.0, "eta": 0.0, "phi": 0.0, "mass": 0.0, "charge": 1, "cutBased": 1}.items():
        branches[f"Electron_{leaf}"] = ak.Array([[value] * (n == 4) for n in range(6)])
    (tmp_path / "golden.json").write_text(json.dumps({"1": [[2, 6]]}))
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches), golden_json=str(tmp_path / "golden.json"))
    assert [skimmed.cutflow[cut] for cut in ("read", "lumi_mask", "trigger", "met_filters", "lepton_veto")] == [
        6,
        5,
        4,
        3,
        1,
    ]
    assert skimmed.columns["met"].tolist() == [905]


def test_a_photon_takes_an_event_out_of_the_data(tmp_path):
    branches = as_nanoaod(branches_of([event(met=900 + n, photons=[photon()] * (n > 0)) for n in range(3)]))
    branches["Photon_electronVeto"] = ak.Array([[], [True], [False]])
    path = write_nanoaod(tmp_path / "a.root", branches)
    assert analyse(path, role="data").columns["met"].tolist() == [900, 902]
    assert analyse(path, role="control", delete="photon").columns["met"].tolist() == [1701]


def test_weights_stay_with_their_events(tmp_path):
    sample = [event(weight=7, muons=[muon(30, 0, 0, 1)]), event(weight=5, met=0), event(weight=2), event(weight=-4)]
    branches = as_nanoaod(branches_of(sample))
    branches |= {
        f"L1PreFiringWeight_{name}": np.full(4, value) for name, value in {"Nom": 0.5, "Up": 0.75, "Dn": 0.25}.items()
    }
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches), role="signal")
    assert (skimmed.columns["weight"].tolist(), skimmed.sum_weights) == ([1, -2], 10)
    assert skimmed.variations["prefiring_up"]["weight"].tolist() == [1.5, -3]
    assert skimmed.variations["prefiring_down"]["weight"].tolist() == [0.5, -1]


@pytest.mark.parametrize(("year", "kept"), [("2016APV", [0, 2]), (2017, [1]), ("2018", [1]), (None, [0, 1])], ids=str)
def test_the_year_chooses_triggers_and_filters(tmp_path, year, kept):
    branches = as_nanoaod(branches_of([event(met=n, photons=[photon()]) for n in range(3)]))
    branches["HLT_Photon175"], branches["HLT_Photon200"] = np.array([[True, False, True], [False, True, True]])
    branches["Flag_ecalBadCalibFilter"] = np.array([True, True, False])
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches), delete="photon", year=year)
    assert (skimmed.columns["met"] - 800).tolist() == kept


def test_an_unknown_year_is_named(tmp_path):
    with pytest.raises(Exception, match=r'sample has the year "2022".*add it to YEARS'):
        analyse(write_nanoaod(tmp_path / "a.root", [event()]), year=2022)


@pytest.mark.parametrize(
    ("year", "simulated", "weights"),
    [
        (2018, False, {900: 1, 903: 1, 904: 1, 905: 1}),
        (2018, True, {900: 1, 901: 0.35, 902: 0.35, 903: 0.35, 904: 1, 905: 1}),
        (2017, True, dict.fromkeys(range(900, 906), 1)),
    ],
)
def test_the_hem_veto_cuts_late_data_and_weighs_simulation(tmp_path, year, simulated, weights):
    large = [jet(), jet(eta=-2, phi=-1.2), jet(), jet(eta=-2, phi=-1.2), jet(eta=2, phi=-1.2), jet(eta=-2, phi=1.2)]
    branches = as_nanoaod(branches_of([event([one], met=900 + n) for n, one in enumerate(large)]))
    branches["run"] = np.array([319077, 319077, 325000, 319076, 319077, 319077], np.uint32)
    branches |= small_jets([[small_jet(), small_jet(pt, eta=-2, phi=-1.2)] for pt in (20, 0, 40, 0, 0, 0)])
    if not simulated:
        del branches["genWeight"]
    skimmed = analyse(write_nanoaod(tmp_path / "a.root", branches), year=year)
    assert dict(zip(skimmed.columns["met"].tolist(), skimmed.columns["weight"], strict=True)) == pytest.approx(weights)
    assert (skimmed.cutflow["hem_veto"], skimmed.sum_weights) == (len(weights), 6)


def test_one_file_is_both_the_data_and_the_dimuon_control(tmp_path):
    pair = [muon(400, 0, 3.0, 1), muon(400, 0.227, 3.0, -1)]
    path = write_nanoaod(tmp_path / "met.root", [event(met=900), event(met=0, muons=pair), event(met=800, muons=pair)])
    datasets = {"met": dataset(path, role="data"), "dimuon": dataset(path, role="control", delete="muons")}
    events = read(datasets, tmp_path, processor=SOURCE)
    assert [rows(sample)["origin_entry"].tolist() for sample in events.samples] == [[0], [1, 2]]
    refuse_duplicates("fileset", list(events.samples), Work())


def test_photon_control_equals_the_built_in_selection(example, tmp_path):
    path = delphes_to_nanoaod(example / "gamma_jets_1.root", tmp_path / "a.root", entry_stop=500)
    np.testing.assert_equal(analyse(path, delete="photon").columns, skim(path, delete="photon")[0])


@pytest.mark.parametrize(
    ("name", "entries"), [("nano_dy", 40), ("nano_dimuon", 40), ("nano_dy_empty", 0), ("nano_tt_v15", 200)]
)
def test_public_files(shared, tmp_path, name, entries):
    datasets = {"sample": dataset(shared / f"public/nanoaod/{name}.root")}
    cutflow = read(datasets, tmp_path, processor=SOURCE).cutflow["sample"]
    assert (cutflow.get("lumi_mask", 0), cutflow["selected"]) == (entries, 0)


def test_missing_trigger_is_named(shared):
    with pytest.raises(Exception, match="has none of the branches HLT_PFMETNoMu120"):
        analyse(shared / "public/nanoaod/nano_tt_v12.root")
