import json

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, NanoEventsFactory

from conrad_coffea import Config, InputError, SkimProcessor, jet_met_columns
from tests import rootfiles
from tests.rootfiles import branches_of, event, jet, skim, write_delphes, write_nanoaod

NO_CUTS = {"jet_pt": 0, "met": 0}
ALL = ["mass", "tau21", "tau32", "tau43", "jet_pt", "jet_eta", "ht", "n_jets"]
both_formats = pytest.mark.parametrize("write", [write_delphes, write_nanoaod])


@pytest.mark.parametrize(
    "name",
    ["whole/gamma_jets_full.root", "whole/gamma_jets_reco.root", "whole/z_nunu_reco.root", "three_prong", "two_prong"],
)
def test_benchmark_counts_and_means(shared, name):
    expected = json.loads((shared / "delphes/expected.json").read_text())[name]
    path = (shared / "delphes" / name).with_suffix(".root")
    columns, cutflow = skim(path, delete="photon" if "gamma" in name else None)
    assert (cutflow["read"], cutflow["selected"]) == (expected["read"], expected["selected"])
    assert (columns["met"] > 1000).sum() == expected["tail"]
    for feature, mean in expected["mean"].items():
        assert columns[feature].dtype == np.float32
        assert columns[feature].mean(dtype=float) == pytest.approx(mean, rel=1e-6, abs=1e-5)


def test_other_collection_names_and_tiny_weights(shared):
    config = {"objects": {"jets": "JetPUPPIAK8", "met": "PuppiMissingET"}, "selection": NO_CUTS}
    columns, _ = skim(shared / "public/delphes/sophon_example.root", config=config)
    first = [columns[name][0] for name in ("met", "mass", "tau21", "tau32", "weight")]
    assert first == pytest.approx([67.455, 194.889, 0.5692, 0.6495, 4.699e-9], rel=1e-4)
    assert (columns["mass"] > 0).all()


@pytest.mark.parametrize("name", ["nano_dy", "nano_dimuon", "nano_dy_empty", "nano_tt_v12", "nano_tt_v15"])
def test_public_nanoaod_equals_bare_uproot(shared, name):
    path = shared / f"public/nanoaod/{name}.root"
    with uproot.open(path) as file:
        raw = file["Events"].arrays(filter_name=["FatJet_pt", "FatJet_m*", "FatJet_tau?", "PuppiMET_pt", "genWeight"])
    rows, weights = [], [one.get("genWeight", 1.0) for one in raw.tolist()]
    for one, weight in zip(raw.tolist(), weights, strict=True):
        if one["FatJet_pt"]:
            i = np.argmax(one["FatJet_pt"])
            mass, groomed, tau1, tau2 = (one[f"FatJet_{leaf}"][i] for leaf in ("mass", "msoftdrop", "tau1", "tau2"))
            if min(mass, groomed, tau1) > 0:
                rows.append((one["PuppiMET_pt"], mass, groomed, tau2 / tau1, weight))
    config = Config(selection=NO_CUTS, features=["mass", "softdrop_mass", "tau21"])
    output = rootfiles.run(SkimProcessor(config), path)
    found = np.transpose([output["columns"][name].value for name in ("met", *config.features, "weight")])
    np.testing.assert_allclose(found, np.reshape(rows, (-1, 5)), rtol=1e-6)
    assert output["sum_weights"] == pytest.approx(sum(weights))


@pytest.mark.parametrize("hidden", [None, "FatJet.SoftDroppedJet"])
def test_delphes_softdrop_mass(shared, hidden):
    path = shared / "delphes/whole/gamma_jets_full.root"
    options = {"filter_branch": lambda branch: branch.name != hidden}
    factory = NanoEventsFactory.from_root({path: "Delphes"}, schemaclass=BaseSchema, iteritems_options=options)
    columns = jet_met_columns(factory.events(), Config(selection=NO_CUTS, features=["softdrop_mass"]))
    with uproot.open(path) as file:
        p4 = file["Delphes"]["FatJet.SoftDroppedP4[5]"].array()[columns.entry][:, 0, 0]
    expected = np.sqrt(p4.fE**2 - p4.fP.fX**2 - p4.fP.fY**2 - p4.fP.fZ**2)
    assert len(columns) > 20
    np.testing.assert_allclose(columns.softdrop_mass, expected, rtol=1e-6)


@pytest.mark.parametrize("met", ["PuppiMET", "MET", "PFMET"])
def test_nanoaod_rewrite_gives_equal_columns(example, tmp_path, met):
    delphes = rootfiles.rewrite_delphes(example / "gamma_jets_1.root", tmp_path / "d.root", entry_stop=2000)
    nanoaod = rootfiles.delphes_to_nanoaod(delphes, tmp_path / "n.root", met=met)
    expected, cutflow = skim(delphes, config={"features": ALL}, delete="photon")
    found, found_cutflow = skim(nanoaod, config={"features": ALL}, delete="photon", chunksize=700)
    assert found_cutflow == cutflow
    np.testing.assert_equal(found, expected)


