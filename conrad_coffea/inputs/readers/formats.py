"""The list of readers, and which of them opens a file."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.limits import Unreadable
from conrad_coffea.inputs.readers.memory import MemorySource
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, Source
from conrad_coffea.inputs.storage.download import seekable
from conrad_coffea.inputs.storage.faults import BadFile, reporting_damage
from conrad_coffea.inputs.storage.files import File, InMemory
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READERS", "by_suffix", "open_source", "reader_of"]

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


def by_suffix(path: str) -> type[Source] | None:
    name = file_name(path).lower()
    return next((reader for reader in READERS if name.endswith(reader.suffixes)), None)


def reader_of(file: File) -> type[Source]:
    """By the suffix, or else by a local file's first bytes. What nothing tells is taken to be a ROOT file."""
    if reader := MemorySource if isinstance(file, InMemory) else by_suffix(file.path):
        return reader
    name, start = file_name(file.path).lower(), b""
    with suppress(OSError), Path(file.path).open("rb") as stream:
        start = stream.read(8)
    likely = [one for one in READERS if start.startswith(one.signatures)]
    return next(iter(likely + [one for one in READERS if name.endswith(one.other_suffixes)]), RootSource)


def _refuse_other_format(file: File) -> None:
    name = file_name(file.path)
    if isinstance(file, InMemory) or by_suffix(name):
        return
    patterns = {kind: rf".*\.({suffixes})(\.(gz|bz2|xz|zip))?" for kind, suffixes in OTHER_FORMATS.items()}
    kind = next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name.lower())), None)
    if "://" not in file.path:
        with open_bytes(file.path) as stream:
            start = stream.read(12)
        if any(start.startswith(reader.signatures) for reader in READERS):
            return
        kind = kind or (f"of an unknown format (it starts with {start!r})" if reader_of(file) is RootSource else None)
    if kind:
        known = ", ".join(f"{reader.format} ({reader.suffixes[0]})" for reader in READERS)
        raise BadFile(f"{name} is {kind}, which is not read. Save it as one of: {known}.")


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
