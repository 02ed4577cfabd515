"""HDF5 files: pandas' two formats, compound arrays, and groups with a dataset a column. No pickle is ever loaded."""

import errno
import gc
import math
import os
import pickletools
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.readers.arrays import ArraySource, Column, array_kind, as_text, named_arrays, record_fields
from conrad_coffea.inputs.readers.beside import ArrayFile
from conrad_coffea.inputs.readers.limits import Unreadable, refuse_length, refuse_width
from conrad_coffea.inputs.readers.source import NoEvents
from conrad_coffea.inputs.storage.streams import open_bytes, stamp_of

__all__ = ["READER", "Hdf5Source", "flush_if_written_here"]

PICKLED = 'Python objects, which are never unpickled (for text, use format="table" in pandas)'

WAYS_TO_OPEN: tuple[dict[str, Any], ...] = (
    {},
    {"locking": False},
    {"locking": True},
    {"locking": "best-effort"},
    {"swmr": True},
    {"swmr": True, "locking": False},
)
"""Locks fail on many shared file systems. And a file that this process has open must be opened in the same way."""

_pausing = threading.RLock()


def _open_local(path: str | Path) -> Any:
    """Only by its path can a file find the others that it links to."""
    h5py = import_module("h5py")
    failures = []
    for options in WAYS_TO_OPEN:
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            if error.errno == errno.EAGAIN or "already open for write" in str(error):
                raise Unreadable(
                    f"another program is writing {Path(path).name}, or has stopped without closing it. Wait until it "
                    "has closed the file. If it has stopped, clear the file's mark with: h5clear -s"
                ) from error
            failures.append(error)
    # The second try takes no lock, so its failure is the file's own.
    raise failures[1]


def flush_if_written_here(path: str) -> bool:
    """Whether this process has the file open for writing, which keeps all other processes from reading it."""
    h5py = sys.modules.get("h5py")
    if h5py is None:
        return False
    for file_id in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError):
            if file_id.get_intent() & h5py.h5f.ACC_RDWR and Path(os.fsdecode(file_id.name)).samefile(path):
                h5py.h5f.flush(file_id)
                return True
    return False


def _listed(pickled: Any) -> list[str]:
    """The names in a pickled list, found by reading its instructions and not by following them."""
    literal = ("UNICODE", "STRING", "BINUNICODE", "SHORT_BINUNICODE", "INT", "LONG", "BININT", "BININT1", "BININT2")
    return [str(value) for code, value, _ in pickletools.genops(bytes(pickled)) if code.name in literal]


