import glob
import importlib.util
import pickle
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import awkward as ak
import fsspec
import numpy as np
import pytest
import uproot
from coffea import processor

from conrad_coffea import Config, InputError, SkimProcessor, TreeSchema
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.storage.faults import BadFile
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.tasks import check
from tests.rootfiles import (
    as_nanoaod,
    branches_of,
    dataset,
    event,
    jet,
    read,
    rewrite_delphes,
    skim,
    write_delphes,
    write_nanoaod,
)


def look(path, tree=None, role="data", delete=None, builtin=True, **config):
    checked = check(
        (Config(**config), builtin, 10**6), (Dataset("sample", role, (), delete), None, File(str(path), tree))
    )
    if isinstance(checked, InputError):
        raise checked
    return checked


def setup_fault(path, words, **options):
    with pytest.raises(InputError, match=words) as caught:
        look(path, **options)
    assert not isinstance(caught.value, BadFile)
    assert str(caught.value).startswith(path.name)


def test_restricted_branches_suffice_and_colons_work(example, tmp_path):
    path = tmp_path / "12:30 [a].root:b.root"
    path.write_bytes((example / "gamma_jets_1.root").read_bytes())
    info = look(path, delete="photon")
    assert (info.file.tree, info.plan.format, info.entries) == ("Delphes", "Delphes", 50_000)
    assert f"-{path.stat().st_size}-" in info.hints.stamp
    assert pickle.loads(pickle.dumps(info)) == info
    assert "FatJet.Tau[5]" in info.plan.branches
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=TreeSchema, metadata_cache={})
    fileset = {"sample": {"files": {info.file.path: info.file.tree}, "metadata": {"delete": "photon"}}}
    output = runner(
        fileset, SkimProcessor(Config()), iteritems_options={"filter_name": list(map(glob.escape, info.plan.branches))}
    )
    assert output["cutflow"] == skim(path, delete="photon")[1]


def test_stamp_follows_the_content(tmp_path):
    path = write_delphes(tmp_path / "a.root", [event()])
    stamp = look(path).hints.stamp
    assert look(path).hints.stamp == stamp
    assert look(write_delphes(path, [event(met=901)])).hints.stamp != stamp


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[: len(data) // 2], "is cut off"),
        (lambda data: data[:10], "is cut off"),
        (lambda data: b"", "is empty"),
        (
            lambda data: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
            "is a Git LFS pointer.*git lfs pull",
        ),
        (lambda data: b"<html>", "is not a ROOT file"),
        (lambda data: data[:1000] + bytes(len(data) - 1000), "(is damaged|has no tree)"),
        (None, "does not exist"),
    ],
)
def test_damage(example, tmp_path, damage, words):
    if damage:
        (tmp_path / "a.root").write_bytes(damage((example / "three_prong.root").read_bytes()))
    with pytest.raises(BadFile, match=f"^a.root {words}"):
        look(tmp_path / "a.root")


def test_urls(example):
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=example))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        with pytest.raises(BadFile, match=r"^none\.root cannot be read from http") as caught:
            look(f"http://127.0.0.1:{server.server_port}/none.root?token=secret")
        assert "secret" not in str(caught.value)
    finally:
        server.shutdown()
        server.server_close()


def test_xrootd_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(fsspec.core, "url_to_fs", None)
    with pytest.raises(InputError, match=r"conrad-coffea\[xrootd\]"):
        look("root://server.invalid//a.root")


def test_choice_of_tree(tmp_path):
    path = write_delphes(tmp_path / "a.root", [event()], tree="folder/mine")
    assert look(path).file.tree == "folder/mine"
    setup_fault(path, 'no tree "Delphes".*folder/mine', tree="Delphes")
    with uproot.update(path) as file:
        file.mktree("other", {"x": "float32"}).extend({"x": np.ones(3, np.float32)})
    setup_fault(path, "several trees: folder/mine, other")
    setup_fault(path, "neither Delphes nor NanoAOD", tree="other")
    info = look(path, tree="other", builtin=False)
    assert (info.plan.format, info.entries, info.plan.branches) == (None, 3, ())


