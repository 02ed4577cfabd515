"""Writes the HDF5 files here, which needs PyTables. The tests read them without."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd

FRAME = pd.DataFrame(
    {
        "m": np.arange(12) * 5.5,
        "n": np.arange(12) % 3,
        "x": np.linspace(-1, 1, 12, dtype=np.float32),
        "passed": np.arange(12) % 2 == 0,
        "Δφ": np.arange(12) / 8,
        "sample": pd.Series(["tt", "qcd", "qcd"] * 4, dtype=object),
        "time": pd.date_range("2010-10-01", periods=12),
    }
)

if __name__ == "__main__":
    path = Path(__file__).with_name("pandas.h5")
    with pd.HDFStore(path, "w") as store:
        store.put("fixed", FRAME)
        store.put("empty", FRAME[["m", "n", "x"]][:0])
        store.put("numbered", FRAME[["m", "n", "x"]].set_axis([0, 1, 2], axis=1))
        store.put("objects", FRAME[["m", "n", "x"]].assign(things=[{}] * 12))
        coded = FRAME.assign(size=pd.Categorical([30, 10, 20] * 4))
        store.append("table", coded, data_columns=["n"], index=False, expectedrows=12, complevel=5, complib="zlib")
    path.with_suffix(".h5.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
    FRAME[["m", "n", "x"]].to_hdf(path.with_name("blosc.h5"), key="df", mode="w", complib="blosc", complevel=9)
    with pd.HDFStore(path := path.with_name("indexed.h5"), "w") as store:
        numbered = FRAME[["m", "n", "x"]].assign(run=[7, 8] * 6, event=np.arange(12) ** 2)
        for format in ("fixed", "table"):
            store.put(f"{format}_levels", numbered.set_index(["run", "event"]), format=format, index=False)
            store.put(f"{format}_single", numbered.set_index("event"), format=format, index=False)
        store.put("no_categories", numbered.assign(kind=pd.Categorical([None] * 12)), format="table", index=False)
    path.with_suffix(".h5.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