def _readable(dataset: Any) -> Any:
    """The dataset, once the library that unpacks it is loaded. HDF5's own error would pass for damage."""
    settings, available = dataset.id.get_create_plist(), import_module("h5py").h5z.filter_avail
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not available(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not available(code):
            raise Unreadable(f"it is compressed with {as_text(label) or code}, which needs: pip install hdf5plugin")
    return dataset


def _fixed_index(group: Any) -> Iterator[Column]:
    """The levels of the index that have a name."""
    levels = [(f"axis1_level{level}", f"axis1_label{level}") for level in range(group.attrs.get("axis1_nlevels", 0))]
    for values, codes in levels or [("axis1", "axis1")]:
        stored = group[values]
        name, stated = (as_text(stored.attrs.get(key, "N.")) for key in ("name", "kind"))
        if name != "N." and "shape" not in stored.attrs:
            kind = (
                PICKLED
                if stored.dtype.kind == "O"
                else "dates or times"
                if "time" in stated
                else array_kind(stored.dtype)
            )
            categories = _readable(stored)[()] if levels and kind != PICKLED else None
            yield Column(name, kind, None if kind == PICKLED else group[codes], categories=categories)


def _fixed_frame(group: Any) -> Iterator[Column]:
    for block in range(group.attrs["nblocks"]):
        values = group[f"block{block}_values"]
        if f"block{block}_items" not in group:
            raise Unreadable("its columns have names of several levels. Give each column one name, and save it again.")
        stated = as_text(values.attrs.get("value_type", ""))
        kind = (
            PICKLED if values.dtype.kind == "O" else "dates or times" if "time" in stated else array_kind(values.dtype)
        )
        for index, name in enumerate(_readable(group[f"block{block}_items"])[()]):
            # For a frame without rows, pandas stores one number and the true shape.
            yield Column(
                as_text(name), kind, None if "shape" in values.attrs or kind == PICKLED else values, index=index
            )


def _table_frame(group: Any) -> Iterator[Column]:
    table = group["table"]
    for field in table.dtype.names[1:]:
        names, kind = _listed(table.attrs[f"{field}_kind"]), array_kind(table.dtype[field].base)
        if len(names) != int(np.prod(table.dtype[field].shape)):
            raise Unreadable("its columns' names are not plain text. Give each column one name, and save it again.")
        categories = None
        if "time" in as_text(table.attrs.get(f"{field}_dtype", "")):
            kind = "dates or times"
        elif as_text(table.attrs.get(f"{field}_meta", "")) == "category":
            # pandas stores no list for a column without categories.
            listed = group.get(f"meta/{field}/meta/table")
            categories = np.empty(0) if listed is None else _readable(listed)["values"]
            kind = array_kind(categories.dtype)
        for index, name in enumerate(names):
            yield Column(name, kind, table, field, index if table.dtype[field].shape else None, categories)


def _table_index(group: Any) -> Iterator[Column]:
    """An index of several levels is among the columns already."""
    words, table = _listed(group.attrs.get("info", b"N.")), group["table"]
    if "index_name" in words[:-1] and (name := words[words.index("index_name") + 1]) not in ("freq", "tz", "values"):
        dates = "time" in as_text(table.attrs.get("index_kind", ""))
        yield Column(name, "dates or times" if dates else array_kind(table.dtype["index"]), table, "index")


def _is_frame(node: Any) -> bool:
    return as_text(node.attrs.get("pandas_type", "")) in ("frame", "frame_table")


def _columns(node: Any) -> list[Column]:
    """Empty for what is no table."""
    if hasattr(node, "dtype"):
        return record_fields(node) if hasattr(node, "shape") else []
    if not _is_frame(node):
        refuse_width(len(node))
        return named_arrays(node)
    columns, index = (
        (_table_frame(node), _table_index(node)) if "table" in node else (_fixed_frame(node), _fixed_index(node))
    )
    found = list(columns)
    return found + [level for level in index if level.name not in {column.name for column in found}]


def _tables(node: Any, key: str, seen: set[Any]) -> Iterator[str]:
    """The keys of all tables at or below a node. Behind a link, a node's own name is that in the other file."""
    if node is None or node in seen:
        return
    seen.add(node)
    if _is_frame(node) or _columns(node):
        yield key or "/"
    if hasattr(node, "values") and not _is_frame(node):
        for name, child in node.items():
            yield from _tables(child, f"{key}/{name}".lstrip("/"), seen)


def _files_behind(dataset: Any, seen: tuple[Any, ...] = ()) -> Iterator[str]:
    """The files that hold a dataset's values. HDF5 makes up zeros for those that it cannot find."""
    place = dataset.name.strip("/")
    yield dataset.file.filename
    if not dataset.is_virtual:
        chunks = math.prod(-(-rows // step) for rows, step in zip(dataset.shape, dataset.chunks or (), strict=False))
        if not (dataset.id.get_num_chunks() >= chunks if dataset.chunks else dataset.id.get_storage_size()):
            raise Unreadable(
                f'"{place}" declares {len(dataset):,} rows, but not all were written. Make the file again.'
            )
        return
    sources, folder = dataset.virtual_sources(), Path(dataset.file.filename).parent
    for source in sources:
        path = dataset.file.filename if source.file_name == "." else source.file_name
        places = (folder / path, Path(path), folder / Path(path).name)
        try:
            with _open_local(next(filter(Path.is_file, places))) as file:
                if (part := file[source.dset_name]).size < source.vspace.get_select_npoints() or part in (
                    *seen,
                    dataset,
                ):
                    raise KeyError(source.dset_name)
                yield from _files_behind(part, (*seen, dataset))
        except (OSError, KeyError, StopIteration):
            raise Unreadable(
                f'"{place}" takes its rows from "{source.dset_name}" in {path}, which is missing or incomplete. '
                "Put that file beside this one, on a local disk."
            ) from None
    if sum(source.vspace.get_select_npoints() for source in sources) < dataset.size:
        raise Unreadable(f'"{place}" is a virtual dataset, and some of its rows have no source. Make the file again.')


@contextmanager
def _collector_paused() -> Iterator[None]:
    """h5py holds its global lock while fsspec's thread fetches. Freeing an h5py object there would wait for it."""
    with _pausing:
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()


class Hdf5Source(ArraySource):
    format, suffixes, signatures = "HDF5", (".h5", ".hdf5", ".hdf"), (b"\x89HDF",)

    def open(self, stack: ExitStack) -> None:
        try:
            h5py = import_module("h5py")
        except ImportError as error:
            raise InputError(f"{self.name} is an HDF5 file, which needs: pip install 'conrad-coffea[hdf5]'") from error
        if remote := "://" in self.path:
            stack.enter_context(_collector_paused())
        stream = stack.enter_context(open_bytes(self.path))
        top = stack.enter_context(h5py.File(stream, "r") if remote else _open_local(self.path))
        if not len(top):
            raise NoEvents(f"{self.name} holds no table. Check the job that wrote it.")
        if not (keys := list(_tables(top, "", set()))):
            links = (getattr(top.get(name, getlink=True), "filename", "") for name in top if top.get(name) is None)
            if lost := ", ".join(filter(None, links)):
                raise Unreadable(f"it links to {lost}, which is missing. Put that file beside this one.")
            raise Unreadable(
                "it holds no table. Save a pandas frame, a compound array, or one dataset for each column."
            )
        contents = ArrayFile(keys=keys, stored_columns=cache(lambda key: _columns(top[key])), members=top.__getitem__)
        self.tree = contents.choose(self)
        self.hold(contents.columns(self.tree))
        refuse_length(self.entries or 0)

    def prepare(self, array: Any) -> None:
        _readable(array)
        if not self.hints.stamp:
            list(_files_behind(array))

    def stamp(self, names: Sequence[str]) -> str:
        used = {self.stored[self._parts(name)[0]].array for name in names} if self.entries else ()
        paths = {os.path.realpath(path) for array in used for path in _files_behind(_readable(array))}
        others = [] if "://" in self.path else sorted(paths - {os.path.realpath(self.path)})
        return "-".join(map(stamp_of, [self.path, *others]))


READER = Hdf5Source