def test_rntuple(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("Events", ak.Array(as_nanoaod(branches_of([event()]))))
    assert look(tmp_path / "a.root").plan.format == "NanoAOD"
    assert skim(tmp_path / "a.root")[0]["mass"] == [100]


def test_empty_tree_needs_no_branches(tmp_path):
    path = write_delphes(tmp_path / "a.root", {"Event.Number": branches_of([])["Event.Number"]})
    assert look(path, delete="photon").entries == skim(path, delete="photon")[1]["read"] == 0


@pytest.mark.parametrize(
    ("missing", "options", "words"),
    [
        ("FatJet", {}, "no large-R jets.*ComputeNsubjettiness"),
        ("MissingET", {}, 'no collection "MissingET".*no missing momentum'),
        ("Photon", {"delete": "photon"}, "no photons at all"),
        ("Muon", {"delete": "muons"}, "no muons at all"),
        ("FatJet.Mass", {}, 'no branch "FatJet.Mass"'),
        ("FatJet.Phi", {"delete": "photon"}, 'no branch "FatJet.Phi"'),
        ("Muon", {"features": ["softdrop_mass"]}, 'no branch "FatJet.SoftDroppedJet"'),
        ("Muon", {"objects": {"jets": "Fatjet"}}, 'Did you mean "FatJet"'),
        ("Muon", {"role": "signal", "systematics": {"weights": {"pu": ["up", "down"]}}}, 'no branch "up"'),
    ],
)
def test_missing_pieces(tmp_path, missing, options, words):
    branches = {name: array for name, array in branches_of([event()]).items() if not name.startswith(missing)}
    setup_fault(write_delphes(tmp_path / "a.root", branches), words, **options)


def test_nanoaod_faults(tmp_path):
    branches = as_nanoaod(branches_of([event()]))
    del branches["Photon_cutBased"]
    path = write_nanoaod(tmp_path / "a.root", branches)
    setup_fault(path, "Photon_cutBased.*selection.photon_id", delete="photon")
    setup_fault(path, "without the branches of met.*PuppiMET", objects={"met": "FatJet"})


def test_leaves_of_other_objects_are_refused(tmp_path):
    branches = as_nanoaod(branches_of([event(), event()])) | {"FatJet_mass": ak.Array([[], [1.0, 2.0]])}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("Events", {name: ak.Array(array).type.content for name, array in branches.items()}).extend(branches)
    body = "return jet_met_columns(events)"
    with pytest.raises(InputError, match='"FatJet_mass" and "FatJet_pt" differ in length'):
        read({"sample": dataset(tmp_path / "a.root")}, tmp_path, processor=body)


def test_unfilled_tau_matters_only_to_its_features(tmp_path):
    path = write_delphes(tmp_path / "a.root", [event([jet(tau=[0] * 5)])] * 3)
    setup_fault(path, "only zeros.*ComputeNsubjettiness")
    assert look(path, features=["mass"]).entries == 3


def test_public_delphes_files(shared):
    folder = shared / "public/delphes"
    setup_fault(
        folder / "sophon_example.root", "JetAK8, JetPUPPIAK8, JetAK15, JetPUPPIAK15. Choose one with objects.jets"
    )
    old = folder / "uproot-issue513.root"
    setup_fault(old, 'no collection "FatJet"')
    setup_fault(old, "ComputeNsubjettiness", objects={"jets": "Jet"})
    setup_fault(old, "no missing momentum", objects={"jets": "Jet"}, features=["mass"])
    with pytest.raises(BadFile, match=r"bad_delphes\.root has no tree"):
        look(folder / "bad_delphes.root", tree="Delphes")


@pytest.mark.parametrize("name", ["nano_dy", "nano_dimuon", "nano_dy_empty", "nano_tt_v12", "nano_tt_v15"])
def test_public_nanoaod_raises_no_false_alarm(shared, name):
    info = look(shared / f"public/nanoaod/{name}.root", role="control")
    assert (info.plan.format, info.file.tree, info.plan.doubt) == ("NanoAOD", "Events", None)


def test_public_nanoaod_without_photons(shared):
    setup_fault(shared / "public/nanoaod/nano_tt_v12.root", 'no collection "Photon"', delete="photon")


def test_hints_about_delete(example, tmp_path):
    gamma, met = example / "gamma_jets_1.root", example / "jets_met_1.root"
    assert 'Add "delete": "photon"' in look(gamma, role="control").plan.doubt
    assert 'Remove "delete": "photon"' in look(met, role="control", delete="photon").plan.doubt
    assert look(gamma, role="control", delete="photon").plan.doubt is look(met, role="control").plan.doubt is None
    soft = rewrite_delphes(gamma, tmp_path / "a.root", entry_stop=300, changes={"Photon.PT": lambda pt: pt / 20})
    assert look(soft, role="control", delete="photon").plan.doubt is None
