"""The lines of a text file, plain or compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

from conrad_coffea.inputs.readers.limits import LONGEST_LINE, Unreadable, refuse_encrypted, refuse_expansion
from conrad_coffea.inputs.readers.text.dialect import encoding_of
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["Lines"]

LOOK_EVERY = 2**22
"""Characters between two looks at the expansion."""


def _only_member(raw: IO[bytes]) -> IO[bytes]:
    advice = "Unpack it, or save the table as CSV."
    if not zipfile.is_zipfile(raw):
        raise zipfile.BadZipFile("a zip archive or a spreadsheet that is cut off")
    archive = zipfile.ZipFile(raw)
    refuse_encrypted(archive)
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", name)]
    if len(names) != 1:
        raise Unreadable(f"it is a zip archive or a spreadsheet with {len(names)} files in it, not one table. {advice}")
    return archive.open(names[0])


UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
}


class Lines(ExitStack):
    """With the count of those that were read."""

    def __init__(self, path: str) -> None:
        super().__init__()
        with ExitStack() as stack:
            self.raw = stream = stack.enter_context(open_bytes(path))
            start = stream.read(8)
            stream.seek(0)
            unpack = next((opener for signature, opener in UNPACKERS.items() if start.startswith(signature)), None)
            stream = stack.enter_context(unpack(stream)) if unpack else stream
            self.start, self.packed, self.line = stream.read(512), bool(unpack), 0
            stream.seek(0)
            self.stream = io.TextIOWrapper(stream, encoding_of(self.start), errors="replace")
            self.push(stack.pop_all())

    def lines(self) -> Iterator[str]:
        unpacked = look = 0
        # Iterating over the stream itself would turn off `tell`.
        for line in iter(partial(self.stream.readline, LONGEST_LINE + 1), ""):
            self.line += 1
            if (unpacked := unpacked + len(line)) > look:
                if len(line) > LONGEST_LINE:
                    limit = f"is longer than the limit of {LONGEST_LINE:,} characters"
                    raise Unreadable(f"line {self.line} {limit}. Write each event on a line of its own.")
                refuse_expansion(unpacked, self.raw.tell() if self.packed else unpacked)
                look = unpacked + LOOK_EVERY
            yield line.lstrip("\ufeff")
