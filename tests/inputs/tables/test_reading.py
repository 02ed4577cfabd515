import logging
import os

import numpy as np
import pyarrow.parquet as pq
import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs import reading
from conrad_coffea.inputs.readers import parquet
from tests.tablefiles import assert_same, dataset, frame, read, rows_of, write

VARIED = {"systematics": {"weights": {"pileup": ["up", "down"]}}}


def test_a_yield_is_normalised_once_by_all_rows_that_were_read():
    table = frame()
    top = dataset(table, "background", weight="w", cross_section=0.5, uncertainty=0.3, where={"m": [30, None]})
    events, found = read({"top": top}, {"luminosity": 4}, chunksize=70)
    assert found["top"]["weight"].sum() == pytest.approx(2000 * table.w[table.m > 30].sum() / table.w.sum())
    assert events.samples[0].uncertainty == 0.3
    assert (events.datasets["top"].weights, events.datasets["top"].sum_weights) == ("w", pytest.approx(table.w.sum()))
    skim = {"role": "signal", "cross_section": 0.5, "sum_genweights": 5000}
    np.testing.assert_allclose(rows_of(table, weight="w", **skim)["weight"], table.w / 10)
    with pytest.raises(InputError, match="may include the cross section already"):
        rows_of(table.assign(weight=table.w), **skim)
    ready = rows_of(table, {"luminosity": 4}, role="background", weight="w", cross_section=0.5, normalised=True)
    assert ready["weight"].tolist() == table.w.tolist()
    with pytest.raises(InputError, match=r'its expected yield needs a "cross_section"'):
        rows_of(table, {"luminosity": 4}, role="background")


def test_no_weight_is_used_or_passed_over_in_silence():
    table = frame()
    named = table.rename(columns={"w": "weight"})
    for files, metadata, weights, note in [
        (named, {}, table.w, 'weighted by its column "weight"'),
        (named, {"weight": "weight"}, table.w, ""),
        (named, {"weighted": False}, 1, ""),
        (table.rename(columns={"w": "genWeight"}), {}, 1, 'has a column "genWeight", but each row weighs one'),
    ]:
        events, found = read({"c": dataset(files, "control", **metadata)}, training="weight" in files)
        np.testing.assert_array_equal(found["c"]["weight"], weights)
        assert [note in one for one in events.notes] == [True] * bool(note)
    with pytest.raises(InputError, match=r'table 2 in memory lacks the weight column "weight"'):
        rows_of([named, frame(seed=2).drop(columns="w")], role="control")


def test_weight_columns_vary_every_role_but_the_data(tmp_path):
    roles = {"data": 1, "control": 2, "signal": 3, "background": 4}
    tables = {role: frame(seed=seed).assign(up=1.5, down=0.75) for role, seed in roles.items()}
    datasets = {role: dataset(table, role, weight="w", normalised=True) for role, table in tables.items()}
    events, _ = read(
        datasets | {"recorded": dataset(frame(seed=5), "control", weighted=False, normalised=True)},
        VARIED,
        folder=tmp_path,
    )
    assert [len(sample.variations) for sample in events.samples] == [0, 2, 2, 2, 0]
    assert events.notes == ['recorded lacks the weight columns of "pileup", and so has no such variation.']
    for sample in events.samples[1:4]:
        loaded, weights = sample.load(sample.chunks[0]), tables[sample.name].w
        np.testing.assert_allclose(
            [loaded[f"pileup_{side}"]["weight"] for side in ("up", "down")], np.outer([1.5, 0.75], weights)
        )
    with pytest.raises(InputError, match=r'no column "up", which systematics.weights names'):
        rows_of(frame(), VARIED, role="signal")


def test_whole_weights_are_not_taken_for_factors(tmp_path):
    table = frame().eval("w = 40 * w").eval("up = 1.1 * w").eval("down = 0.9 * w")
    datasets = {"s": dataset(table, "signal", weight="w")}
    with pytest.raises(InputError, match=r"systematics.weights.pileup multiplies a typical weight by .* far from one"):
        read(datasets, VARIED)
    whole = {"systematics": {"weights": {"pileup": {"up": "up", "down": "down", "nominal": "w"}}}}
    (sample,) = read(datasets, whole, folder=tmp_path)[0].samples
    np.testing.assert_allclose(sample.load(sample.chunks[0])["pileup_down"]["weight"], table.down)


def test_blind_reading_tells_nothing_of_the_data_s_tail():
    table, control = frame(), dataset(frame(seed=2), "control", weighted=False)
    other = table.assign(x=table.x.where(table.m <= 30))
    (events, found), (again, _) = (read({"d": dataset(one), "c": control}, blind=True) for one in (table, other))
    assert found["d"]["m"].max() <= 30 < found["c"]["m"].max()
    assert events.cutflow["d"] == {"read": 300, "selected": (table.m <= 30).sum(), "tail": None}
    assert (events.cutflow, events.notes) == (again.cutflow, again.notes)


