"""Whatever the branches are called, the schemas give what uproot reads."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.nanoevents import NanoEventsFactory
from hypothesis import example, given, settings
from hypothesis import strategies as st

from conrad_coffea import TreeSchema
from conrad_coffea.events.grouping import share_a_counter
from conrad_coffea.events.schema import CheckedNanoAODSchema
from tests.rootfiles import as_nanoaod, branches_of, event, jet, muon, write_delphes, write_nanoaod

pytestmark = pytest.mark.filterwarnings("ignore:Skipping", "ignore:Found duplicate")

EVENTS = 5
NAMES = st.builds(
    "".join,
    st.tuples(
        st.sampled_from(["jet", "HT", "_"]),
        st.sampled_from(["", "_", "."]),
        st.sampled_from(["", "pt", "ak4_pt", "MET", "size", "ak4.pt"]),
    ),
).filter(lambda name: not name.endswith("."))
# None is one number an event. Otherwise: which of three sets of lengths, and whether the counter is its own.
SHAPES = st.none() | st.tuples(st.integers(0, 2), st.booleans())


def load(path, tree="tree", schema=TreeSchema, **options):
    return NanoEventsFactory.from_root({str(path): tree}, schemaclass=schema, **options).events()


def lookup(events, branch):
    """By its whole name where it has kept that, and else by collection and leaf."""
    if branch in events.fields and not events[branch].fields:
        return events[branch]
    collection, _, leaf = branch.partition("." if "." in branch else "_")
    return events[collection][leaf]


@settings(max_examples=60)
@given(st.dictionaries(NAMES, SHAPES, min_size=2, max_size=7), st.integers(0, 1000), st.integers(0, 2))
@example({"jet_pt": (0, False), "jet_ak4_pt": (1, False), "HT": None, "HT_pt": None}, 1, 0)
@example({"jet.MET": (0, True), "jet_MET": (1, True), "jet_size": None, "jet_": (2, True)}, 2, 1)
def test_random_trees(tmp_path_factory, shapes, seed, start):
    random = np.random.default_rng(seed)
    lengths = random.integers(0, 4, (3, EVENTS))
    data, counters = {}, {}
    for name, shape in shapes.items():
        if shape is None:
            data[name] = ak.Array(random.random(EVENTS))
        else:
            data[name] = ak.unflatten(random.random(lengths[shape[0]].sum()), lengths[shape[0]])
            # The first set's counter is named as if it counted all of a collection.
            counters[name] = f"count{len(data)}" if shape[1] else ["njet", "nfirst", "nsecond"][shape[0]]
    path = tmp_path_factory.mktemp("tree") / "a.root"
    with uproot.recreate(path) as file:
        types = {name: array.type.content for name, array in data.items()}
        file.mktree("tree", types, counter_name=counters.get).extend(data)
    events = load(path, entry_start=start)
    with uproot.open(path) as file:
        for branch in file["tree"].branches:
            expected, found = branch.array(entry_start=start), lookup(events, branch.name)
            # Delphes's missing momentum, and nothing else, loses its lists of one.
            if found.ndim < expected.ndim and any(name.endswith(".MET") for name in shapes):
                found = ak.singletons(found)
            assert found.tolist() == expected.tolist(), branch.name


@pytest.mark.parametrize(("name", "tree"), [("issue108_small", "tree"), ("uproot-issue-816", "AnalysisMiniTree")])
def test_public_ntuples(shared, name, tree):
    path = shared / f"public/ntuples/{name}.root"
    events = load(path, tree)
    with uproot.open({path: tree}) as branches:
        for branch in branches.branches[::4]:
            found = events[tuple(branch.name.split("_", 1))]
            assert ak.array_equal(found, branch.array(), equal_nan=True, check_parameters=False), branch.name


def write_plain(path, data):
    """With a counter for each list, as uproot writes a dict of arrays."""
    with uproot.recreate(path) as file:
        file.mktree("tree", {name: ak.Array(array).type.content for name, array in data.items()}).extend(data)
    return path


def test_lists_of_equal_lengths_are_one_collection(tmp_path):
    data = {"jet_pt": ak.Array([[3.0, 1.0], [], [2.0]]), "jet_m": ak.Array([[6.0, 5.0], [], [4.0]])}
    events = load(write_plain(tmp_path / "a.root", data))
    assert ak.num(events.jet).tolist() == [2, 0, 1]
    assert ak.flatten(events[1:].jet).tolist() == [{"pt": 2, "m": 4}]


def test_delphes_met_is_one_number(tmp_path):
    events = load(write_delphes(tmp_path / "a.root", [event(met=1), event(met=2)]), "Delphes")
    assert events.MissingET.MET.tolist() == events["MissingET", "MET"].tolist() == [1, 2]
    assert events[[False, True]].MissingET.MET.tolist() == [2]


def test_a_collection_with_a_counter_reads_only_the_leaf_that_is_asked_for(tmp_path):
    log = []
    events = load(write_nanoaod(tmp_path / "a.root", [event()]), "Events", access_log=log)
    assert events.FatJet.pt.tolist() == [[800]]
    assert {getattr(entry, "branch", entry) for entry in log} == {"FatJet_pt"}


def test_vectors_are_not_trusted_to_follow_a_counter():
    def forms(typename):
        leaf = {"class": "ListOffsetArray", "content": {"parameters": {"__doc__": "pt [GeV]", "typename": typename}}}
        return {"njet": {}, "jet_a": leaf, "jet_b": leaf}

    assert share_a_counter("jet", ["jet_a", "jet_b"], forms("float[]"))
    assert not share_a_counter("jet", ["jet_a", "jet_b"], forms("std::vector<float>"))


def test_branches_added_to_nanoaod(tmp_path):
    added = {
        "HT": np.array([1.0, 2.0]),
        "HT_ratio": np.array([3.0, 4.0]),
        "Proton_far_xi": ak.Array([[1.0], [2.0, 3.0]]),
        "Proton_near_xi": ak.Array([[4.0, 5.0], [6.0]]),
    }
    nanoaod = as_nanoaod(branches_of([event(), event([jet(), jet(pt=600)], muons=[muon(30, 0, 0, 1)])]))
    events = load(write_plain(tmp_path / "a.root", nanoaod | added), schema=CheckedNanoAODSchema)
    assert {name: lookup(events, name).tolist() for name in added} == ak.to_list(added)
    assert (ak.num(events.FatJet).tolist(), events.Muon.px.tolist()) == ([1, 2], [[], [30]])
