"""The event functions and the stages on dask-awkward arrays, against the same calls on events in memory."""

import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import NanoAODSchema, NanoEventsFactory

from conrad_coffea import (
    AnomalyStage,
    Config,
    InputError,
    LatentStage,
    TreeSchema,
    delete_muons,
    delete_photon,
    event_ids,
    generator_weights,
    jet_met_columns,
    read_jets,
    read_met,
)
from conrad_coffea.columnar.histograms import fill_entries, region_histogram
from tests.rootfiles import as_nanoaod, branches_of, event, jet, muon, photon, write_delphes, write_nanoaod

dak = pytest.importorskip("dask_awkward", reason="needs the extra dask-awkward")
pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference")

PAIR = [muon(400, 0, 3.0, 1), muon(400, 0.227, 3.0, -1)]
EVENTS = [
    event([jet(600), jet(900, phi=3.0, mass=5)], photons=[photon()], weight=2),
    event([jet(700, mass=80), jet(550, phi=3.0)], met=1100, muons=PAIR, weight=-3),
    event(met=10),
    event([], met=20),
    event(met=1500, weight=5),
]
MET = {"PuppiMET_pt", "PuppiMET_phi"}
HASHED = MET | {"nFatJet", "FatJet_pt", "FatJet_mass", "FatJet_tau1", "FatJet_tau2", "FatJet_tau3"}
JETS = HASHED - MET | {"FatJet_eta", "FatJet_phi", "FatJet_tau4"}
PHOTONS = {"nPhoton", "Photon_pt", "Photon_eta", "Photon_phi", "Photon_cutBased", "Photon_electronVeto"}
MUONS = {"nMuon", "Muon_pt", "Muon_eta", "Muon_phi", "Muon_charge", f"Muon_{Config().selection.muon_id}Id"}
CALLS = {
    "columns": (jet_met_columns, HASHED | {"genWeight", "event"}),
    "masked": (lambda e: jet_met_columns(events=e[read_met(e).pt > 1000]), HASHED | {"genWeight", "event"}),
    "options": (
        lambda e: jet_met_columns(e, Config(features=["tau43"]), delete="photon"),
        JETS | MET | PHOTONS | {"genWeight", "event"},
    ),
    "jets": (read_jets, JETS),
    "met": (read_met, MET),
    "ids": (event_ids, HASHED),
    "weights": (generator_weights, {"genWeight"}),
    "photon": (lambda e: delete_photon(e, read_jets(e), read_met(e))[0], JETS | MET | PHOTONS),
    "muons": (lambda e: delete_muons(e, read_jets(e), read_met(e))[1], JETS | MET | MUONS),
}


def both(path, tree="Events", schema=NanoAODSchema):
    """The events as a graph, of whose three chunks the second has none that is selected, and in memory."""
    chunks = {str(path): {"object_path": tree, "steps": [[0, 2], [2, 4], [4, 5]]}}
    options = {"schemaclass": schema, "metadata": {"dataset": "sample"}}
    return (
        NanoEventsFactory.from_root(chunks, mode="dask", **options).events(),
        NanoEventsFactory.from_root({str(path): tree}, mode="virtual", **options).events(),
    )


def branches(graph):
    (names,) = dak.report_necessary_columns(graph).values()
    return {name.rpartition("/")[2] for name in names}


def assert_same(graph, expected):
    found, expected = graph.compute(scheduler="sync"), ak.Array(expected)
    assert graph.form.type == found.type.content
    if "entry" in expected.fields:
        found, expected = ak.without_field(found, "entry"), ak.without_field(expected, "entry")
    np.testing.assert_equal(found.tolist(), expected.tolist())
    assert len(found)


@pytest.fixture(scope="module")
def nanoaod(tmp_path_factory):
    return both(write_nanoaod(tmp_path_factory.mktemp("graphs") / "a.root", EVENTS))


