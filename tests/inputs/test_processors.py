"""Processors and trees as other analyses write them."""

import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import cloudpickle
import numpy as np
import pytest
import uproot

from conrad_coffea import InputError
from conrad_coffea.cli import main
from conrad_coffea.cli.inspecting import describe
from conrad_coffea.columnar.userfile import load_processor
from conrad_coffea.inputs.inspection import inspect
from tests.rootfiles import dataset, read, read_delphes, rows, skim

FILES = Path(__file__).parents[1] / "data" / "analyses"
CLASS = "from coffea.processor import ProcessorABC\nclass Mine(ProcessorABC):\n    def process(self, events):\n"


def analyse(name, folder, path=None, **options):
    datasets = {"sample": dataset(path or FILES / f"{name}.root")}
    return rows(read(datasets, folder, processor=FILES / f"{name}.py", **options).samples[0])


def test_each_chunk_gets_a_fresh_processor(example, tmp_path):
    datasets = {"sample": dataset(example / "three_prong.root")}
    cutflow = read(datasets, tmp_path, processor=FILES / "keeps_state.py", chunksize=1000).cutflow["sample"]
    assert (cutflow["seen"], cutflow["selected"]) == (4000, 3612)


@pytest.mark.parametrize("holder", ["list", "functools.cache(lambda: 1)", "threading.Lock()"])
def test_a_processor_is_fresh_even_if_it_cannot_be_pickled(tmp_path, holder):
    body = "        self.seen.append(events)\n        return self.seen\n"
    body += f"    def __init__(self):\n        self.seen, self.held = [], {holder}\n"
    (tmp_path / "mine.py").write_text("import functools, threading\n" + CLASS + body)
    processor = load_processor(tmp_path / "mine.py")
    assert [processor.process(1), processor.process(2)] == [[1], [2]]


def test_a_module_beside_the_processor_is_imported_and_watched(example, tmp_path):
    folder = shutil.copytree(FILES, tmp_path / "analysis", ignore=shutil.ignore_patterns("*.root"))
    datasets = {"sample": dataset(example / "three_prong.root")}
    masses = skim(example / "three_prong.root")[0]["mass"]
    for cut in (30, 150):
        (folder / "cuts.py").write_text(f"MIN_MASS = {cut}\n")
        assert read(datasets, tmp_path, processor=folder / "imports_cuts.py").samples[0].rows == np.sum(masses > cut)


def test_modules_reach_a_worker_without_the_disk(tmp_path):
    sources = {
        "mine.py": CLASS + "        from lib.cuts import cut\n        return cut(events)\n",
        "lib/cuts.py": "from . import numbers\ndef cut(value):\n    return numbers.TEN / value\n",
        "lib/numbers.py": "from constants import TEN\n",
        "constants.py": "TEN = 10\n",
    }
    (tmp_path / "analysis/lib").mkdir(parents=True)
    for name, text in sources.items():
        (tmp_path / "analysis" / name).write_text(text)
    payload = cloudpickle.dumps(load_processor(tmp_path / "analysis/mine.py"))
    shutil.rmtree(tmp_path / "analysis")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).process(4))"
    assert (
        subprocess.run([sys.executable, "-c", code], input=payload, capture_output=True, check=True).stdout == b"2.5\n"
    )


def test_an_error_in_a_module_has_both_lines(tmp_path):
    (tmp_path / "faulty.py").write_text("1 / 0\n")
    with pytest.raises(InputError, match=r"mine\.py, line 6: faulty\.py, line 1: ZeroDivisionError"):
        read({"sample": dataset(FILES / "shadowed_name.root")}, tmp_path, processor="from faulty import cut")


def test_a_processor_that_parses_arguments(example, tmp_path, monkeypatch, capsys):
    arguments = ["skim", str(example / "datasets.json"), "-o", str(tmp_path)]
    arguments += ["--processor", str(FILES / "parses_arguments.py")]
    monkeypatch.setattr(sys, "argv", ["conrad", *arguments])
    assert main(arguments) != 0
    message = " ".join(capsys.readouterr().err.split())
    assert "parses_arguments.py, line 9" in message and "__main__" in message and "usage" not in message


def test_lists_that_share_a_prefix(tmp_path):
    with uproot.open(FILES / "shared_prefix.root") as file:
        expected = ak.sum(file["tree/jet_ak4_pt"].array(), axis=1).to_numpy()
    np.testing.assert_allclose(analyse("shared_prefix", tmp_path, chunksize=600)["ht"], expected, rtol=1e-6)
    assert round(expected.mean()) == 469


def test_a_name_that_begins_another(tmp_path):
    path = FILES / "shadowed_name.root"
    body = "return {'met': events.MET, 'ht': events.HT, 'ratio': events.HT_ratio}"
    found = rows(read({"sample": dataset(path)}, tmp_path, {"features": ["ht", "ratio"]}, body).samples[0])
    with uproot.open({path: "tree"}) as tree:
        np.testing.assert_allclose([found["ht"], found["ratio"]], [tree["HT"].array(), tree["HT_ratio"].array()], 1e-6)


def test_a_pt_branch_does_not_make_nanoaod(tmp_path):
    with uproot.open(FILES / "atlas_style.root") as file:
        expected = ak.drop_none(ak.firsts(file["mini/largeRjet_m"].array())).to_numpy() / 1e3
    np.testing.assert_allclose(analyse("atlas_style", tmp_path)["mass"], expected, rtol=1e-6)
    inspection = inspect(FILES / "atlas_style.root")
    assert "format   unknown" in describe(inspection) and "--processor" in describe(inspection)
    assert (inspection.problems, inspection.config) == ([], None)


@pytest.mark.filterwarnings("ignore:Skipping", "ignore:Found duplicate")
def test_physlite(shared, tmp_path):
    path = shared / "public/ntuples/PHYSLITE_example.root"
    assert "format   PHYSLITE" in (text := describe(inspect(path))) and "PHYSLITESchema" in text
    body = "        return {'met': ak.firsts(events.Jets.pt), 'mass': ak.firsts(events.Jets.m)}\n"
    head = "import awkward as ak\nfrom coffea.nanoevents import PHYSLITESchema\n"
    (tmp_path / "atlas.py").write_text(head + CLASS + body + "    schema, features = PHYSLITESchema, ['mass']\n")
    (sample,) = read({"sample": dataset(path)}, tmp_path, processor=tmp_path / "atlas.py").samples
    with uproot.open({path: "CollectionTree"}) as tree:
        assert rows(sample)["mass"].tolist() == ak.drop_none(ak.firsts(tree["AnalysisJetsAuxDyn.m"].array())).tolist()


def test_nanoaod_without_event_numbers(tmp_path):
    expected, _ = skim(FILES / "no_event_numbers.root")
    found = analyse("no_event_numbers", tmp_path)
    assert len(expected["met"]) > 0
    np.testing.assert_equal({name: found[name] for name in expected}, expected)


@pytest.mark.parametrize("body", [None, "return jet_met_columns(events[events.MissingET.MET > 0])"])
def test_delphes_as_an_rntuple(example, tmp_path, body):
    branches = read_delphes(example / "three_prong.root")
    branches["FatJet.Tau[5]"] = branches.pop("FatJet.Tau")
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("Delphes", ak.Array(branches))
    found = rows(read({"sample": dataset(tmp_path / "a.root")}, tmp_path, processor=body, chunksize=2500).samples[0])
    expected = rows(read({"sample": dataset(example / "three_prong.root")}, tmp_path).samples[0])
    np.testing.assert_equal(found, expected)
