"""Tables in every format, written by other libraries, and a short way to read them as a command does."""

import gzip
import tempfile
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import uproot
from coffea.processor import column_accumulator

from conrad_coffea import Execution
from conrad_coffea.core.arrays import concatenate
from conrad_coffea.inputs.samples import tables
from conrad_coffea.steps.session import Analysis, open_session

CONFIG = {"tail_variable": "m", "tail_cut": 30, "features": ["x", "n"], "plots": {"draw": False}}


def frame(rows=300, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "m": 10 + rng.exponential(20, rows),
            "x": rng.normal(size=rows),
            "n": rng.poisson(0.5, rows),
            "kind": rng.integers(0, 3, rows),
            "w": rng.uniform(0.5, 2, rows),
            "event": 2**60 + np.arange(rows),
        }
    )


def arrays(table):
    return {name: table[name].to_numpy() for name in table}


def _hdf5(path, content):
    with h5py.File(path, "w") as file:
        for name, values in content.items():
            file[name] = values


def _root(path, table, kind):
    with uproot.recreate(path) as file:
        getattr(file, kind)("events", arrays(table))


WRITERS = {
    "a.parquet": lambda table, path: table.to_parquet(path),
    "groups.pq": lambda table, path: table.to_parquet(path, row_group_size=37),
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "a.tsv": lambda table, path: table.to_csv(path, sep="\t"),
    "a.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "utf16.tsv.gz": lambda table, path: path.write_bytes(gzip.compress(table.to_csv(sep="\t").encode("utf-16"))),
    "a.csv.bz2": lambda table, path: table.to_csv(path, index=False),
    "a.csv.xz": lambda table, path: table.to_csv(path, index=False),
    "a.csv.zip": lambda table, path: table.to_csv(path, index=False),
    "spaces.txt": lambda table, path: table.to_csv(path, sep=" "),
    "aligned.dat": lambda table, path: path.write_text(table.to_string(float_format="{:.17g}".format)),
    "a.feather": lambda table, path: table.to_feather(path, chunksize=37),
    "a.npy": lambda table, path: np.save(path, table.to_records(index=False)),
    "a.npz": lambda table, path: np.savez_compressed(path, edges=np.arange(3), **arrays(table)),
    "records.npz": lambda table, path: np.savez(path, edges=np.arange(3), events=table.to_records(index=False)),
    "compound.h5": lambda table, path: _hdf5(path, {"events": np.asarray(table.to_records(index=False))}),
    "columns.hdf5": lambda table, path: _hdf5(path, {f"in/here/{name}": one for name, one in arrays(table).items()}),
    "ttree.root": lambda table, path: _root(path, table, "mktree"),
    "rntuple.root": lambda table, path: _root(path, table, "mkrntuple"),
}
IN_MEMORY = {
    "pandas": lambda table: table.set_index(table.index[::-1]),
    "arrow": lambda table: pa.concat_tables([pa.table(arrays(table[:99])), pa.table(arrays(table[99:]))]),
    "awkward": lambda table: ak.Array(arrays(table)),
    "dict": arrays,
    "lists": lambda table: table.to_dict("list"),
    "accumulators": lambda table: {name: column_accumulator(one) for name, one in arrays(table).items()},
    "accumulator": lambda table: column_accumulator(np.asarray(table.to_records(index=False))),
    "records": lambda table: table.to_records(index=False),
}


def write(folder, name, table):
    WRITERS[name](table, folder / name)
    return folder / name


def dataset(files, role="data", **metadata):
    return {"files": files, "metadata": {"role": role, **metadata}}


def read(datasets, config=None, *, folder=None, blind=False, training=True, **execution):
    """The events, and each dataset's nominal rows."""
    analysis = Analysis.load(datasets, CONFIG | (config or {}), needs=())
    how = Execution(**{"executor": "iterative"} | execution)
    with tempfile.TemporaryDirectory() as scratch, open_session(analysis, folder or scratch, "x.json", how) as session:
        events = session.read(blind=blind, training=training)
        return events, {sample.name: concatenate(list(tables([sample]))) for sample in events.samples if sample.chunks}


def rows_of(files, config=None, *, chunksize=100_000, **metadata):
    return read({"d": dataset(files, **metadata)}, config, chunksize=chunksize)[1]["d"]


def written(folder, name):
    """A dataset's columns in an output folder."""
    return pq.read_table(Path(folder, "columns", name)).to_pandas()


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name, strict=True)
