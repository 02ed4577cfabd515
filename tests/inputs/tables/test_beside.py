"""What is stored beside a table belongs to it, and what only its metadata claims does not."""

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from conrad_coffea import InputError
from conrad_coffea.inputs.inspection import inspect
from tests.tablefiles import arrays, dataset, frame, read, rows_of

TABLE = frame(200)[["m", "x", "n"]]
RECORDS = np.asarray(TABLE.to_records(index=False))
WEIGHTS = np.tile([2.0, 4.0], 100)


def save(path, **content):
    if path.suffix == ".npz":
        np.savez(path, **content)
    else:
        with h5py.File(path, "w") as file:
            file.update(content)
    return path


@pytest.fixture(params=["a.npz", "a.h5"])
def path(tmp_path, request):
    return tmp_path / request.param


@pytest.mark.parametrize("metadata", [{}, {"weight": "weight"}])
def test_weights_beside_a_record_array(path, metadata):
    save(path, events=RECORDS, weight=WEIGHTS, edges=np.arange(3))
    for location in (path, f"{path}:events"):
        assert rows_of(location, chunksize=70, role="control", **metadata)["weight"].tolist() == WEIGHTS.tolist()
    (contents,) = inspect(path).contents["events"]
    assert {"m", "weight"} <= contents.columns.keys()


def test_a_control_that_was_thinned_has_its_shape_again(path):
    corner = (TABLE.m > 30).to_numpy()
    kept = ~corner | (np.cumsum(corner) % 4 == 0)
    save(path, events=RECORDS[kept], weight=np.where(corner, 4.0, 1.0)[kept])
    rows = rows_of(path, role="control")
    assert rows["weight"][rows["m"] > 30].sum() == 4 * (corner.sum() // 4)


def test_weights_beside_a_matrix_or_a_group(tmp_path):
    matrix = save(tmp_path / "a.npz", features=TABLE.to_numpy(), weight=WEIGHTS)
    assert rows_of(matrix, {"tail_variable": "0", "features": ["1"]}, role="control")["weight"].sum() == 600
    columns = {f"events/{name}": column for name, column in arrays(TABLE).items()}
    assert rows_of(save(tmp_path / "a.h5", weight=WEIGHTS, **columns), role="control")["weight"].sum() == 600


def test_a_feature_beside_the_table(path):
    save(path, events=RECORDS, bdt=WEIGHTS)
    assert rows_of(path, {"features": ["x", "bdt"]})["bdt"].sum() == 600


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ({"events": RECORDS, "genWeight": WEIGHTS}, "genWeight"),
        ({"events": RECORDS, "weights": np.asarray(np.rec.fromarrays([WEIGHTS], names="nominal"))}, "weights.nominal"),
        ({"events": np.asarray(TABLE.assign(weight=1.0).to_records(index=False)), "weight": WEIGHTS}, "/weight"),
    ],
)
def test_unused_weights_beside_the_table_stop_a_search(path, content, column):
    save(path, **content)
    with pytest.raises(InputError, match=f'has a column "{column}"'):
        rows_of(path, role="control")
    assert rows_of(path, role="control", weight=column)["weight"].sum() == 600


def test_weights_of_another_length(path):
    with pytest.raises(InputError, match="holds 199 values, where the others hold 200"):
        rows_of(save(path, events=RECORDS, weight=WEIGHTS[1:]), role="control")


def test_another_sample_lends_no_columns(path):
    weighted = np.asarray(TABLE.assign(genWeight=2.0).to_records(index=False))
    save(path, first=RECORDS, second=weighted, short=RECORDS[:50], weight=WEIGHTS[:50])
    events, rows = read({"c": dataset(f"{path}:first", "control")})
    assert (rows["c"]["weight"].sum(), events.notes) == (200, [])
    assert rows_of(f"{path}:short", role="control")["weight"].sum() == 150


@pytest.mark.parametrize("form", ["partitions", "slice"])
def test_the_index_of_a_larger_frame_gives_no_column(tmp_path, form):
    indexed = TABLE.assign(year=[2017, 2018] * 100).set_axis(pd.RangeIndex(1000, 1200, name="event"))
    table = pa.Table.from_pandas(indexed)
    if form == "partitions":
        pq.write_to_dataset(table, tmp_path, ["year"])
    else:
        feather.write_feather(table[:100], tmp_path / "a.feather")
        feather.write_feather(table[100:], tmp_path / "b.feather")
    events, _ = read({"c": dataset(tmp_path, "control")})
    assert (events.cutflow["c"]["selected"], events.notes) == (200, [])
    for config, metadata in [({"features": ["event"]}, {}), (None, {"where": {"event": [1099, None]}})]:
        with pytest.raises(InputError, match=r'"event", .* index of a pandas frame of 200 rows, and this file has 100'):
            rows_of(tmp_path, config, **metadata)
