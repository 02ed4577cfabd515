"""A whole file is read, or refused with its true cause. It is never called damaged, which would make it skippable."""

import gzip
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot
from pyarrow import feather

from conrad_coffea import InputError
from conrad_coffea.cli.inspecting import describe
from conrad_coffea.inputs.inspection import inspect
from conrad_coffea.inputs.readers.parquet import ParquetSource
from tests import rootfiles
from tests.tablefiles import arrays, assert_same, dataset, frame, read, rows_of, write


@contextmanager
def web_server(folder):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def refused_even_if_skipping(path, words):
    with pytest.raises(InputError, match=f"{path.name}.*{words}") as caught:
        read({"d": dataset([path, frame(seed=2)])}, skip_bad_files=True)
    assert "is damaged" not in str(caught.value)


def write_stream(path, table, compression=None):
    table = pa.table(table)
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as stream:
        stream.write_table(table, max_chunksize=37)
    return path


def write_trees(path, **trees):
    with uproot.recreate(path, compression=None) as file:
        for name, table in trees.items():
            file.mktree(name, arrays(table))
    return path


@pytest.mark.parametrize("save", [feather.write_feather, lambda table, path: write_stream(path, table)])
def test_text_as_polars_stores_it(tmp_path, save):
    kinds = pa.array(["ee", "mm"], pa.string_view())
    columns = {
        "category": pa.DictionaryArray.from_arrays(pa.array([0, 1] * 150, pa.uint32()), kinds),
        "text": pa.array(["ee", "mm"] * 150, pa.string_view()),
        "texts": pa.array([["ee"], ["mm"]] * 150, pa.large_list(pa.string_view())),
    }
    save(pa.table(arrays(frame()) | columns), tmp_path / "a.feather")
    for name in ("category", "text", "texts[0]"):
        assert rows_of(tmp_path / "a.feather", where={name: "ee"})["origin_entry"].tolist() == list(range(0, 300, 2))
    assert inspect(tmp_path / "a.feather").contents["events"][0].columns["category"].startswith("text")


@pytest.mark.parametrize(("name", "compression"), [("a.arrow", None), ("a.ARROWS", "zstd"), ("stream", "lz4")])
@pytest.mark.parametrize("chunksize", [20, 100])
def test_an_arrow_stream(tmp_path, name, compression, chunksize):
    path = write_stream(tmp_path / name, frame(), compression)
    assert_same(rows_of(path, chunksize=chunksize), rows_of(frame()))


def test_an_arrow_stream_that_is_not_one_whole_stream(tmp_path):
    path = write_stream(tmp_path / "a.arrow", frame())
    content = path.read_bytes()
    path.write_bytes(content[:-8])
    assert "lacks the mark that ends" in read({"d": dataset(path)})[0].notes[0]
    path.write_bytes(content[:-100])
    assert len(read({"d": dataset([path, frame()])}, skip_bad_files=True)[0].skipped) == 1
    path.write_bytes(2 * content)
    refused_even_if_skipping(path, "several Arrow streams")


def test_numpy_s_rarer_headers(tmp_path):
    records = frame().to_records(index=False)
    with (tmp_path / "fortran.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": records.dtype.descr, "fortran_order": True, "shape": (300,)}
        )
        file.write(records.tobytes())
    assert_same(rows_of(tmp_path / "fortran.npy", chunksize=70), rows_of(frame()))
    greek = frame().rename(columns={"x": "Δη", "n": "é\\𝜏"})
    with pytest.warns(UserWarning, match="format 3.0"):
        np.save(tmp_path / "greek.npy", greek.to_records(index=False))
        np.savez_compressed(tmp_path / "greek.npz", greek.to_records(index=False))
    config = {"features": ["Δη", "é\\𝜏"]}
    for name in ("greek.npy", "greek.npz"):
        assert_same(rows_of(tmp_path / name, config), rows_of(greek, config))


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r", "locking": False}, {"mode": "r", "swmr": True}])
def test_an_hdf5_file_that_the_caller_reads(tmp_path, options):
    with h5py.File(tmp_path / "held.h5", "w", libver="latest") as file:
        file.update(arrays(frame()))
    with h5py.File(tmp_path / "held.h5", **options) as file:
        assert_same(rows_of(tmp_path / "held.h5"), rows_of(frame()))
        assert len(file["m"][:]) == 300


def test_an_hdf5_file_that_the_caller_writes_reaches_the_workers(tmp_path):
    with h5py.File(tmp_path / "held.h5", "w", libver="latest") as file:
        file["events"] = np.asarray(frame().to_records(index=False))
        _, rows = read({"d": dataset(tmp_path / "held.h5")}, executor="futures", workers=2, chunksize=100)
    assert_same(rows["d"], rows_of(frame()))