@both_formats
def test_features_of_unsorted_jets(tmp_path, write):
    jets = [jet(pt=300, mass=20), jet(pt=900, eta=-1.5, mass=150, tau=(0.5, 0.25, 0.2, 0.05, 0)), jet(pt=600)]
    path = write(tmp_path / "a.root", [event(jets), event([]), event(jets[::-1])])
    columns, _ = skim(path, config={"features": ALL[:-2], "tail_variable": "ht"})
    assert list(columns) == ["met", "ht", *ALL[:-2], "weight", "event_id"]
    assert [columns[name][0] for name in ALL[:-1]] == pytest.approx([150, 0.5, 0.8, 0.25, 900, -1.5, 1800])
    assert all(column[0] == column[1] for column in columns.values())


@both_formats
def test_bad_values_are_counted_under_their_own_cuts(tmp_path, write):
    inputs = [event(met=value) for value in (np.nan, np.inf, -999)] + [event(weight=np.nan), event(met_phi=np.nan)]
    inputs += [event([jet(), jet(pt=value)]) for value in (np.nan, np.inf, -1)]
    features = [event([jet(mass=value)]) for value in (np.nan, np.inf, -96, 0)]
    features += [event([jet(tau=(*tau, 0, 0))]) for tau in ((0, 0, 0), (1, 0, 0), (1, 1, -1), (np.inf, 1, 1))]
    strict = [event([jet(pt=500)]), event(met=700)]
    _, cutflow = skim(write(tmp_path / "a.root", [*inputs, *features, *strict, event()]))
    expected = {"read": 19, "valid_inputs": 11, "jet_pt": 10, "met": 9, "valid_features": 1, "selected": 1}
    assert list(cutflow.items()) == list(expected.items())


def test_separate_tau_leaves_of_old_delphes(tmp_path):
    branches = branches_of([event()])
    tau = branches.pop("FatJet.Tau")
    branches |= {f"FatJet.Tau{n + 1}": tau[:, :, n] for n in range(5)}
    columns, _ = skim(write_delphes(tmp_path / "a.root", branches))
    assert (columns["tau21"][0], columns["tau32"][0]) == pytest.approx((0.5, 0.75))


def test_puppi_met_is_preferred(tmp_path):
    branches = rootfiles.as_nanoaod(branches_of([event(met=900)])) | {
        "MET_pt": np.array([800.0]),
        "MET_phi": np.ones(1),
    }
    path = write_nanoaod(tmp_path / "a.root", branches)
    assert skim(path)[0]["met"] == [900]
    assert skim(path, config={"objects": {"met": "MET"}})[0]["met"] == [800]


@both_formats
@pytest.mark.parametrize(("weighted", "weights", "total"), [(True, [-2, 3], 6), (False, [1, 1], 3)])
def test_weights(tmp_path, write, weighted, weights, total):
    path = write(tmp_path / "a.root", [event(weight=-2), event(weight=5, met=0), event(weight=3)])
    output = rootfiles.run(SkimProcessor(Config()), path, weighted=weighted)
    assert (output["columns"]["weight"].value.tolist(), output["sum_weights"]) == (weights, total)


def test_event_ids_are_distinct_and_ignore_the_config(example):
    path = example / "gamma_jets_1.root"
    deleted, _ = skim(path, delete="photon")
    plain, _ = skim(path, config={"selection": NO_CUTS, "features": ["jet_pt"]})
    assert len(np.unique(plain["event_id"])) == len(plain["event_id"]) > 49_900
    assert np.isin(deleted["event_id"], plain["event_id"]).mean() > 0.999


def test_variations_redo_the_selection_but_not_for_data(tmp_path):
    branches = branches_of([event([jet(pt=480)]), event(met=720, weight=2), event([jet(pt=520)])])
    branches["Weight.Weight"] = ak.Array([[1.0, 1.5, 0.25]] * 3)
    path = write_delphes(tmp_path / "a.root", branches)
    shifts = {"jet_mass_scale": 0.1, "jet_energy_scale": 0.1, "met_scale": 0.1}
    processor = SkimProcessor(
        Config(systematics=shifts | {"weights": {"isr": ["Weight.Weight[1]", "Weight.Weight[2]"]}})
    )
    varied = rootfiles.run(processor, path, role="signal", chunksize=1)["variations"]
    for name, column, values in [
        ("jet_mass_scale_up", "mass", [110, 110]),
        ("jet_mass_scale_down", "mass", [90, 90]),
        ("jet_energy_scale_up", "met", [900, 720, 900]),
        ("jet_energy_scale_down", "met", [720]),
        ("met_scale_up", "met", [792, 990]),
        ("met_scale_down", "met", [810]),
        ("isr_up", "weight", [3, 1.5]),
        ("isr_down", "weight", [0.5, 0.25]),
    ]:
        assert varied.pop(name)[column].value.tolist() == pytest.approx(values)
    assert varied == rootfiles.run(processor, path, role="data")["variations"] == {}


def test_unknown_feature_gets_the_nearest():
    with pytest.raises(InputError, match=r'no feature "tau_21"\. Did you mean "tau21"'):
        SkimProcessor(Config(features=["tau_21"]))
