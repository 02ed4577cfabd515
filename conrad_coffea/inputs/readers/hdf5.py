"""HDF5 files: pandas' two formats, compound arrays, and groups with a dataset a column. No pickle is ever loaded."""

import gc
import pickletools
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.readers.memory import to_arrow
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT, by_name, plain
from conrad_coffea.inputs.readers.source import Cells, Source, Span, Unreadable, numbered
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READER", "Hdf5Source"]

PICKLED = 'Python objects, which are never unpickled (for text, use format="table" in pandas)'
BYTES_AT_ONCE = 2**25

_pausing = threading.RLock()


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    dataset: Any = None
    field: str | None = None
    index: int | None = None
    """Within a block of several columns."""
    categories: Any = None
    """The values for which the stored numbers stand."""


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _listed(pickled: Any) -> list[str]:
    """The names in a pickled list, found by reading its instructions and not by following them."""
    literal = ("UNICODE", "STRING", "BINUNICODE", "SHORT_BINUNICODE", "INT", "LONG", "BININT", "BININT1", "BININT2")
    return [str(value) for code, value, _ in pickletools.genops(bytes(pickled)) if code.name in literal]


def _kind(dtype: np.dtype[Any], dimensions: int = 0) -> str:
    dimensions += len(dtype.shape)
    is_text = import_module("h5py").check_string_dtype(dtype.base) is not None
    if dtype.base.kind not in "biuf" and not is_text:
        return "values that are neither numbers nor text"
    return (TEXT if is_text else NUMBERS, LISTS, "lists of lists")[min(dimensions, 2)]


