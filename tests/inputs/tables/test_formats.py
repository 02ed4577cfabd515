import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from pyarrow import feather

from conrad_coffea import InputError
from conrad_coffea.inputs.inspection import inspect
from tests.inputs.tables.test_hdf5 import Touch
from tests.tablefiles import IN_MEMORY, WRITERS, arrays, assert_same, dataset, frame, read, rows_of, write

METADATA = {"role": "control", "where": {"kind": 1, "m": [12, None]}, "weight": "w", "event_id": "event"}


@pytest.mark.parametrize("form", [*WRITERS, *IN_MEMORY])
def test_every_form_gives_the_rows_that_pandas_selects(tmp_path, form):
    table = frame().assign(event_number=2**40 + np.arange(300))
    table.loc[::7, "x"] = np.nan
    files = write(tmp_path, form, table) if form in WRITERS else IN_MEMORY[form](table)
    events, found = read({"d": dataset(files, **METADATA)}, chunksize=64)
    wanted = table.query("kind == 1 and m > 12")
    kept = wanted.dropna()
    expected = {name: kept[name].to_numpy(np.float32) for name in ("m", "x", "n")}
    expected |= {"weight": kept.w.to_numpy(), "origin_event": kept.event.to_numpy(), "origin_entry": kept.index.values}
    expected["event_number"] = kept.event_number.to_numpy()
    assert len(set(found["d"].pop("event_id"))) == len(kept)
    assert_same(found["d"], expected)
    assert events.cutflow == {"d": {"read": 300, "selected": len(kept), "tail": (kept.m > 30).sum()}}
    dropped = len(wanted) - len(kept)
    assert events.notes == [f"d: {dropped} rows were dropped for an empty or non-finite cell (x: {dropped})."]
    assert [(one.dataset, one.entries) for one in events.inputs] == [("d", 300)]
    assert_same(rows_of(files), rows_of(table, chunksize=101))


@pytest.mark.parametrize(("first", "is_a_number"), [(2**40, True), (2**60, False)])
def test_an_identifier_as_large_as_a_hash_is_no_event_number(first, is_a_number):
    events = first + np.arange(300)
    rows = rows_of(frame().assign(event=events), event_id="event", weight="w")
    np.testing.assert_array_equal(rows["origin_event"], events)
    np.testing.assert_array_equal(rows["event_number"], events if is_a_number else -1)


def nested():
    jets = [[{"pt": 50.0, "tag": 1}, {"pt": 20.0, "tag": 0}], [], [{"pt": 70.0, "tag": 2}], [{"pt": 9.0, "tag": 3}]]
    met = [{"pt": 40.0, "phi": 1.0}, {"pt": 41.0, "phi": 2.0}, {"pt": 20.0, "phi": 3.0}, None]
    return ak.Array({"event": [1, 2, 3, 4], "MET": met, "Jet": jets, "Jet_mass": [[1.0], [2.0], [3.0, 0], [4.0]]})


@pytest.mark.parametrize("form", ["extension types", "plain", "optional rows", "RNTuple", "memory"])
def test_records_have_dotted_names_and_lists_have_entries(tmp_path, form):
    events = ak.mask(nested(), [True] * 4) if form == "optional rows" else nested()
    files = events if form == "memory" else tmp_path / "events"
    if form == "RNTuple":
        with uproot.recreate(files) as file:
            file.mkrntuple(
                "events", {"MET.pt": [40.0, 41, 20, np.nan], **{n: events[n] for n in ("event", "Jet", "Jet_mass")}}
            )
    elif form != "memory":
        ak.to_parquet(events, files, extensionarray=form != "plain")
    config = {"tail_variable": "MET.pt", "features": ["Jet.pt[0]", "Jet.tag[0]", "Jet_mass[0]"]}
    found = rows_of(files, config, chunksize=2, event_id="event")
    names = ["MET.pt", *config["features"], "origin_event"]
    assert [found[name].tolist() for name in names] == [[40, 20], [50, 70], [1, 2], [1, 3], [1, 3]]
    assert rows_of(files, config | {"features": ["Jet.pt[1]"]})["Jet.pt[1]"].tolist() == [20]
    with pytest.raises(InputError, match=r'"Jet.pt", which is one of .* has a list in each row.*"Jet.pt\[0\]"'):
        rows_of(files, config | {"features": ["Jet.pt"]})


