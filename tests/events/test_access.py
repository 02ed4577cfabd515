import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import BaseSchema, DelphesSchema, NanoAODSchema, NanoEventsFactory

from conrad_coffea import Config, TreeSchema, event_ids, generator_weights, jet_met_columns, read_jets, read_met
from tests.rootfiles import as_nanoaod, branches_of, delphes_to_nanoaod, event, read_delphes, skim, write_nanoaod

pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference", "ignore:Skipping", "ignore:Found duplicate")


def load(path, tree, schema, mode="virtual", **options):
    return NanoEventsFactory.from_root({str(path): tree}, schemaclass=schema, mode=mode, **options).events()


def check(events, expected):
    whole = jet_met_columns(events)
    np.testing.assert_equal({name: ak.to_numpy(whole[name]) for name in expected}, expected)
    masked = events[np.arange(len(events)) % 3 == 0]
    columns = jet_met_columns(masked)
    assert columns.event_id.tolist() == whole.event_id[whole.entry % 3 == 0].tolist()
    assert event_ids(masked)[columns.entry].tolist() == columns.event_id.tolist()
    assert generator_weights(masked).tolist() == [1] * len(masked)
    assert len(jet_met_columns(events[:0])) == len(read_jets(events[:0])) == 0


@pytest.mark.parametrize("mode", ["virtual", "eager"])
@pytest.mark.parametrize(
    ("tree", "schema"),
    [
        ("Delphes", TreeSchema),
        ("Delphes", BaseSchema),
        *(("Events", s) for s in (TreeSchema, BaseSchema, NanoAODSchema)),
    ],
)
def test_any_schema_gives_the_same_columns(example, tmp_path, tree, schema, mode):
    path = example / "three_prong.root"
    expected, _ = skim(path)
    check(
        load(path if tree == "Delphes" else delphes_to_nanoaod(path, tmp_path / "a.root"), tree, schema, mode), expected
    )


@pytest.mark.parametrize(("schema", "mode"), [(DelphesSchema, "virtual"), (TreeSchema, "virtual")])
def test_whole_delphes_files_give_met_and_not_met_times_cosh_eta(shared, schema, mode):
    path = shared / "delphes/whole/z_nunu_reco.root"
    events = load(path, "Delphes", schema, mode)
    check(events, skim(path)[0])
    assert read_met(events).pt.tolist() == read_delphes(path)["MissingET.MET"][:, 0].tolist()
    assert len(jet_met_columns(events, Config(features=["softdrop_mass"]))) > 700


def test_tree_schema_keeps_the_files_names(example):
    events, raw = load(example / "three_prong.root", "Delphes", TreeSchema), read_delphes(example / "three_prong.root")
    assert events.FatJet.PT.tolist() == raw["FatJet.PT"].tolist()
    assert events.FatJet.Tau.tolist() == raw["FatJet.Tau"].tolist()
    assert events.MissingET.MET.tolist() == raw["MissingET.MET"][:, 0].tolist()


def test_tree_schema_loads_tracks_without_mass_and_twin_branches(shared):
    events = load(shared / "public/delphes/uproot-issue513.root", "Delphes", TreeSchema)
    assert ak.count(events.Track.PT) > 0
    assert not ak.any(events.Jet.Tau)


def test_only_leaves_in_use_are_read(shared):
    log = []
    events = load(shared / "delphes/whole/z_nunu_reco.root", "Delphes", TreeSchema, access_log=log)
    jet_met_columns(events[events.MissingET.MET > 800])
    assert {entry.branch.partition(".")[2] for entry in log} == {"PT", "Mass", "Tau[5]", "MET", "Phi", "Weight"}


def test_delete_defaults_to_the_metadata(example):
    events = load(example / "gamma_jets_1.root", "Delphes", TreeSchema, entry_stop=100, metadata={"delete": "photon"})
    assert len(jet_met_columns(events[np.ones(100, bool)])) > 90


def test_nanoaod_schema_needs_no_whole_four_vectors(tmp_path):
    branches = as_nanoaod(branches_of([event()]))
    del branches["FatJet_eta"]
    events = load(write_nanoaod(tmp_path / "a.root", branches), "Events", NanoAODSchema)
    assert jet_met_columns(events).mass.tolist() == [100]