def _readable(dataset: Any) -> Any:
    """The dataset, once the library that unpacks it is loaded. HDF5's own error would pass for damage."""
    settings, available = dataset.id.get_create_plist(), import_module("h5py").h5z.filter_avail
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not available(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not available(code):
            raise Unreadable(f"it is compressed with {_text(label) or code}, which needs: pip install hdf5plugin")
    return dataset


def _fixed_frame(group: Any) -> Iterator[Column]:
    for block in range(group.attrs["nblocks"]):
        values = group[f"block{block}_values"]
        if f"block{block}_items" not in group:
            raise Unreadable("its columns have names of several levels. Give each column one name, and save it again.")
        stated = _text(values.attrs.get("value_type", ""))
        kind = PICKLED if values.dtype.kind == "O" else "dates or times" if "time" in stated else _kind(values.dtype)
        for index, name in enumerate(_readable(group[f"block{block}_items"])[()]):
            # For a frame without rows, pandas stores one number and the true shape.
            yield Column(_text(name), kind, None if "shape" in values.attrs else values, index=index)


def _table_frame(group: Any) -> Iterator[Column]:
    table = group["table"]
    for field in table.dtype.names[1:]:
        names, kind = _listed(table.attrs[f"{field}_kind"]), _kind(table.dtype[field].base)
        if len(names) != int(np.prod(table.dtype[field].shape)):
            raise Unreadable("its columns' names are not plain text. Give each column one name, and save it again.")
        categories = None
        if "time" in _text(table.attrs.get(f"{field}_dtype", "")):
            kind = "dates or times"
        elif _text(table.attrs.get(f"{field}_meta", "")) == "category":
            categories = _readable(group[f"meta/{field}/meta/table"])["values"]
            kind = _kind(categories.dtype)
        for index, name in enumerate(names):
            yield Column(name, kind, table, field, index if table.dtype[field].shape else None, categories)


def _is_frame(node: Any) -> bool:
    return _text(node.attrs.get("pandas_type", "")) in ("frame", "frame_table")


def _columns(node: Any) -> list[Column]:
    """Empty for what is no table."""
    if hasattr(node, "dtype"):
        fields = (node.dtype.names or ()) if node.ndim == 1 else ()
        return [Column(field, _kind(node.dtype[field]), node, field) for field in fields]
    if _is_frame(node):
        return list(_table_frame(node) if "table" in node else _fixed_frame(node))
    arrays = {name: one for name, one in node.items() if getattr(one, "ndim", 0) and not one.dtype.names}
    lengths = Counter(len(array) for array in arrays.values())
    rows = max(lengths, key=lambda length: (lengths[length], length), default=0)
    return [
        Column(name, _kind(array.dtype, array.ndim - 1), array)
        if len(array) == rows
        else Column(name, f"{len(array):,} values, where the others hold {rows:,}")
        for name, array in arrays.items()
    ]


def _tables(node: Any, seen: set[Any]) -> Iterator[str]:
    """The keys of all tables at or below a node."""
    if node is None or node in seen or not (hasattr(node, "values") or hasattr(node, "ndim")):
        return
    seen.add(node)
    if _is_frame(node) or _columns(node):
        yield node.name.strip("/") or "/"
    if hasattr(node, "values") and not _is_frame(node):
        for child in node.values():
            yield from _tables(child, seen)


def _choose(name: str, top: Any, wanted: str | None, names: Sequence[str]) -> str:
    keys = list(_tables(top, set()))
    if not keys:
        raise InputError(
            f"{name} holds no table. Save a pandas frame, a compound array, or one dataset for each column."
        )
    if wanted:
        if wanted not in keys:
            raise InputError(f'{name} has no table "{wanted}". {nearest(wanted, keys)}')
        return wanted
    if len(keys) > 1 and names:
        keys = [key for key in keys if set(names) <= {column.name for column in _columns(top[key])}] or keys
    if len(keys) > 1:
        raise InputError(f'{name} has several tables: {", ".join(keys)}. Name one, as in "{name}:{keys[-1]}".')
    return keys[0]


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


class Hdf5Source(Source):
    format, suffixes, signatures = "HDF5", (".h5", ".hdf5", ".hdf"), (b"\x89HDF",)

    def open(self, stack: ExitStack) -> None:
        try:
            h5py = import_module("h5py")
        except ImportError as error:
            raise InputError(f"{self.name} is an HDF5 file, which needs: pip install 'conrad-coffea[hdf5]'") from error
        if remote := "://" in self.path:
            stack.enter_context(_collector_paused())
        stream = stack.enter_context(open_bytes(self.path))
        # Only by its path can a file find the others that it links to. Locks fail on many shared file systems.
        top = stack.enter_context(h5py.File(stream, "r") if remote else h5py.File(self.path, "r", locking=False))
        self.tree = _choose(self.name, top, self.file.tree, self.hints.names)
        found = _columns(top[self.tree])
        self.stored = {column.name: column for column in found}
        self.columns = by_name((column.name, column.kind) for column in found)
        readable = (one.dataset for one in found if one.dataset is not None and one.kind != PICKLED)
        self.entries = max(map(len, readable), default=0)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {name: pa.array([], pa.float64()) for name in names}
        wanted = [self.stored[name] for name in names if span.stop > span.start]
        for dataset in dict.fromkeys(column.dataset for column in wanted):
            _readable(dataset)
            # Columns that are stored side by side are read together, a few rows at a time.
            parts: dict[str, list[Any]] = {column.name: [] for column in wanted if column.dataset == dataset}
            step = max(1, BYTES_AT_ONCE // max(1, dataset.dtype.itemsize * int(np.prod(dataset.shape[1:]))))
            for start in range(span.start, span.stop, step):
                rows = dataset[start : min(start + step, span.stop)]
                for name, part in parts.items():
                    column = self.stored[name]
                    values = rows if column.field is None else rows[column.field]
                    part.append((values if column.index is None else values[:, column.index]).copy())
            columns |= {name: _arrow(self.stored[name], np.concatenate(part)) for name, part in parts.items()}
        return numbered(columns, span)


def _arrow(column: Column, values: Any) -> pa.Array:
    if column.categories is not None:
        return _arrow(Column("", ""), column.categories).take(pa.array(values, mask=values < 0))
    if values.dtype.kind in "SO" and values.ndim == 1:
        return pa.array([_text(value) for value in values], pa.string())
    return plain(to_arrow(values))


READER = Hdf5Source
