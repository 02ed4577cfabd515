"""The lines of a text file, plain or compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from conrad_coffea.inputs.readers.limits import LONGEST_LINE, Unreadable, refuse_encrypted, refuse_expansion
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["Lines"]

LOOK_EVERY = 2**22
"""How many characters are read between two checks of the limits."""
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
NO_TABLE = re.compile(r"(^|/)(\.|__MACOSX)|/$")
"""The hidden files and the folders of a zip archive."""


def _encoding_of(start: bytes) -> str:
    """Text in a legacy code page is read as UTF-8, in which its numbers are the same."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def _only_member(raw: IO[bytes]) -> IO[bytes]:
    advice = "Unpack it, or save the table as CSV."
    if not zipfile.is_zipfile(raw):
        raise zipfile.BadZipFile("a zip archive or a spreadsheet that is cut off")
    archive = zipfile.ZipFile(raw)
    refuse_encrypted(archive)
    names = [name for name in archive.namelist() if not NO_TABLE.search(name)]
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
    """An open text file. `line` counts the lines that have been read, and `start` holds its first bytes."""

    def __init__(self, path: str) -> None:
        super().__init__()
        with ExitStack() as stack:
            self.raw = stack.enter_context(open_bytes(path))
            raw_start = _peek(self.raw, 8)
            unpack = next((opener for signature, opener in UNPACKERS.items() if raw_start.startswith(signature)), None)
            unpacked = stack.enter_context(unpack(self.raw)) if unpack else self.raw
            self.start = _peek(unpacked, 512)
            self.stream = io.TextIOWrapper(unpacked, _encoding_of(self.start), errors="replace")
            self.push(stack.pop_all())
        self.is_compressed = unpack is not None
        self.line = 0

    def lines(self) -> Iterator[str]:
        """The lines from here on."""
        characters = 0
        next_check = 0
        # Iterating over the stream itself would turn off `tell`.
        while line := self.stream.readline(LONGEST_LINE + 1):
            self.line += 1
            characters += len(line)
            if characters > next_check:
                self._check_limits(line, characters)
                next_check = characters + LOOK_EVERY
            yield line.lstrip("\ufeff")

    def _check_limits(self, line: str, characters: int) -> None:
        if len(line) > LONGEST_LINE:
            raise Unreadable(
                f"line {self.line} is longer than the limit of {LONGEST_LINE:,} characters. "
                "Write each event on a line of its own."
            )
        if self.is_compressed:
            refuse_expansion(characters, self.raw.tell())


def _peek(stream: IO[bytes], count: int) -> bytes:
    start = stream.read(count)
    stream.seek(0)
    return start
