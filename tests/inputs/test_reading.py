import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot

from conrad_coffea import Execution, InputError, Result, run, skim
from tests.helpers import BUILT_IN, fileset, yields
from tests.rootfiles import read, read_delphes, write_delphes

SKIPPING = Execution(executor="iterative", chunksize=1000, skip_bad_files=True)
STRICT = Execution(executor="iterative", chunksize=1000)


@pytest.fixture(scope="module")
def events(small):
    """3000 events, whose weights are 1, 2 and 3 in turn for a thousand each."""
    branches = read_delphes(small / "jets_met_1.root", 3000)
    return branches | {"Event.Weight": ak.unflatten(np.repeat(np.float32([1, 2, 3]), 1000), np.ones(3000, int))}


def write_damaged(path, events, basket):
    """With baskets of 1000 events, of which one is overwritten for the jet's mass."""
    groups = {}
    for name, array in events.items():
        collection, leaf = name.split(".")
        groups.setdefault(collection, {})[leaf] = array
    data = {name: ak.zip(leaves, depth_limit=2) for name, leaves in groups.items()}
    with uproot.recreate(path) as file:
        types = {name: array.type.content for name, array in data.items()}
        file.mktree("Delphes", types, counter_name="{}_size".format, field_name="{}.{}".format)
        for start in range(0, 3000, 1000):
            file["Delphes"].extend({name: ak.to_packed(array[start : start + 1000]) for name, array in data.items()})
    with uproot.open(path) as file:
        position = file["Delphes"]["FatJet.Mass"].member("fBasketSeek")[basket]
    with path.open("r+b") as stream:
        stream.seek(position + 300)
        stream.write(bytes(200))
    return path


def signal(*paths, **metadata):
    return {"sample": {"files": dict.fromkeys(map(str, paths), "Delphes"), "metadata": {"role": "signal", **metadata}}}


@pytest.fixture(scope="module")
def damaged(events, tmp_path_factory):
    return write_damaged(tmp_path_factory.mktemp("damaged") / "torn.root", events, 1)


@pytest.mark.parametrize("processor", [None, "mine.py"])
def test_damage_in_mid_file_stops_the_command(damaged, quick, tmp_path, processor):
    (tmp_path / "mine.py").write_text(BUILT_IN)
    with pytest.raises(InputError, match=r"sample: torn\.root is damaged in entries 1000 to 2000 .*--skip-bad-files"):
        skim(signal(damaged), tmp_path, config=quick, processor=processor and tmp_path / processor, execution=STRICT)
    assert not (tmp_path / "result.json").exists()


def test_what_is_skipped_is_listed_and_the_normalisation_follows(damaged, quick, tmp_path, redone):
    datasets = signal(damaged, tmp_path / "missing.root", cross_section=2.0)
    skim(datasets, tmp_path, config=quick | {"luminosity": 10}, execution=SKIPPING)
    result = Result.load(tmp_path)
    listed = {(entry.dataset, entry.file, entry.entries) for entry in result.skipped}
    assert listed == {("sample", str(damaged), (1000, 2000)), ("sample", str(tmp_path / "missing.root"), None)}
    assert all(name in (tmp_path / "report.html").read_text() for name in ("torn.root", "missing.root"))
    assert result.cutflow["sample"]["read"] == 2000
    # 2 pb in 10/fb are 20,000 events, and the weights that were read sum to 4000.
    assert np.unique(pq.read_table(tmp_path / "columns/sample")["weight"]).tolist() == [5.0, 15.0]
    redone()
    skim(datasets, tmp_path, config=quick, execution=SKIPPING)
    assert redone() == {"Reading events": 1}


def test_the_sum_of_a_skim_follows_what_is_skipped(events, tmp_path):
    path = write_damaged(tmp_path / "skim.root", events, 1)
    with uproot.update(path) as file:
        runs = {"genEventCount": np.array([30_000]), "genEventSumw": np.array([60_000.0])}
        file.mktree("Runs", {name: array.dtype for name, array in runs.items()}).extend(runs)
    found = read(signal(path, cross_section=2.0), tmp_path, chunksize=1000, skip_bad_files=True)
    assert found.datasets["sample"].sum_weights == 40_000


def test_a_dataset_without_a_good_chunk_or_file_is_refused(damaged, quick, tmp_path):
    execution = Execution(executor="iterative", skip_bad_files=True)
    with pytest.raises(InputError, match=r"sample has no good chunk\. torn\.root is damaged in entries 0 to 3000"):
        skim(signal(damaged), tmp_path, config=quick, execution=execution)
    with pytest.raises(InputError, match=r"sample has no good file\. a\.root does not exist"):
        skim(signal(tmp_path / "a.root", tmp_path / "b.root"), tmp_path, config=quick, execution=execution)


@pytest.mark.parametrize("call", ["open('absent.root')", "__import__('uproot').open('absent.root')"])
def test_a_file_that_the_processor_misses_is_not_damage(small, quick, tmp_path, call):
    (tmp_path / "mine.py").write_text(BUILT_IN.replace("return ", f"return {call} and "))
    with pytest.raises(InputError, match=r"three_prong\.root: mine\.py, line 9: FileNotFoundError"):
        skim(
            signal(small / "three_prong.root"),
            tmp_path,
            config=quick,
            processor=tmp_path / "mine.py",
            execution=SKIPPING,
        )


@pytest.fixture
def empty(tmp_path):
    return write_delphes(tmp_path / "empty.root", [])


def test_an_empty_tree_is_skimmed(empty, quick, inline, tmp_path):
    result = skim(signal(empty), tmp_path, config=quick, execution=inline)
    assert result.cutflow["sample"] == {"read": 0, "selected": 0, "tail": 0}
    with pytest.raises(InputError, match="sample has a cross section, but the weights that were read sum to 0"):
        skim(signal(empty, cross_section=1.0), tmp_path, config=quick, execution=inline)


def test_empty_trees_do_not_disturb_a_search(empty, small, settings, inline, reference, tmp_path):
    datasets = fileset(small) | signal(empty)
    datasets["jets_met"]["files"][str(write_delphes(tmp_path / "none.root", []))] = "Delphes"
    assert yields(run(datasets, tmp_path, config=settings, execution=inline)) == reference


@pytest.mark.parametrize("name", ["jets_met", "gamma_jets"])
def test_a_search_needs_more_than_an_empty_tree(empty, small, settings, inline, tmp_path, name):
    datasets = fileset(small)
    datasets[name]["files"] = {str(empty): "Delphes"}
    with pytest.raises(InputError, match=rf"{name}: no events are left after the cuts \(read 0"):
        run(datasets, tmp_path, config=settings, execution=inline)
