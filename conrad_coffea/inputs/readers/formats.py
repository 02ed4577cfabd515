"""The list of readers, and which of them opens a file."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.memory import MemorySource
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, Source, Span
from conrad_coffea.inputs.storage.download import seekable
from conrad_coffea.inputs.storage.faults import BadFile, reporting_damage
from conrad_coffea.inputs.storage.files import File, InMemory
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READERS", "by_signature", "by_suffix", "open_source", "pack", "reader_of"]

MODULES = (
    "root",
    "parquet",
    "text.delimited",
    "hdf5",
    "npy",
    "feather",
)
"""A format is a module of this folder whose `READER` is a `Source`, and its line here."""
READERS: tuple[type[Source], ...] = tuple(import_module(f"{__package__}.{name}").READER for name in MODULES)
OTHER_FORMATS = {
    "a pickle": r"pkl|pickle|coffea|pt|joblib",
    "a spreadsheet": r"xls[xmb]?|ods",
    "JSON": r"(nd)?jsonl?",
    "a generator's event record": r"lhef?|hepmc[23]?|lhco",
    "an SQLite database": r"sqlite3?|db",
    "a tar archive": r"tar|tgz",
    "a compressed archive": r"zst|lz4|7z|rar",
}
"""By their suffixes, to name them in a refusal."""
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
"""How whole files start that would pass for damaged ones of the format that their suffix names."""
ATTEMPT = re.compile(r"\.[0-9]+$")
"""The grid numbers the attempts of a job, as in x.root.1."""
CODEC = re.compile(r"(?<=\.parquet)\.(gz|gzip|snappy|zstd?|lz4|br|brotli)$")
"""pandas' manual names a file after the compression inside it, as in x.parquet.gzip."""


def by_suffix(path: str) -> type[Source] | None:
    name = CODEC.sub("", ATTEMPT.sub("", file_name(path).lower()))
    return next((reader for reader in READERS if name.endswith(reader.suffixes)), None)


def _first_bytes(path: str) -> bytes:
    """Nothing for a URL, and for what is no readable file."""
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as stream:
                return stream.read(8)
    return b""


def by_signature(path: str) -> type[Source] | None:
    start = _first_bytes(path)
    return next((reader for reader in READERS if start.startswith(reader.signatures)), None)


def reader_of(file: File) -> type[Source]:
    """By the suffix, or else by a local file's first bytes. What nothing tells is taken to be a ROOT file."""
    if isinstance(file, InMemory):
        return MemorySource
    if reader := by_suffix(file.path) or by_signature(file.path):
        return reader
    name = file_name(file.path).lower()
    return next((reader for reader in READERS if name.endswith(reader.other_suffixes)), RootSource)


def _refuse_misnamed(path: str, named: type[Source]) -> None:
    """A file of another format than its suffix names is not damaged, and so may not be skipped."""
    if not named.signatures:
        return
    actual = by_signature(path)
    # Erased storage reads as the bytes that start an Arrow stream.
    start = _first_bytes(path)
    if actual and actual is not named and set(start) != {0xFF}:
        raise InputError(
            f"{file_name(path)} is {actual.format}, not {named.format}. Give it the suffix {actual.suffixes[0]}."
        )
    for signature, advice in OTHER_SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"{file_name(path)} is {advice}.")


def _refuse_other_format(file: File) -> None:
    name = file_name(file.path)
    if isinstance(file, InMemory):
        return
    if named := by_suffix(name):
        _refuse_misnamed(file.path, named)
        return
    patterns = {kind: rf".*\.({suffixes})(\.(gz|bz2|xz|zip))?" for kind, suffixes in OTHER_FORMATS.items()}
    kind = next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name.lower())), None)
    # What no suffix explains may be damage.
    refusal = InputError if kind else BadFile
    if "://" not in file.path:
        with open_bytes(file.path) as stream:
            start = stream.read(12)
        if any(start.startswith(reader.signatures) for reader in READERS):
            return
        kind = kind or (f"of an unknown format (it starts with {start!r})" if reader_of(file) is RootSource else None)
    if kind:
        known = ", ".join(f"{reader.format} ({reader.suffixes[0]})" for reader in READERS)
        raise refusal(f"{name} is {kind}, which is not read. Save it as one of: {known}.")


@contextmanager
def open_source(file: File, hints: Hints) -> Iterator[Source]:
    _refuse_other_format(file)
    try:
        with ExitStack() as stack:
            with reporting_damage(file_name(file.path)):
                source = reader_of(file)(replace(file, path=stack.enter_context(seekable(file.path))), hints, stack)
            yield source
    except Unreadable as error:
        raise InputError(f"{file_name(file.path)}: {error}") from None


def pack(file: File, hints: Hints, names: Sequence[str], span: Span) -> bytes:
    """One chunk's cells, for a worker that cannot open the table itself."""
    with open_source(file, hints) as source, reporting_damage(source.name):
        return source.packed(names, span)
