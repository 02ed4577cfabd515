"""Which kind of table a file is."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from conrad_coffea.events.names import file_name

__all__ = ["TableFormat", "by_suffix", "table_format"]

TableFormat = Literal["Parquet", "CSV", "HDF5"]

SUFFIXES: dict[TableFormat, tuple[str, ...]] = {
    "Parquet": (".parquet", ".parq", ".pq"),
    "CSV": (".csv", ".tsv", ".csv.gz", ".tsv.gz"),
    "HDF5": (".h5", ".hdf5", ".hdf"),
}
SIGNATURES: dict[bytes, TableFormat | None] = {b"PAR1": "Parquet", b"\x89HDF": "HDF5", b"root": None}
TEXT = (".txt", ".txt.gz", ".tab", ".dat")
"""Read as CSV if they are listed, but never picked from a folder."""


def by_suffix(path: str) -> TableFormat | None:
    name = file_name(path).lower()
    return next((kind for kind, suffixes in SUFFIXES.items() if name.endswith(suffixes)), None)


def table_format(path: str) -> TableFormat | None:
    """None for what is taken to be a ROOT file."""
    name = file_name(path).lower()
    if (kind := by_suffix(path)) or name.endswith(".root"):
        return kind
    with suppress(OSError, KeyError), Path(path).open("rb") as stream:
        return SIGNATURES[stream.read(4)]
    return "CSV" if name.endswith(TEXT) else None