@pytest.fixture(scope="module")
def delphes(tmp_path_factory):
    return both(write_delphes(tmp_path_factory.mktemp("graphs") / "a.root", EVENTS), "Delphes", TreeSchema)


@pytest.mark.parametrize("name", CALLS)
def test_same_values_from_only_the_branches_in_use(nanoaod, delphes, name):
    call, needed = CALLS[name]
    assert branches(call(nanoaod[0])) == needed
    for lazy, events in (nanoaod, delphes):
        assert_same(call(lazy), call(events))


def test_tree_schema_reads_only_the_leaves_in_use(delphes):
    lazy, _ = delphes
    assert branches(lazy.MissingET.MET) == {"MissingET.MET"}
    assert lazy.MissingET.MET.compute(scheduler="sync").tolist() == [900, 1100, 10, 20, 1500]
    leaves = {name.partition(".")[2] for name in branches(jet_met_columns(lazy))}
    assert leaves == {"PT", "Mass", "Tau", "MET", "Phi", "Weight"}


def test_a_deletion_reads_of_your_own_jets_only_what_is_used(nanoaod):
    lazy, _ = nanoaod
    jets, _ = delete_photon(lazy, lazy.FatJet, lazy.PuppiMET)
    assert branches(jets.mass) == MET | PHOTONS | {"nFatJet", "FatJet_eta", "FatJet_phi", "FatJet_mass"}
    assert jets.mass.compute(scheduler="sync").tolist() == [[100], [80, 100], [100], [], [100]]


def test_recorded_events_weigh_one(tmp_path):
    recorded = as_nanoaod(branches_of(EVENTS))
    del recorded["genWeight"]
    lazy, _ = both(write_nanoaod(tmp_path / "a.root", recorded))
    assert_same(generator_weights(lazy), [1] * 5)
    assert_same(generator_weights(lazy[lazy.PuppiMET.pt > 1000]), [1] * 2)


def test_stages_read_their_inputs_alone(nanoaod, undisturbed):
    def columns(events):
        first = ak.firsts(events.FatJet)
        ratios = {"tau21": first["tau2"] / first["tau1"], "tau32": first["tau3"] / first["tau2"]}
        return ak.zip(
            {"met": events.PuppiMET.pt, "mass": first.mass, "eta": first.eta, "weight": events.genWeight} | ratios
        )

    lazy, events = map(columns, nanoaod)
    latents, stage = LatentStage.load(undisturbed[0]), AnomalyStage.load(undisturbed[0])
    assert_same(latents(lazy).z_1, latents(events).z_1)
    regions = stage.regions(stage(lazy), [0.15])
    assert branches(regions) == HASHED - {"FatJet_pt", "PuppiMET_phi"} | {"genWeight"}
    found = regions.compute(scheduler="sync")
    assert found == stage.regions(stage(events), [0.15])
    assert (found.sum().value, found.sum().variance) == (2 - 3 + 1 + 5, 4 + 9 + 1 + 25)
    with pytest.raises(InputError, match='needs the column "tau32"'):
        stage(lazy[["met", "mass", "tau21"]])


def test_the_lowest_and_highest_scores_are_counted():
    entries = dak.from_awkward(ak.Array({"score": [0.0, 1.0], "zone": [0, 2], "weight": [2.0, 3.0]}), 1)
    values = fill_entries(region_histogram(()).axes, entries).compute(scheduler="sync").values()
    assert (values[-1, 0], values[0, 2]) == (2, 3)


def test_a_missing_collection_is_named_as_the_graph_is_built(nanoaod):
    with pytest.raises(InputError, match='sample has no collection "AK15"'):
        read_jets(nanoaod[0], Config(objects={"jets": "AK15"}))


def test_other_arrays_do_not_import_dask_awkward():
    code = """
import sys, awkward as ak, conrad_coffea as conrad
conrad.AnomalyStage
print(conrad.read_met(ak.Array({"MET_pt": [5.0], "MET_phi": [0.0]})).pt[0], "dask_awkward" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["5.0", "False"]
