"""NumPy's .npy and .npz files. They are read a range of rows at a time, and never through pickle."""

import io
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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

__all__ = ["NumpySource"]

SAVE = "Save a record array, or one array for each column."
PICKLED = f"it holds Python objects, which are never unpickled. {SAVE}"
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
    """An array in an open stream. Slicing it reads those rows."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.shape, fortran_order, self.dtype = _read_header(stream)
        self.is_by_column = fortran_order and len(self.shape) > 1
        self.stream = stream
        self.offset = stream.tell()
        self.end = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and size < self.end:
            raise EOFError("it is cut off before its last row")

    def __getitem__(self, rows: slice) -> Array:
        if self.dtype.hasobject:
            raise Unreadable(PICKLED)
        row_count = rows.stop - rows.start
        width = math.prod(self.shape[1:])
        if self.is_by_column:
            starts = [column * self.shape[0] + rows.start for column in range(width)]
            return np.stack([self._read_values(start, row_count) for start in starts], axis=1)
        values = self._read_values(rows.start * width, row_count * width)
        return values.reshape(row_count, *self.shape[1:])

    def _read_values(self, first: int, count: int) -> Array:
        self.stream.seek(self.offset + first * self.dtype.itemsize)
        return np.frombuffer(self.stream.read(count * self.dtype.itemsize), self.dtype, count)


class _OpenFile(ExitStack):
    """A file's arrays by name, with their open streams."""

    def __init__(self, path: str) -> None:
        super().__init__()
        with ExitStack() as stack:
            stream = stack.enter_context(open_bytes(path))
            is_zipped = stream.read(2) == b"PK"
            size = stream.seek(0, os.SEEK_END)
            stream.seek(0)
            self.arrays = _open_npz(stream, size, path, stack) if is_zipped else _open_npy(stream, size)
            self.push(stack.pop_all())


def _open_npy(stream: IO[bytes], size: int) -> dict[str, _StoredArray]:
    array = _StoredArray(stream, size)
    stream.seek(min(array.end, size))
    if stream.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        raise Unreadable("it holds several arrays, one after the other. Join them, or save them with savez.")
    return {"arr_0": array}


def _open_npz(stream: IO[bytes], size: int, path: str, stack: ExitStack) -> dict[str, _StoredArray]:
    archive = stack.enter_context(zipfile.ZipFile(stream))
    if not archive.namelist():
        raise NoEvents(f"{file_name(path)} holds no array. {SAVE}")
    refuse_encrypted(archive)
    members = {member.filename: member for member in archive.infolist() if member.filename.endswith(".npy")}
    refuse_width(len(members))
    refuse_expansion(sum(member.file_size for member in members.values()), size)
    arrays = {}
    for name, member in members.items():
        member_stream = stack.enter_context(archive.open(member))
        arrays[name.removesuffix(".npy")] = _StoredArray(member_stream, member.file_size)
    return arrays


def _columns(array: _StoredArray) -> list[Column]:
    """The fields of a record array, or the columns of a matrix by their numbers."""
    if array.dtype.names:
        return record_fields(array)
    width = array.shape[1] if len(array.shape) == 2 else 0
    refuse_width(width)
    return [Column(str(index), array_kind(array.dtype), array, index=index) for index in range(width)]


def _tables(arrays: dict[str, _StoredArray]) -> dict[str, list[Column]]:
    """Several plain arrays are one table together, and each record array is a table of its own."""
    tables = {TOP: named_arrays(arrays)} if len(arrays) > 1 else {}
    # Beside several flat arrays, a matrix is a column of lists and not a table.
    flat_count = sum(len(array.shape) == 1 and not array.dtype.names for array in arrays.values())
    for name, array in arrays.items():
        if array.dtype.names or flat_count < 2:
            tables[name] = _columns(array)
    return {name: columns for name, columns in tables.items() if columns}


class NumpySource(ArraySource):
    format = "NumPy"
    suffixes = (".npy", ".npz")
    signatures = (b"\x93NUMPY",)
    rank = 2

    def open(self, stack: ExitStack) -> None:
        arrays = stack.enter_context(self._open_arrays())
        tables = _tables(arrays)
        if not tables:
            is_pickled = any(array.dtype.hasobject for array in arrays.values())
            raise Unreadable(PICKLED if is_pickled else f"it holds no table. {SAVE}")
        contents = ArrayFile(keys=list(tables), stored_columns=tables.__getitem__, members=lambda _: arrays)
        key = contents.choose(self)
        self.tree = key if len(tables) > 1 else ""
        self.set_columns(contents.columns(key))

    @contextmanager
    def _open_arrays(self) -> Iterator[dict[str, _StoredArray]]:
        """The file stays open for the next chunk, since a compressed array can be read only from its start."""
        key = (self.path, self.hints.stamp)
        file = take_cursor(key) or _OpenFile(self.path)
        with ExitStack() as stack:
            stack.callback(file.close)
            yield file.arrays
            if self.hints.stamp:
                stack.pop_all()
                keep_cursor(key, file)
