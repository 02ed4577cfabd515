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
from conrad_coffea.inputs.readers.beside import TOP, ArrayFile
from conrad_coffea.inputs.readers.limits import Unreadable, refuse_length, refuse_width
from conrad_coffea.inputs.readers.source import NoEvents
from conrad_coffea.inputs.storage.streams import open_bytes, stamp_of

__all__ = ["Hdf5Source", "flush_if_written_here"]

PICKLED = 'Python objects, which are never unpickled (for text, use format="table" in pandas)'
DATES = "dates or times"
PICKLED_NONE = "N."
"""How pandas stores None in an attribute."""
LITERALS = ("UNICODE", "STRING", "BINUNICODE", "SHORT_BINUNICODE", "INT", "LONG", "BININT", "BININT1", "BININT2")
"""The instructions of a pickle that hold a text or a whole number."""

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
    """Open a file by its path, without which it could not find the others that it links to."""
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


def _literals_in(pickled: Any) -> list[str]:
    """The texts and numbers in a pickle, found by reading its instructions and not by following them."""
    return [str(value) for code, value, _ in pickletools.genops(bytes(pickled)) if code.name in LITERALS]


def _attribute(node: Any, name: str, default: str = "") -> str:
    return as_text(node.attrs.get(name, default))


def _readable(dataset: Any) -> Any:
    """The dataset, once the library that unpacks it is loaded. HDF5's own error would pass for damage."""
    settings = dataset.id.get_create_plist()
    is_available = import_module("h5py").h5z.filter_avail
    for number in range(settings.get_nfilters()):
        code, _, _, label = settings.get_filter(number)
        if not is_available(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not is_available(code):
            raise Unreadable(f"it is compressed with {as_text(label) or code}, which needs: pip install hdf5plugin")
    return dataset


def _fixed_kind(dataset: Any, stated_type: str) -> str:
    if dataset.dtype.kind == "O":
        return PICKLED
    return DATES if "time" in stated_type else array_kind(dataset.dtype)


def _is_placeholder(dataset: Any) -> bool:
    """For a frame without rows, pandas stores one number and the true shape."""
    return "shape" in dataset.attrs


def _fixed_columns(frame: Any) -> Iterator[Column]:
    """In pandas' fixed format, the columns of one type are stored as one block."""
    for block in range(frame.attrs["nblocks"]):
        values = frame[f"block{block}_values"]
        if f"block{block}_items" not in frame:
            raise Unreadable("its columns have names of several levels. Give each column one name, and save it again.")
        kind = _fixed_kind(values, _attribute(values, "value_type"))
        array = None if kind == PICKLED or _is_placeholder(values) else values
        names = _readable(frame[f"block{block}_items"])[()]
        for index, name in enumerate(names):
            yield Column(as_text(name), kind, array, index=index)


def _fixed_index(frame: Any) -> Iterator[Column]:
    """The levels of the index that have a name. If there are several, each is stored as categories and their codes."""
    level_count = frame.attrs.get("axis1_nlevels", 0)
    for level in range(max(level_count, 1)):
        values = frame[f"axis1_level{level}" if level_count else "axis1"]
        name = _attribute(values, "name", PICKLED_NONE)
        if name == PICKLED_NONE or _is_placeholder(values):
            continue
        kind = _fixed_kind(values, _attribute(values, "kind"))
        if kind == PICKLED:
            yield Column(name, kind)
        elif level_count:
            yield Column(name, kind, frame[f"axis1_label{level}"], categories=_readable(values)[()])
        else:
            yield Column(name, kind, values)


def _table_columns(frame: Any) -> Iterator[Column]:
    """In pandas' table format, the first field of each record is the index, and the others hold one or more columns."""
    table = frame["table"]
    for field in table.dtype.names[1:]:
        field_type = table.dtype[field]
        names = _literals_in(table.attrs[f"{field}_kind"])
        if len(names) != math.prod(field_type.shape):
            raise Unreadable("its columns' names are not plain text. Give each column one name, and save it again.")
        kind = array_kind(field_type.base)
        categories = None
        if "time" in _attribute(table, f"{field}_dtype"):
            kind = DATES
        elif _attribute(table, f"{field}_meta") == "category":
            # pandas stores no list for a column without categories.
            listed = frame.get(f"meta/{field}/meta/table")
            categories = np.empty(0) if listed is None else _readable(listed)["values"]
            kind = array_kind(categories.dtype)
        for index, name in enumerate(names):
            index_in_field = index if field_type.shape else None
            yield Column(name, kind, table, field=field, index=index_in_field, categories=categories)


def _table_index(frame: Any) -> Iterator[Column]:
    """The index, if it has a name. An index of several levels is among the columns already."""
    table = frame["table"]
    words = _literals_in(frame.attrs.get("info", PICKLED_NONE.encode()))
    if "index_name" not in words[:-1]:
        return
    name = words[words.index("index_name") + 1]
    # If the name is None, the next word is already another key of that pickle.
    if name not in ("freq", "tz", "values"):
        kind = DATES if "time" in _attribute(table, "index_kind") else array_kind(table.dtype["index"])
        yield Column(name, kind, table, field="index")


def _is_frame(node: Any) -> bool:
    return _attribute(node, "pandas_type") in ("frame", "frame_table")


def _columns(node: Any) -> list[Column]:
    """The columns of a dataset or a group. What is no table has none."""
    if hasattr(node, "dtype"):
        # A stored type has a dtype too, but no shape.
        return record_fields(node) if hasattr(node, "shape") else []
    if not _is_frame(node):
        refuse_width(len(node))
        return named_arrays(node)
    if "table" in node:
        columns = list(_table_columns(node))
        index = _table_index(node)
    else:
        columns = list(_fixed_columns(node))
        index = _fixed_index(node)
    names = {column.name for column in columns}
    return columns + [level for level in index if level.name not in names]


def _table_keys(node: Any, key: str, seen: set[Any]) -> Iterator[str]:
    """The keys of all tables at or below a node. Behind a link, a node's own name is that in the other file."""
    if node is None or node in seen:
        return
    seen.add(node)
    if _is_frame(node) or _columns(node):
        yield key or TOP
    is_group = hasattr(node, "values")
    if is_group and not _is_frame(node):
        for name, child in node.items():
            yield from _table_keys(child, f"{key}/{name}".lstrip("/"), seen)


def _explain_missing_table(top: Any) -> Unreadable:
    broken_links = [top.get(name, getlink=True) for name in top if top.get(name) is None]
    lost_files = [link.filename for link in broken_links if getattr(link, "filename", "")]
    if lost_files:
        return Unreadable(f"it links to {', '.join(lost_files)}, which is missing. Put that file beside this one.")
    return Unreadable("it holds no table. Save a pandas frame, a compound array, or one dataset for each column.")


def _files_behind(dataset: Any, parents: tuple[Any, ...] = ()) -> list[str]:
    """The files that hold a dataset's values. Missing values are refused, as HDF5 would make up zeros for them."""
    name = dataset.name.strip("/")
    files = [dataset.file.filename]
    if not dataset.is_virtual:
        if not _is_written(dataset):
            raise Unreadable(f'"{name}" declares {len(dataset):,} rows, but not all were written. Make the file again.')
        return files
    sources = dataset.virtual_sources()
    for source in sources:
        files += _files_of_source(source, dataset, parents)
    if sum(source.vspace.get_select_npoints() for source in sources) < dataset.size:
        raise Unreadable(f'"{name}" is a virtual dataset, and some of its rows have no source. Make the file again.')
    return files


def _is_written(dataset: Any) -> bool:
    if not dataset.chunks:
        return bool(dataset.id.get_storage_size())
    chunks_by_axis = [math.ceil(length / step) for length, step in zip(dataset.shape, dataset.chunks, strict=True)]
    return bool(dataset.id.get_num_chunks() >= math.prod(chunks_by_axis))


def _files_of_source(source: Any, dataset: Any, parents: tuple[Any, ...]) -> list[str]:
    """The files behind one source of a virtual dataset. `parents` are the virtual datasets that lead to that one."""
    path = dataset.file.filename if source.file_name == "." else source.file_name
    folder = Path(dataset.file.filename).parent
    places = (folder / path, Path(path), folder / Path(path).name)
    chain = (*parents, dataset)
    with suppress(OSError, KeyError):
        existing = [place for place in places if place.is_file()]
        if existing:
            with _open_local(existing[0]) as file:
                values = file[source.dset_name]
                if values.size >= source.vspace.get_select_npoints() and values not in chain:
                    return _files_behind(values, chain)
    raise Unreadable(
        f'"{dataset.name.strip("/")}" takes its rows from "{source.dset_name}" in {path}, which is missing or '
        "incomplete. Put that file beside this one, on a local disk."
    )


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
    format = "HDF5"
    suffixes = (".h5", ".hdf5", ".hdf")
    signatures = (b"\x89HDF",)

    def open(self, stack: ExitStack) -> None:
        try:
            h5py = import_module("h5py")
        except ImportError as error:
            raise InputError(f"{self.name} is an HDF5 file, which needs: pip install 'conrad-coffea[hdf5]'") from error
        is_remote = "://" in self.path
        if is_remote:
            stack.enter_context(_collector_paused())
        stream = stack.enter_context(open_bytes(self.path))
        top = stack.enter_context(h5py.File(stream, "r") if is_remote else _open_local(self.path))
        if not len(top):
            raise NoEvents(f"{self.name} holds no table. Check the job that wrote it.")
        keys = list(_table_keys(top, key="", seen=set()))
        if not keys:
            raise _explain_missing_table(top)
        contents = ArrayFile(keys=keys, stored_columns=cache(lambda key: _columns(top[key])), members=top.__getitem__)
        self.tree = contents.choose(self)
        self.set_columns(contents.columns(self.tree))
        refuse_length(self.entries or 0)

    def prepare(self, array: Any) -> None:
        _readable(array)
        # Taking the stamp has made this check already.
        if not self.hints.stamp:
            _files_behind(array)

    def stamp(self, names: Sequence[str]) -> str:
        """The stamps of this file and of those from which it takes these columns."""
        paths: set[str] = set()
        if self.entries:
            arrays = {self.stored[self.split_index(name)[0]].array for name in names}
            paths = {os.path.realpath(path) for array in arrays for path in _files_behind(_readable(array))}
        others = [] if "://" in self.path else sorted(paths - {os.path.realpath(self.path)})
        return "-".join(map(stamp_of, [self.path, *others]))
