"""NumPy's .npy and .npz files. They are read a range of rows at a time, and never through pickle."""

import io
import math
import os
import zipfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from conrad_coffea.core.arrays import Array
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.readers.arrays import ArraySource, Column, array_kind, named_arrays, record_fields
from conrad_coffea.inputs.readers.beside import TOP, ArrayFile
from conrad_coffea.inputs.readers.limits import Unreadable, refuse_encrypted, refuse_expansion, refuse_width
from conrad_coffea.inputs.readers.source import NoEvents
from conrad_coffea.inputs.storage.streams import keep_cursor, open_bytes, take_cursor

__all__ = ["READER"]

SAVE = "Save a record array, or one array for each column."
LONGEST_HEADER = 2**20


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    version = npy.read_magic(stream)
    if version == (1, 0):
        return npy.read_array_header_1_0(stream, max_header_size=LONGEST_HEADER)
    if version == (3, 0):
        # NumPy offers no reader for this header. It is that of format 2 in UTF-8, and its names may have escapes.
        length = int.from_bytes(stream.read(4), "little")
        escaped = stream.read(min(length, LONGEST_HEADER)).decode().encode("ascii", "backslashreplace")
        stream = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
    return npy.read_array_header_2_0(stream, max_header_size=LONGEST_HEADER)


class _StoredArray:
    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.shape, fortran_order, self.dtype = _read_header(stream)
        self.by_column = fortran_order and len(self.shape) > 1
        self.stream, self.offset = stream, stream.tell()
        self.end = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and size < self.end:
            raise EOFError("it is cut off before its last row")

    def _items(self, first: int, count: int) -> Array:
        self.stream.seek(self.offset + first * self.dtype.itemsize)
        return np.frombuffer(self.stream.read(count * self.dtype.itemsize), self.dtype, count)

    def __getitem__(self, rows: slice) -> Array:
        if self.dtype.hasobject:
            raise Unreadable(f"it holds Python objects, which are never unpickled. {SAVE}")
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        if self.by_column:
            return np.stack([self._items(at * self.shape[0] + rows.start, count) for at in range(width)], axis=1)
        return self._items(rows.start * width, count * width).reshape(count, *self.shape[1:])


class _Arrays(ExitStack):
    """A file's arrays by name, with their open streams."""

    arrays: dict[str, _StoredArray] | None = None

    def load(self, path: str) -> dict[str, _StoredArray]:
        stream = self.enter_context(open_bytes(path))
        zipped, size = stream.read(2) == b"PK", stream.seek(0, os.SEEK_END)
        stream.seek(0)
        if not zipped:
            array = _StoredArray(stream, size)
            stream.seek(min(array.end, size))
            if stream.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
                raise Unreadable("it holds several arrays, one after the other. Join them, or save them with savez.")
            return {"arr_0": array}
        archive = self.enter_context(zipfile.ZipFile(stream))
        if not archive.namelist():
            raise NoEvents(f"{file_name(path)} holds no array. {SAVE}")
        refuse_encrypted(archive)
        members = {one.filename[:-4]: one for one in archive.infolist() if one.filename.endswith(".npy")}
        refuse_width(len(members))
        refuse_expansion(sum(member.file_size for member in members.values()), size)
        return {
            name: _StoredArray(self.enter_context(archive.open(one)), one.file_size) for name, one in members.items()
        }


def _columns(array: _StoredArray) -> list[Column]:
    """Those of a matrix go by their numbers."""
    refuse_width(width := array.shape[1] if len(array.shape) == 2 and not array.dtype.names else 0)
    return record_fields(array) or [Column(str(at), array_kind(array.dtype), array, index=at) for at in range(width)]


class NumpySource(ArraySource):
    format, suffixes, signatures, rank = "NumPy", (".npy", ".npz"), (b"\x93NUMPY",), 2

    def open(self, stack: ExitStack) -> None:
        key = (self.path, self.hints.stamp)
        held = take_cursor(key) or _Arrays()
        stack.push(lambda failed, *_: keep_cursor(key, held) if self.hints.stamp and not failed else held.close())
        arrays = held.arrays or held.load(self.path)
        held.arrays = arrays
        tables = {TOP: named_arrays(arrays)} if len(arrays) > 1 else {}
        flat = sum(len(array.shape) == 1 and not array.dtype.names for array in arrays.values())
        tables |= {name: _columns(array) for name, array in arrays.items() if array.dtype.names or flat < 2}
        if not (tables := {name: columns for name, columns in tables.items() if columns}):
            pickled = any(array.dtype.hasobject for array in arrays.values())
            raise Unreadable(
                f"it holds {'Python objects, which are never unpickled' if pickled else 'no table'}. {SAVE}"
            )
        contents = ArrayFile(keys=list(tables), stored_columns=tables.__getitem__, members=lambda _: arrays)
        chosen = contents.choose(self)
        self.tree = chosen if len(tables) > 1 else ""
        self.hold(contents.columns(chosen))


READER = NumpySource