@pytest.mark.parametrize("version", ["earliest", "latest"])
def test_an_hdf5_file_that_another_program_writes(tmp_path, version):
    with h5py.File(tmp_path / "held.h5", "w", libver=version) as file:
        file.update(arrays(frame()))
    code = (
        f"import h5py, sys; file = h5py.File(sys.argv[1], 'a', libver='{version}'); print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", code, tmp_path / "held.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        refused_even_if_skipping(tmp_path / "held.h5", "another program is writing")


def test_a_file_of_another_format_than_its_name_says(tmp_path):
    parquet = write(tmp_path, "a.parquet", frame()).read_bytes()
    frame().to_pickle(tmp_path / "a.pkl")
    for name, content, words in [
        ("a.root", parquet, "is Parquet, not ROOT"),
        ("a.csv", parquet, "is Parquet, not text"),
        ("a.parquet.gz", gzip.compress(parquet), "compressed as a whole with gzip. Unpack it"),
        ("a.feather", b"FEA1" + bytes(100), "version 1 of Feather"),
        ("a.npy", 2 * write(tmp_path, "a.npy", frame()).read_bytes(), "several arrays, one after the other"),
        ("a.pkl", (tmp_path / "a.pkl").read_bytes(), "is a pickle"),
    ]:
        (tmp_path / name).write_bytes(content)
        refused_even_if_skipping(tmp_path / name, words)


@pytest.mark.parametrize(
    ("error", "words"),
    [(pa.ArrowNotImplementedError(), "a feature"), (ImportError("lz4"), "a library"), (MemoryError(), "limits")],
)
def test_what_this_machine_cannot_do_is_no_damage(tmp_path, monkeypatch, error, words):
    def read_or_fail(source, names, span):
        if span.start:
            raise error
        return original(source, names, span)

    original = ParquetSource.read
    monkeypatch.setattr(ParquetSource, "read", read_or_fail)
    with pytest.raises(InputError, match=rf"a\.parquet .*{words}"):
        read({"d": dataset(write(tmp_path, "a.parquet", frame()))}, skip_bad_files=True, chunksize=100)


@pytest.mark.parametrize("name", ["ana::skim.root", "ana::v2/skim.root"])
def test_two_colons_in_a_path(tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    write(tmp_path, "ttree.root", frame()).rename(path)
    assert_same(rows_of(f"{path}:events"), rows_of(frame()))
    rootfiles.write_nanoaod(tmp_path / "a.root", [rootfiles.event()]).replace(path)
    assert rootfiles.read({"d": rootfiles.dataset(path)}, tmp_path).cutflow["d"]["selected"] == 1


def test_two_trees_of_one_file(tmp_path):
    path = write_trees(tmp_path / "a.root", early=frame(), late=frame(seed=2))
    assert len(rows_of([f"{path}:early", f"{path}:late"], event_id=[])["m"]) == 600
    with pytest.raises(InputError, match="listed twice"):
        rows_of([f"{path}:early", f"{path}:early;1"])
    rootfiles.write_nanoaod(path, [rootfiles.event()])
    with pytest.raises(InputError, match=r"listed twice.*Events in a\.root"):
        rootfiles.read({"d": rootfiles.dataset(path, f"{path}:Events")}, tmp_path)


def write_branchless(path):
    """uproot makes no tree without branches, so its one branch is taken away before it is written again."""
    with uproot.recreate(path) as file:
        tree = file.mktree("events", {"unused": "float64"})._cascading
        tree._branch_data.clear()
        tree.write_anew(file.file.sink)


WITHOUT_EVENTS = {
    "no_tree.root": write_trees,
    "no_branches.root": write_branchless,
    "no_columns.parquet": pd.DataFrame().to_parquet,
    "no_columns.feather": pd.DataFrame().to_feather,
    "no_arrays.npz": np.savez,
    "no_arrays.h5": lambda path: h5py.File(path, "w").close(),
}


@pytest.mark.parametrize("name", WITHOUT_EVENTS)
def test_a_job_that_selected_nothing(tmp_path, name):
    WITHOUT_EVENTS[name](tmp_path / name)
    datasets = {"d": dataset([tmp_path / name, write(tmp_path, "ttree.root", frame())])}
    events, _ = read(datasets)
    assert (events.cutflow["d"]["read"], events.skipped) == (300, [])
    assert f"count as having no rows: {name}" in events.notes[0]
    inspection = inspect(datasets)
    assert not inspection.failed and f"{name} holds no events" in describe(inspection)
    with pytest.raises(InputError, match=name):
        rows_of(tmp_path / name)


def test_events_in_a_class_that_is_not_read_are_no_empty_job(tmp_path, monkeypatch):
    monkeypatch.setattr(uproot.ReadOnlyDirectory, "classnames", lambda *_, **__: {"events": "TChain"})
    refused_even_if_skipping(write_trees(tmp_path / "a.root"), "as a TChain, which is not read")


def test_jobs_without_a_tree_among_trees_of_events_and_flat_trees(tmp_path):
    empty = [f"{write_trees(tmp_path / f'{index}.root')}:Events" for index in range(8)]
    good = rootfiles.write_nanoaod(tmp_path / "good.root", [rootfiles.event()])
    assert rootfiles.read({"d": rootfiles.dataset(*empty, good)}, tmp_path).cutflow["d"]["selected"] == 1
    write_trees(good, Events=frame().rename(columns={"m": "met", "x": "mass"}))
    assert len(rows_of([*empty, good], {"tail_variable": "met", "features": ["mass"]})["met"]) == 300


def rename_branches(path, renaming):
    content = path.read_bytes()
    for old, new in renaming.items():
        content = content.replace(old.encode(), new.encode())
    path.write_bytes(content)
    return path


@pytest.fixture
def namesakes(tmp_path):
    """Two branches `_time`, which hold 1 and 2."""
    path = write_trees(tmp_path / "a.root", events=frame().assign(_time=1.0, _tim2=2.0))
    return rename_branches(path, {"_tim2": "_time"})


def test_two_branches_of_one_name(namesakes):
    with pytest.raises(InputError, match=r'"_time", .* is ambiguous.*Choose from: _time#1, _time#2'):
        rows_of(namesakes, {"features": ["_time"]})
    assert set(rows_of(namesakes, {"features": ["_time#2"]})["_time#2"]) == {2}


def test_sub_branches_of_one_name(namesakes, monkeypatch):
    """uproot cannot write sub-branches, so the two are given parents as they are listed."""

    def with_parents(tree, **options):
        parents = iter(["demcent", "demcmid."])
        for key, branch in original(tree, **options):
            yield f"{next(parents)}/{key}" if key == "_time" else key, branch

    original = uproot.TTree.iteritems
    monkeypatch.setattr(uproot.TTree, "iteritems", with_parents)
    with pytest.raises(InputError, match=r"is ambiguous.*Choose from: demcent\._time, demcmid\._time"):
        rows_of(namesakes, {"features": ["_time"]})
    rows = rows_of(namesakes, {"features": ["demcent._time", "demcmid._time"]})
    assert (set(rows["demcent._time"]), set(rows["demcmid._time"])) == ({1}, {2})


@pytest.mark.filterwarnings("ignore:Found duplicate branch")
def test_two_branches_of_one_name_in_a_tree_of_events(tmp_path, monkeypatch):
    monkeypatch.setattr(uproot, "recreate", partial(uproot.recreate, compression=None))
    branches = rootfiles.as_nanoaod(rootfiles.branches_of([rootfiles.event()])) | {"PuppiMET_p2": np.ones(1)}
    path = rename_branches(rootfiles.write_nanoaod(tmp_path / "a.root", branches), {"PuppiMET_p2": "PuppiMET_pt"})
    (note,) = rootfiles.read({"d": rootfiles.dataset(path)}, tmp_path).notes
    assert "several branches called PuppiMET_pt, and the first is read" in note


def test_a_public_tree_with_a_branch_twice(shared):
    (contents,) = inspect(shared / "public/ntuples/issue108_small.root").contents["events"]
    assert {"ph2_bbxi#1", "ph2_bbxi#2"} <= contents.columns.keys()


@pytest.mark.parametrize("name", ["MET_T1", "PuppiMET_T1_smeared", "met"])
@pytest.mark.parametrize("processor", [None, "return jet_met_columns(events, Config(objects={'met': 'NAME'}))"])
def test_missing_momentum_under_another_name(tmp_path, name, processor):
    branches = rootfiles.as_nanoaod(rootfiles.branches_of([rootfiles.event(met=900)]), met=name)
    datasets = {"d": rootfiles.dataset(rootfiles.write_nanoaod(tmp_path / "a.root", branches))}
    with pytest.raises(InputError, match=f"in this file: {name}. Choose one with objects.met"):
        rootfiles.read(datasets, tmp_path)
    config = None if processor else {"objects": {"met": name}}
    events = rootfiles.read(datasets, tmp_path, config, processor and processor.replace("NAME", name))
    assert rootfiles.rows(events.samples[0])["met"].tolist() == [900]
    assert inspect(tmp_path / "a.root").config["objects"]["met"] == name
