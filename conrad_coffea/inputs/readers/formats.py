"""The list of readers, and which of them opens a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.memory import MemorySource
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, Source, Unreadable
from conrad_coffea.inputs.storage.download import seekable
from conrad_coffea.inputs.storage.files import File, InMemory

__all__ = ["READERS", "by_suffix", "open_source", "reader_of"]

MODULES = (
    "root",
    "parquet",
    "text.delimited",
    "hdf5",
)
"""A format is a module of this folder whose `READER` is a `Source`, and its line here."""
READERS: tuple[type[Source], ...] = tuple(import_module(f"{__package__}.{name}").READER for name in MODULES)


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


@contextmanager
def open_source(file: File, hints: Hints) -> Iterator[Source]:
    try:
        with ExitStack() as stack:
            yield reader_of(file)(replace(file, path=stack.enter_context(seekable(file.path))), hints, stack)
    except Unreadable as error:
        raise InputError(f"{file_name(file.path)}: {error}") from None
