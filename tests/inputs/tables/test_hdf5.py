import gzip
import importlib.util
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs.inspection import inspect
from tests.data.tables.make import FRAME
from tests.tablefiles import arrays, assert_same, dataset, frame, read, rows_of, write

DATA = Path(__file__).parents[2] / "data" / "tables"


@pytest.fixture
def store(tmp_path):
    """As pandas wrote it."""
    (tmp_path / "pandas.h5").write_bytes(gzip.decompress((DATA / "pandas.h5.gz").read_bytes()))
    return tmp_path / "pandas.h5"


@pytest.mark.parametrize("key", ["fixed", "table"])
def test_both_formats_of_pandas(store, key):
    found = rows_of(f"{store}:/{key}", {"features": ["x", "n", "Δφ"]}, chunksize=5, where={"passed": True})
    for name in ("m", "x", "n", "Δφ"):
        np.testing.assert_array_equal(found[name], FRAME[FRAME.passed][name].astype(np.float32))
    with pytest.raises(InputError, match=r'"time", .* holds dates or times'):
        rows_of({str(store): key}, {"features": ["time"]})


def test_a_frame_that_is_compressed_with_blosc():
    if importlib.util.find_spec("hdf5plugin"):
        assert rows_of(DATA / "blosc.h5")["m"].tolist() == FRAME.m.tolist()
    else:
        with pytest.raises(InputError, match=r"blosc.h5: it is compressed with blosc, .*pip install hdf5plugin"):
            rows_of(DATA / "blosc.h5")


def test_text_and_categories_keep_their_values(store):
    found = rows_of(store, {"features": ["size"]}, where={"sample": "tt"})
    assert (found["origin_entry"].tolist(), found["size"].tolist()) == ([0, 3, 6, 9], [30] * 4)


def test_a_file_of_several_tables(store):
    with pytest.raises(InputError, match=r'several tables: empty, fixed, objects, table. Name one, as in "pandas.h5:'):
        rows_of(store)
    with pytest.raises(InputError, match=r'no table "fixd". Did you mean "fixed"'):
        rows_of(f"{store}:fixd")
    events, _ = read({"d": dataset([f"{store}:{key}" for key in ("empty", "fixed", "objects")], event_id=[])})
    assert [(one.tree, one.entries) for one in events.inputs] == [("empty", 0), ("fixed", 12), ("objects", 12)]
    assert rows_of(f"{store}:numbered", {"tail_variable": "0", "features": ["1"]})["1"].tolist() == FRAME.n.tolist()


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_run(store, tmp_path):
    with pytest.raises(InputError, match=r'"things", .* holds Python objects'):
        rows_of(f"{store}:objects", {"features": ["things"]})
    with h5py.File(store, "r+") as file:
        file["table/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(Touch(tmp_path / "ran"), 0))
    with pytest.raises(InputError):
        rows_of(f"{store}:table")
    assert not (tmp_path / "ran").exists()


def test_a_group_with_arrays_of_other_shapes(tmp_path):
    table = frame(20)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays(table) | {"edges": np.arange(3), "jet": table[["x", "w"]].to_numpy(), "energy": 13.6})
    found = rows_of(tmp_path / "a.h5", {"features": ["jet[1]"]}, chunksize=7)
    np.testing.assert_array_equal(found["jet[1]"], table.w.astype(np.float32))
    with pytest.raises(InputError, match="holds 3 values, where the others hold 20"):
        rows_of(tmp_path / "a.h5", {"features": ["edges"]})


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "packed.h5", "w") as file:
        file.update(m=[1.0], n=[1])
        column = file.create_dataset("x", (1,), float, compression=511, allow_unknown_filter=True)
        column.id.write_direct_chunk((0,), bytes(8))
    with pytest.raises(InputError, match=r"packed.h5: it is compressed with .*pip install hdf5plugin"):
        rows_of(tmp_path / "packed.h5")
    path = write(tmp_path, "compound.h5", frame())
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"compound.h5 is an HDF5 file, .*pip install 'conrad-coffea\[hdf5\]'"):
        read({"d": dataset(path)}, skip_bad_files=True)


@pytest.mark.parametrize("key", ["fixed_levels", "fixed_single", "table_levels", "table_single", "no_categories"])
def test_the_index_counts_as_columns(tmp_path, key):
    (tmp_path / "a.h5").write_bytes(gzip.decompress((DATA / "indexed.h5.gz").read_bytes()))
    found = rows_of(f"{tmp_path}/a.h5:{key}", chunksize=5, event_id=["run", "event"])
    assert (found["origin_run"].tolist(), found["origin_event"].tolist()) == ([7, 8] * 6, [n**2 for n in range(12)])
    assert inspect(f"{tmp_path}/a.h5:{key}").contents["events"][0].entries == 12


def virtual(folder, rows, *sources):
    with h5py.File(folder / "virtual.h5", "w") as file:
        for name in "mxn":
            layout = h5py.VirtualLayout((rows,), float)
            for number, source in enumerate(sources):
                layout[300 * number : 300 * (number + 1)] = h5py.VirtualSource(source, f"in/here/{name}", (300,))
            file.create_virtual_dataset(name, layout)
    return folder / "virtual.h5"


def test_no_row_of_a_virtual_dataset_is_made_up(tmp_path):
    write(tmp_path, "columns.hdf5", frame())
    write(tmp_path, "compound.h5", frame())
    for rows, sources, words in [
        (600, ["columns.hdf5", "gone.h5"], "in gone.h5, which is missing"),
        (600, ["columns.hdf5", "compound.h5"], "in compound.h5, which is missing or incomplete"),
        (301, ["columns.hdf5"], "some of its rows have no source"),
    ]:
        for command in (rows_of, inspect):
            with pytest.raises(InputError, match=f"virtual.h5: .*{words}"):
                command(virtual(tmp_path, rows, *sources))


def test_links_and_virtual_datasets_follow_their_sources(tmp_path):
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["events"] = h5py.ExternalLink("columns.hdf5", "/in/here")
    with pytest.raises(InputError, match=r"links to columns.hdf5, which is missing"):
        rows_of(tmp_path / "linked.h5")
    for path in (tmp_path / "linked.h5", virtual(tmp_path, 300, "columns.hdf5")):
        for seed in (1, 2):
            write(tmp_path, "columns.hdf5", frame(seed=seed))
            assert_same(read({"d": dataset(path)}, folder=tmp_path / "out")[1]["d"], rows_of(frame(seed=seed)))