def test_a_partitioned_folder_has_its_keys_as_columns(tmp_path):
    table = frame()
    table.to_parquet(tmp_path / "parts", partition_cols=["kind", "n"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    found, expected = rows_of(tmp_path / "parts", where={"kind": 2}, event_id="event"), table.query("kind == 2")
    assert sorted(zip(found["origin_event"], found["n"], strict=True)) == list(
        zip(expected.event, expected.n, strict=True)
    )


@pytest.mark.parametrize("kind", ["Float64", "Int32", "float16", "category", "string", "object", ">f8", "bool"])
def test_columns_of_any_type_that_holds_numbers(kind):
    values = np.array([0, 1, 1], ">f8") if kind == ">f8" else pd.Series([0, 1, 1]).astype(kind)
    assert rows_of({"m": [1, 2, 3], "x": values, "n": [0.5, None, 1]})["x"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"m": [1, 2], "x": [1], "n": [1, 2]}, r"lengths differ \(m 2, x 1, n 2\)"),
        ({"m": [1, 2], "x": [1, "big"], "n": [1, 2]}, 'row 1 .*column "x": "big" is not a number'),
        ({"m": [1, 2], "X": [1, 2], "n": [1, 2]}, 'no column "x", which is one of .*Did you mean "X"'),
        (pd.DataFrame([[1, 2, 3, 4]], columns=list("mxxn")), "several columns have that name"),
        (pd.DataFrame({"m": [1], "x": pd.to_datetime(["2010-10-01"]), "n": [1]}), "holds values of type timestamp"),
    ],
)
def test_tables_in_memory_that_are_refused(table, words):
    with pytest.raises(InputError, match=f"fileset: d: the table in memory.*{words}"):
        rows_of(table)


def test_the_spellings_of_a_dataset_in_memory():
    table = frame()
    entries = [table, [table], arrays(table), {"files": [table]}, {"files": arrays(table)}, {"files": {"early": table}}]
    for entry in entries:
        assert read({"d": entry})[0].cutflow["d"]["read"] == 300
    with pytest.raises(InputError, match="listed twice"):
        read({"d": [table, table]})
    with pytest.raises(InputError, match="expected datasets by name, but found a table"):
        read(table)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_columns_of_a_matrix_go_by_their_numbers(tmp_path, order):
    matrix = np.asarray(frame()[["m", "x", "w"]], ">f4", order=order)
    np.save(tmp_path / "a.npy", matrix)
    found = rows_of(tmp_path / "a.npy", {"tail_variable": "0", "features": ["2"]}, chunksize=70)
    np.testing.assert_array_equal([found["0"], found["2"]], matrix.T[[0, 2]])


def test_numpy_s_pickles_are_never_loaded(tmp_path):
    things = np.array([Touch(tmp_path / "ran")] * 300)
    np.savez(tmp_path / "a.npz", things=things, **arrays(frame()))
    np.save(tmp_path / "a.npy", things)
    assert_same(rows_of(tmp_path / "a.npz"), rows_of(frame()))
    with pytest.raises(InputError, match="neither numbers nor text"):
        rows_of(tmp_path / "a.npz", {"features": ["things"]})
    with pytest.raises(InputError, match="never unpickled"):
        rows_of(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.pkl", "a pickle"), ("a.xlsx", "a spreadsheet"), ("a.lhe.gz", "a generator"), ("a.bin", "of an unknown")],
)
def test_another_format_is_named_with_those_that_are_read(tmp_path, name, kind):
    frame().to_pickle(tmp_path / name)
    with pytest.raises(InputError, match=rf"{name} is {kind}.*Parquet \(.parquet\).*Feather"):
        rows_of(tmp_path / name)


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
@pytest.mark.parametrize("index", [["kind", "event"], pd.RangeIndex(5, 605, 2, name="event")])
def test_the_index_of_pandas_counts_as_columns(tmp_path, save, index):
    table = frame().set_index(index) if isinstance(index, list) else frame().drop(columns="event").set_index(index)
    save(table, tmp_path / "table")
    found = rows_of(tmp_path / "table", chunksize=70, event_id="event")
    assert found["origin_event"].tolist() == table.reset_index().event.tolist()


@pytest.mark.parametrize("save", [pq.write_table, feather.write_feather])
def test_columns_that_are_not_used_may_be_of_any_type(tmp_path, save):
    odd = {
        "views": pa.array([[{"a": 1, "b": 2}]] * 300, pa.list_view(pa.struct({"a": pa.int8(), "b": pa.int8()}))),
        "empty": pa.array(pd.Categorical([None] * 300)),
        "map": pa.array([[("a", 1)]] * 300, pa.map_(pa.string(), pa.int8())),
    }
    save(pa.table(odd | arrays(frame())), tmp_path / "table")
    assert_same(rows_of(tmp_path / "table"), rows_of(frame()))
    assert rows_of(tmp_path / "table", {"features": ["views.b[0]"]})["views.b[0]"].tolist() == [2] * 300
    assert inspect(tmp_path / "table").contents["events"][0].columns["empty"] == "no values"
