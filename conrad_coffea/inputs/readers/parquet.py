"""Parquet files, flat or nested."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import accumulate
from pathlib import PurePosixPath
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from conrad_coffea.inputs.readers.limits import refuse_width
from conrad_coffea.inputs.readers.nested import TEXT, ArrowColumns
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span, numbered
from conrad_coffea.inputs.storage.streams import keep_cursor, open_bytes, take_cursor

__all__ = ["ParquetSource"]

BATCH = 2**16
"""The most rows that are decoded at once."""
BUFFER = 2**20
"""With a buffer, pages are read as they are needed, and a row group of any size fits in memory."""


def _open(stream: IO[bytes], metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
    return pq.ParquetFile(
        stream, metadata=metadata, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True
    )


def _partition(path: str) -> dict[str, str | None]:
    """The columns that a partitioned dataset keeps in the names of its folders, as in run=7/part-0.parquet."""
    folder = PurePosixPath(path.partition("?")[0]).parent
    values: dict[str, str | None] = {}
    for name in reversed(folder.parts):
        if "=" not in name:
            break
        key, value = map(unquote, name.split("=", 1))
        values[key] = None if value == "__HIVE_DEFAULT_PARTITION__" else value
    return values


class _Cursor:
    """A place in one row group, which can only move forward."""

    def __init__(self, path: str, metadata: pq.FileMetaData, group: int, columns: list[str], batch_size: int) -> None:
        self.stream = open_bytes(path)
        self.batches = _open(self.stream, metadata).iter_batches(batch_size, [group], columns, use_threads=False)
        self.row = 0
        self.unread: pa.RecordBatch | None = None

    def advance(self, stop: int) -> pa.RecordBatch:
        """The next rows, none at or beyond `stop`."""
        if self.unread is None or len(self.unread) == 0:
            self.unread = next(self.batches, None)
        if self.unread is None:
            raise OSError("a row group ends early")
        batch = self.unread.slice(0, stop - self.row)
        self.unread = self.unread.slice(len(batch))
        self.row += len(batch)
        return batch

    def close(self) -> None:
        self.batches.close()
        self.stream.close()


class ParquetSource(Source):
    format = "Parquet"
    suffixes = (".parquet", ".parq", ".pq")
    signatures = (b"PAR1",)

    def open(self, stack: ExitStack) -> None:
        with open_bytes(self.path) as stream:
            file = _open(stream)
            refuse_width(file.metadata.num_columns)
        self.metadata = file.metadata
        self.stored = ArrowColumns(file.schema_arrow, lambda: self.metadata.num_rows)
        self.constants = {key: value for key, value in _partition(self.path).items() if key not in self.stored.leaves}
        self.columns = self.stored.kinds | dict.fromkeys(self.constants, TEXT)
        self.refusals = {name: why for name, why in self.stored.refusals.items() if name not in self.constants}
        self.group_sizes = [self.metadata.row_group(group).num_rows for group in range(self.metadata.num_row_groups)]
        self.entries = sum(self.group_sizes)
        self.written_by_run = b"conrad" in (file.schema_arrow.metadata or {})

    def read(self, names: Sequence[str], span: Span) -> Cells:
        rows = range(span.start, span.stop)
        leaf_numbers = [self.stored.leaf_numbers[name] for name in names if name in self.stored.leaves]
        paths = [self.metadata.schema.column(number).path for number in leaf_numbers]
        table = self._read_leaves(paths, span) if paths and rows else None
        columns = {}
        for name in names:
            if name in self.constants:
                columns[name] = pa.repeat(pa.scalar(self.constants[name], pa.string()), len(rows))
            else:
                columns[name] = self.stored.take(name, table, rows)
        return numbered(columns, span)

    def _read_leaves(self, paths: list[str], span: Span) -> pa.Table:
        edges = [0, *accumulate(self.group_sizes)]
        batches = []
        row = span.start
        while row < span.stop:
            group = bisect_right(edges, row) - 1
            stop = min(span.stop, edges[group + 1])
            batches += self._read_group(group, paths, row - edges[group], stop - edges[group])
            row = stop
        return pa.Table.from_batches(batches)

    def _read_group(self, group: int, paths: list[str], start: int, stop: int) -> list[pa.RecordBatch]:
        """Rows of one row group, counted from its own start."""
        key = (self.path, self.hints.stamp, group, paths)
        cursor = take_cursor(key)
        if cursor is not None and cursor.row > start:
            cursor.close()
            cursor = None
        if cursor is None:
            cursor = _Cursor(self.path, self.metadata, group, paths, batch_size=min(BATCH, max(stop, HEAD)))
        batches = []
        with ExitStack() as stack:
            stack.callback(cursor.close)
            while cursor.row < start:
                cursor.advance(start)
            while cursor.row < stop:
                batches.append(cursor.advance(stop))
            if self.hints.stamp and stop < self.group_sizes[group]:
                stack.pop_all()
                keep_cursor(key, cursor)
        return batches
