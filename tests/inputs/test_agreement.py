"""All datasets are read with one choice of each collection, and the result names it."""

import awkward as ak
import numpy as np
import pytest
import uproot

from conrad_coffea import InputError
from tests.rootfiles import as_nanoaod, branches_of, dataset, event, photon, read, rows, write_nanoaod

SIZES = {"PuppiMET": 800.0, "MET": 900.0, "PFMET": 1000.0}


def write(path, *mets):
    branches = {name: array for name, array in as_nanoaod(branches_of([event()])).items() if "MET_" not in name}
    for name in mets:
        branches |= {f"{name}_pt": np.array([SIZES[name]]), f"{name}_phi": np.array([0.0])}
    return dataset(write_nanoaod(path, branches))


@pytest.mark.parametrize("processor", [None, "return jet_met_columns(events)"])
@pytest.mark.parametrize(
    ("second", "chosen"), [(["MET"], ["MET", "MET"]), (["PuppiMET"], ["PuppiMET"] * 2), (["PFMET"], ["MET", "PFMET"])]
)
def test_met(tmp_path, processor, second, chosen):
    datasets = {"a": write(tmp_path / "a.root", "PuppiMET", "MET"), "b": write(tmp_path / "b.root", *second)}
    events = read(datasets, tmp_path, processor=processor)
    assert [rows(sample)["met"].item() for sample in events.samples] == [SIZES[name] for name in chosen]
    assert [reading.collections["met"] for reading in events.datasets.values()] == chosen


def test_no_common_met_matters_only_if_it_is_read(tmp_path):
    datasets = {"a": write(tmp_path / "a.root", "PuppiMET"), "b": write(tmp_path / "b.root", "MET")}
    with pytest.raises(InputError, match=r"No MET .* \(a\.root has PuppiMET; b\.root has MET\)"):
        read(datasets, tmp_path)
    body = "return dict.fromkeys(['met', 'mass', 'tau21', 'tau32'], events.FatJet.pt[:, 0])"
    assert read(datasets, tmp_path, processor=body).datasets["b"].collections == {}


def test_photon_id(tmp_path):
    both = as_nanoaod(branches_of([event(met=0, photons=[photon()])])) | {"Photon_cutBasedBitmap": ak.Array([[1]])}
    older = {name: array for name, array in both.items() if name not in ("Photon_cutBased", "Photon_electronVeto")}
    files = {"both": write_nanoaod(tmp_path / "a.root", both), "older": write_nanoaod(tmp_path / "b.root", older)}
    datasets = {name: dataset(path, delete="photon") for name, path in files.items()}
    assert read({"both": datasets["both"]}, tmp_path).cutflow["both"]["photon"] == 1
    events = read(datasets, tmp_path)
    assert events.cutflow["both"]["photon"] == 0
    assert {reading.collections["photon_id"] for reading in events.datasets.values()} == {"Photon_cutBasedBitmap"}
    assert events.notes == [
        "older has photons without the branch electronVeto, so electrons can pass as photons there."
    ]


def test_electrons_do_not_pass_as_photons(shared, tmp_path):
    path = shared / "public/nanoaod/nano_dy.root"
    with uproot.open({path: "Events"}) as tree:
        medium, veto = tree["Photon_cutBasedBitmap"].array() & 2 > 0, tree["Photon_electronVeto"].array()
    assert (ak.sum(medium), ak.sum(medium & veto)) == (14, 2)
    found = read({"dy": dataset(path, delete="photon")}, tmp_path).cutflow["dy"]["photon"]
    assert found == ak.sum(ak.any(medium & veto, axis=1)) == 2
