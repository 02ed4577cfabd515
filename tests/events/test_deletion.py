import cmath
import math

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea import Config, delete_photon, jet_met_columns, read_jets, read_met
from tests.rootfiles import as_nanoaod, branches_of, event, jet, muon, photon, skim, write_delphes, write_nanoaod

pts = st.floats(1, 3000, width=32)
etas = st.floats(-2.5, 2.5, width=32)
phis = st.floats(-3.125, 3.125, width=32)
photons = st.lists(st.builds(photon, pts, etas, phis), max_size=3)
jets = st.lists(st.builds(jet, pts, etas, phis), max_size=4)
samples = st.lists(st.builds(event, jets, pts, phis, photons), min_size=1, max_size=5)


def by_hand(one):
    """MET and the surviving jets' pT, or None without a photon."""
    if not one["Photon"]:
        return None
    hardest, met = max(one["Photon"], key=lambda item: item["PT"]), one["MissingET"][0]
    distances = [
        math.hypot(item["Eta"] - hardest["Eta"], math.remainder(item["Phi"] - hardest["Phi"], math.tau))
        for item in one["FatJet"]
    ]
    kept = [item["PT"] for item, distance in zip(one["FatJet"], distances, strict=True) if distance >= 1]
    return abs(cmath.rect(met["MET"], met["Phi"]) + cmath.rect(hardest["PT"], hardest["Phi"])), sorted(kept)[::-1]


@given(samples)
def test_photon_deletion_agrees_with_a_loop(sample):
    events = ak.Array(branches_of(sample))
    config = Config(selection={"jet_pt": 0, "met": 0}, features=["jet_pt", "n_jets"])
    columns = {row["entry"]: row for row in jet_met_columns(events, config, delete="photon").tolist()}
    kept, met = delete_photon(events, read_jets(events), read_met(events))
    for entry, expected in enumerate(map(by_hand, sample)):
        if expected is None:
            assert entry not in columns
            assert np.isnan(met.pt[entry])
            continue
        size, hardest_first = expected
        assert met.pt[entry] == pytest.approx(size, abs=1e-6)
        assert kept.pt[entry].tolist() == hardest_first
        assert (entry in columns) == bool(hardest_first)
        if hardest_first:
            found = [columns[entry][name] for name in ("met", "jet_pt", "n_jets")]
            assert found == pytest.approx([size, hardest_first[0], len(hardest_first)], abs=1e-3)


@given(samples, st.floats(-3, 3))
def test_met_does_not_change_under_a_rotation(sample, angle):
    branches = branches_of(sample)
    rotated = {name: ak.values_astype(array, float) + angle * name.endswith("Phi") for name, array in branches.items()}
    before, after = (delete_photon(e, read_jets(e), read_met(e))[1].pt for e in map(ak.Array, (branches, rotated)))
    np.testing.assert_allclose(before, after, atol=1e-6)


def test_the_photons_own_jet_is_dropped_across_the_phi_seam(tmp_path):
    own = jet(pt=900, phi=-3.1, mass=-0.01, tau=[0] * 5)
    sample = [event([own, jet(pt=700, mass=80)], met=0, photons=[photon(50, phi=0), photon(850, phi=3.1)]), event()]
    columns, cutflow = skim(write_delphes(tmp_path / "a.root", sample), delete="photon")
    assert (columns["met"].tolist(), columns["mass"].tolist(), cutflow["photon"]) == ([850], [80], 1)


@pytest.mark.parametrize(("leaf", "values"), [("cutBased", [0, 1, 2, 3]), ("cutBasedBitmap", [0, 1, 3, 7])])
def test_photon_id(tmp_path, leaf, values):
    branches = as_nanoaod(branches_of([event(met=0, photons=[photon(pt) for pt in (1100, 1000, 900, 800)])]))
    del branches["Photon_cutBased"]
    path = write_nanoaod(tmp_path / "a.root", branches | {f"Photon_{leaf}": ak.Array([values])})
    for level, met in {"none": 1100, "loose": 1000, "medium": 900, "tight": 800}.items():
        assert skim(path, config={"selection": {"photon_id": level}}, delete="photon")[0]["met"] == [met]


@pytest.mark.parametrize("write", [write_delphes, write_nanoaod])
def test_dimuon_control(tmp_path, write):
    # Two muons of 400 GeV, 0.225 apart in η, have a mass of 90 GeV.
    pair = [muon(400, 0, 3, 1), muon(400, 0.225, 3, -1)]
    sample = [
        event([jet(pt=900, phi=3, mass=90), jet(mass=55)], met=10, muons=[muon(5, 1, 1, 1), *pair]),
        event(muons=pair[:1]),
        event(muons=[pair[0], muon(400, 0.225, 3, 1)]),
        event(muons=[pair[0], muon(400, 1, 3, -1)]),
        event(),
    ]
    columns, cutflow = skim(write(tmp_path / "a.root", sample), delete="muons")
    assert (columns["met"].tolist(), columns["mass"].tolist(), cutflow["muons"]) == ([810], [55], 1)
