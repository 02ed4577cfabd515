"""The list of readers, and which of them opens a file."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.feather import FeatherSource
from conrad_coffea.inputs.readers.hdf5 import Hdf5Source
from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.memory import MemorySource
from conrad_coffea.inputs.readers.npy import NumpySource
from conrad_coffea.inputs.readers.parquet import ParquetSource
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, Source, Span
from conrad_coffea.inputs.readers.text.delimited import DelimitedSource
from conrad_coffea.inputs.storage.download import seekable
from conrad_coffea.inputs.storage.faults import BadFile, reporting_damage
from conrad_coffea.inputs.storage.files import File, InMemory
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READERS", "by_signature", "by_suffix", "open_source", "pack", "reader_of"]

READERS: tuple[type[Source], ...] = (RootSource, ParquetSource, DelimitedSource, Hdf5Source, NumpySource, FeatherSource)
OTHER_FORMATS = {
    "a pickle": r"pkl|pickle|coffea|pt|joblib",
    "a spreadsheet": r"xls[xmb]?|ods",
    "JSON": r"(nd)?jsonl?",
    "a generator's event record": r"lhef?|hepmc[23]?|lhco",
    "an SQLite database": r"sqlite3?|db",
    "a tar archive": r"tar|tgz",
    "a compressed archive": r"zst|lz4|7z|rar",
}
"""The suffixes of formats that are not read, so that a refusal can name them."""
OTHER_SIGNATURES = {
    b"\x1f\x8b": "compressed as a whole with gzip. Unpack it",
    b"BZh": "compressed as a whole with bzip2. Unpack it",
    b"\xfd7zXZ": "compressed as a whole with xz. Unpack it",
    b"\x28\xb5\x2f\xfd": "compressed as a whole with Zstandard. Unpack it",
    b"\x04\x22\x4d\x18": "compressed as a whole with LZ4. Unpack it",
    b"FEA1": "in version 1 of Feather. Save it in version 2",
    b"PARE": "encrypted Parquet. Save it without encryption",
    b"\x0e\x03\x13\x01": "HDF4. Convert it with h4toh5",
    b"\x80\x04\x95": "a pickle, which is never loaded. Save it in the format that its suffix names",
    b"\x80\x05\x95": "a pickle, which is never loaded. Save it in the format that its suffix names",
}
"""Files that start with these bytes are whole, but would pass for damaged ones of the format of their suffix."""
ATTEMPT = re.compile(r"\.[0-9]+$")
"""The grid numbers the attempts of a job, as in x.root.1."""
CODEC = re.compile(r"(?<=\.parquet)\.(gz|gzip|snappy|zstd?|lz4|br|brotli)$")
"""pandas' manual names a file after the compression inside it, as in x.parquet.gzip."""


@contextmanager
def open_source(file: File, hints: Hints) -> Iterator[Source]:
    """Open a table or tree with the reader of its format."""
    name = file_name(file.path)
    if not isinstance(file, InMemory):
        _refuse_wrong_format(file)
    try:
        with ExitStack() as stack:
            with reporting_damage(name):
                reader = reader_of(file)
                path = stack.enter_context(seekable(file.path))
                source = reader(replace(file, path=path), hints, stack)
            yield source
    except Unreadable as error:
        raise InputError(f"{name}: {error}") from None


def pack(file: File, hints: Hints, names: Sequence[str], span: Span) -> bytes:
    """One chunk's cells, for a worker that cannot open the table itself."""
    with open_source(file, hints) as source, reporting_damage(source.name):
        return source.packed(names, span)


def reader_of(file: File) -> type[Source]:
    """The suffix tells the reader, or else a local file's first bytes. Any other file is taken to be a ROOT file."""
    if isinstance(file, InMemory):
        return MemorySource
    reader = by_suffix(file.path) or by_signature(file.path)
    if reader:
        return reader
    name = file_name(file.path).lower()
    return next((reader for reader in READERS if name.endswith(reader.other_suffixes)), RootSource)


def by_suffix(path: str) -> type[Source] | None:
    name = file_name(path).lower()
    name = ATTEMPT.sub("", name)
    name = CODEC.sub("", name)
    return next((reader for reader in READERS if name.endswith(reader.suffixes)), None)


def by_signature(path: str) -> type[Source] | None:
    start = _first_bytes(path)
    return next((reader for reader in READERS if start.startswith(reader.signatures)), None)


def _first_bytes(path: str) -> bytes:
    """How a local file starts. A URL and a file that cannot be read give no bytes."""
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as stream:
                return stream.read(8)
    return b""


def _refuse_wrong_format(file: File) -> None:
    reader = by_suffix(file.path)
    if reader is None:
        _refuse_unknown_format(file)
    elif reader.signatures:
        _refuse_misnamed(file.path, reader)


def _refuse_misnamed(path: str, expected: type[Source]) -> None:
    """A file of another format than its suffix names is not damaged, and so may not be skipped."""
    name = file_name(path)
    start = _first_bytes(path)
    actual = by_signature(path)
    # Erased storage reads as the bytes that start an Arrow stream.
    is_erased = set(start) == {0xFF}
    if actual and actual is not expected and not is_erased:
        raise InputError(f"{name} is {actual.format}, not {expected.format}. Give it the suffix {actual.suffixes[0]}.")
    for signature, advice in OTHER_SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {advice}.")


def _refuse_unknown_format(file: File) -> None:
    """For a file without the suffix of any reader."""
    name = file_name(file.path)
    start = b""
    if "://" not in file.path:
        with open_bytes(file.path) as stream:
            start = stream.read(12)
    if any(start.startswith(reader.signatures) for reader in READERS):
        return
    formats = ", ".join(f"{reader.format} ({reader.suffixes[0]})" for reader in READERS)
    advice = f"which is not read. Save it as one of: {formats}."
    for description, suffixes in OTHER_FORMATS.items():
        if re.fullmatch(rf".*\.({suffixes})(\.(gz|bz2|xz|zip))?", name.lower()):
            raise InputError(f"{name} is {description}, {advice}")
    # What no suffix explains may be damage.
    if start and reader_of(file) is RootSource:
        raise BadFile(f"{name} is of an unknown format (it starts with {start!r}), {advice}")