@pytest.mark.parametrize("form", ["a.csv", "memory"])
def test_reading_resumes_until_the_table_changes(tmp_path, monkeypatch, caplog, form):
    caplog.set_level(logging.DEBUG, "conrad_coffea")
    table = frame().assign(n=1)
    for value, reused in [(1, 0), (1, 3), (2, 0)]:
        if form == "memory":
            table.loc[150, "n"], files = value, table
        elif not reused:
            files = write(tmp_path, form, table.assign(n=value))
            os.utime(files, ns=(0, 0))
        caplog.clear()
        assert read({"d": dataset(files)}, folder=tmp_path / "out", chunksize=100)[1]["d"]["n"][150] == value
        assert f"Reading events: {reused} of 3 tasks reused" in caplog.text


def test_workers_read_what_one_process_does(tmp_path):
    names = ("a.parquet", "a.csv.gz", "compound.h5")
    datasets = {
        "d": dataset([frame(), *(write(tmp_path, name, frame(seed=seed)) for seed, name in enumerate(names, 2))])
    }
    assert_same(read(datasets, executor="futures", workers=2, chunksize=40)[1]["d"], read(datasets)[1]["d"])


def test_one_row_group_is_decoded_once_and_in_parts(tmp_path, monkeypatch):
    path, sizes, iterate = (
        write(tmp_path, "a.parquet", frame(30_000).drop(columns="event")),
        [],
        pq.ParquetFile.iter_batches,
    )

    def counting(*arguments, **options):
        for batch in iterate(*arguments, **options):
            assert batch.schema.names == ["m", "x", "n"]
            sizes.append(len(batch))
            yield batch

    monkeypatch.setattr(parquet.pq.ParquetFile, "iter_batches", counting)
    np.testing.assert_array_equal(rows_of(path, chunksize=3000)["m"], frame(30_000).m.astype(np.float32))
    assert max(sizes) <= 3000
    assert sum(sizes) <= 31_000


def test_a_chunk_of_a_table_in_memory_travels_alone(monkeypatch):
    sizes, pack = [], reading.pack
    monkeypatch.setattr(reading, "pack", lambda *arguments: sizes.append(len(packed := pack(*arguments))) or packed)
    rows_of(frame(10_000).drop(columns="event"), chunksize=2500)
    assert len(sizes) == 4 and max(sizes) < 1.1 * 2500 * 3 * 8


@pytest.mark.parametrize(
    "name",
    ["a.parquet", "a.csv.gz", "compound.h5", "ttree.root", "absent.csv", "a.npy", "a.npz", "a.feather", "a.csv.zip"],
)
def test_a_bad_file_stops_the_reading_or_is_skipped(tmp_path, name):
    if name != "absent.csv":
        path = write(tmp_path, name, frame(3000, seed=2))
        path.write_bytes(path.read_bytes()[:-2000])
    datasets = {"d": dataset([tmp_path / name, write(tmp_path, "a.tsv", frame())])}
    with pytest.raises(InputError, match=f"fileset: d: {name} (is damaged|is cut off|does not exist)"):
        read(datasets)
    events, _ = read(datasets, skip_bad_files=True)
    assert (events.cutflow["d"]["read"], [one.file for one in events.skipped]) == (300, [str(tmp_path / name)])
    with pytest.raises(InputError, match="d has no good file"):
        read({"d": dataset(tmp_path / name), "e": dataset(frame())}, skip_bad_files=True)


def test_a_damaged_row_group_is_skipped_and_the_rest_normalised(tmp_path):
    frame(3000).to_parquet(path := tmp_path / "a.parquet", row_group_size=1000)
    with path.open("r+b") as stream:
        stream.seek(pq.read_metadata(path).row_group(1).column(0).data_page_offset)
        stream.write(bytes(40))
    datasets = {"s": dataset(path, "signal", cross_section=0.002, weighted=False)}
    with pytest.raises(InputError, match=r"a.parquet is damaged in entries 1000 to 2000 .*--skip-bad-files"):
        read(datasets, chunksize=1000)
    events, found = read(datasets, chunksize=1000, skip_bad_files=True)
    assert [one.entries for one in events.skipped] == [(1000, 2000)]
    assert (len(found["s"]["m"]), found["s"]["weight"].sum()) == (2000, pytest.approx(2))


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "columns.hdf5", "a.feather", "a.npy"])
def test_a_table_without_rows_adds_nothing(tmp_path, name):
    assert_same(rows_of([write(tmp_path, name, frame(0)), frame()]), rows_of(frame()))
