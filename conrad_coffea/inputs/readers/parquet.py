"""Parquet files, flat or nested."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import accumulate, takewhile
from pathlib import PurePosixPath
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from conrad_coffea.inputs.readers.limits import refuse_width
from conrad_coffea.inputs.readers.nested import TEXT, ArrowColumns
from conrad_coffea.inputs.readers.source import HEAD, Cells, Source, Span, numbered
from conrad_coffea.inputs.storage.streams import keep_cursor, open_bytes, take_cursor

__all__ = ["READER"]

BATCH = 2**16
BUFFER = 2**20
"""With a buffer, pages are read as they are needed, and a row group of any size fits in memory."""


def _open(stream: IO[bytes], metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
    return pq.ParquetFile(
        stream, metadata=metadata, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True
    )


def _partition(path: str) -> dict[str, str | None]:
    """The columns that a partitioned dataset keeps in the names of its folders, as in run=7/part-0.parquet."""
    folders = takewhile(lambda name: "=" in name, reversed(PurePosixPath(path.partition("?")[0]).parent.parts))
    pairs = (map(unquote, name.split("=", 1)) for name in folders)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


class _Cursor:
    """A place in one row group, which can only move forward."""

    def __init__(self, path: str, metadata: pq.FileMetaData, group: int, columns: list[str], batch: int) -> None:
        self.stream = open_bytes(path)
        self.batches = _open(self.stream, metadata).iter_batches(batch, [group], columns, use_threads=False)
        self.row = 0
        self.left: pa.RecordBatch | None = None

    def advance(self, stop: int) -> pa.RecordBatch:
        """The next rows, none at or beyond `stop`."""
        batch = self.left if self.left is not None and len(self.left) else next(self.batches, None)
        if batch is None:
            raise OSError("a row group ends early")
        batch, self.left = batch.slice(0, stop - self.row), batch.slice(min(stop - self.row, len(batch)))
        self.row += len(batch)
        return batch

    def close(self) -> None:
        self.batches.close()
        self.stream.close()


class ParquetSource(Source):
    format, suffixes, signatures = "Parquet", (".parquet", ".parq", ".pq"), (b"PAR1",)

    def open(self, stack: ExitStack) -> None:
        with open_bytes(self.path) as stream:
            file = _open(stream)
            refuse_width(file.metadata.num_columns)
        self.metadata = file.metadata
        self.stored = ArrowColumns(file.schema_arrow, lambda: self.metadata.num_rows)
        self.constants = {key: value for key, value in _partition(self.path).items() if key not in self.stored.leaves}
        self.columns = self.stored.kinds | dict.fromkeys(self.constants, TEXT)
        self.refusals = {name: why for name, why in self.stored.refusals.items() if name not in self.constants}
        groups = (self.metadata.row_group(group).num_rows for group in range(self.metadata.num_row_groups))
        self.edges = [0, *accumulate(groups)]
        self.entries = self.edges[-1]
        self.own = b"conrad" in (file.schema_arrow.metadata or {})

    def read(self, names: Sequence[str], span: Span) -> Cells:
        numbers = (self.stored.leaves[name][1] for name in names if name in self.stored.leaves)
        paths, row = [self.metadata.schema.column(number).path for number in numbers], span.start
        batches: list[pa.RecordBatch] = []
        while paths and row < span.stop:
            group = bisect_right(self.edges, row) - 1
            first, stop = self.edges[group], min(span.stop, self.edges[group + 1])
            batches += self._rows(group, paths, row - first, stop - first)
            row = stop
        table, rows = pa.Table.from_batches(batches) if batches else None, range(span.start, span.stop)
        constant = {name: pa.repeat(pa.scalar(value, pa.string()), len(rows)) for name, value in self.constants.items()}
        return numbered({n: constant[n] if n in constant else self.stored.take(n, table, rows) for n in names}, span)

    def _rows(self, group: int, paths: list[str], start: int, stop: int) -> list[pa.RecordBatch]:
        key = (self.path, self.hints.stamp, group, paths)
        cursor = take_cursor(key)
        if cursor is not None and cursor.row > start:
            cursor.close()
            cursor = None
        cursor = cursor or _Cursor(self.path, self.metadata, group, paths, min(BATCH, max(stop, HEAD)))
        batches, goes_on = [], False
        try:
            while cursor.row < start:
                cursor.advance(start)
            while cursor.row < stop:
                batches.append(cursor.advance(stop))
            goes_on = bool(self.hints.stamp) and stop < self.edges[group + 1] - self.edges[group]
        finally:
            keep_cursor(key, cursor) if goes_on else cursor.close()
        return batches


READER = ParquetSource
