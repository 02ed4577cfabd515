"""Oversized tables are refused before they cost time or memory."""

import bz2
import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs.inspection import inspect
from conrad_coffea.inputs.readers import limits
from conrad_coffea.inputs.readers.text import delimited, lines
from tests.tablefiles import dataset, frame, read, rows_of, write

START = b"m,x,n\n40,1,1\n"


def refused(path, words):
    for command in (inspect, lambda path: read({"d": dataset([path, frame()])}, skip_bad_files=True)):
        with pytest.raises(InputError, match=f"{path.name}: .*{words}"):
            command(path)


def test_an_endless_line(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(START) + gzip.compress(b"1" * 2**22) * 1024)
    refused(tmp_path / "a.csv.gz", "line 3 is longer than the limit of 16,777,216 characters")


@pytest.mark.parametrize("line", [b"\n", b",,\n", b"# no row\n"])
def test_endless_lines_without_a_row(tmp_path, monkeypatch, line):
    monkeypatch.setattr(delimited, "MOST_IDLE_LINES", 5000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(START) + gzip.compress(line * 2**18) * 1024)
    refused(tmp_path / "a.csv.gz", "more than 5,000 lines after line 2 hold no row")


def test_files_that_unpack_to_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED", 2**16)
    monkeypatch.setattr(lines, "LOOK_EVERY", 2**16)
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress(START + b"40,1,1\n" * 50_000))
    np.savez_compressed(tmp_path / "a.npz", **dict.fromkeys("mxn", np.zeros(10**5)))
    for name in ("a.csv.bz2", "a.npz"):
        refused(tmp_path / name, "unpacks to more than 200 times its size")
    assert len(rows_of(write(tmp_path, "a.csv.gz", frame(3000)))["m"]) == 3000


def test_declared_rows(tmp_path):
    for rows, words in ((10**13, "declares 10,000,000,000,000 rows, and the limit"), (10**9, "not all were written")):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            for name in "mxn":
                file.create_dataset(name, (rows,), "f4", chunks=(1024,))[:1024] = 1
        refused(tmp_path / "a.h5", words)


@pytest.mark.parametrize("name", ["a.csv", "a.txt", "a.parquet", "a.npy"])
def test_too_many_columns(tmp_path, name):
    names, path = ["m", "x", "n", *(f"c{number}" for number in range(limits.MOST_COLUMNS))], tmp_path / name
    if name == "a.parquet":
        pq.write_table(pa.table(dict.fromkeys(names, pa.array([1.0]))), path)
    elif name == "a.npy":
        np.save(path, np.ones((2, len(names))))
    else:
        apart = "," if name == "a.csv" else " "
        path.write_text(f"{apart.join(names)}\n" + f"{apart.join('1' * len(names))}\n" * 3)
    refused(path, "it has 20,003 columns, and the limit is 20,000")
