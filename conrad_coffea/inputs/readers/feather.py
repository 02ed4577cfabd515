"""Arrow's own two formats: Feather files, and streams, which can be read only from their start."""

import os
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from conrad_coffea.inputs.readers.limits import Unreadable, refuse_length
from conrad_coffea.inputs.readers.nested import ArrowColumns
from conrad_coffea.inputs.readers.source import Cells, Source, Span, even_spans, numbered
from conrad_coffea.inputs.storage.streams import keep_cursor, open_bytes, take_cursor

__all__ = ["FeatherSource"]

FILE_START = b"ARROW1"
STREAM_START = b"\xff\xff\xff\xff"
STREAM_END = STREAM_START + bytes(4)


def _open_bytes(path: str) -> Any:
    return open_bytes(path) if "://" in path else pa.memory_map(path)


class _Batches(ExitStack):
    """Some fields of a file's batches. In a stream, it can only move forward."""

    def __init__(self, path: str, is_stream: bool, fields: list[int]) -> None:
        super().__init__()
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        with ExitStack() as stack:
            self.bytes = stack.enter_context(_open_bytes(path))
            self.reader = open_reader(self.bytes, options=options)
            self.push(stack.pop_all())
        self.is_stream = is_stream
        self.latest: pa.RecordBatch | None = None
        self.latest_number = -1

    def starting_at(self, first: int) -> Iterator[pa.RecordBatch]:
        if not self.is_stream:
            yield from map(self.reader.get_batch, range(first, self.reader.num_record_batches))
            return
        if self.latest_number == first:
            yield self.latest
        for batch in self.reader:
            self.latest = batch
            self.latest_number += 1
            if self.latest_number >= first:
                yield batch


class FeatherSource(Source):
    """A file does not state its number of rows, so `spans` passes through its batches."""

    format = "Feather"
    suffixes = (".feather", ".arrow", ".arrows", ".ipc", ".ftr")
    signatures = (FILE_START, STREAM_START)

    def open(self, stack: ExitStack) -> None:
        with open_bytes(self.path) as stream:
            self.is_stream = stream.read(len(FILE_START)) != FILE_START
        with closing(_Batches(self.path, self.is_stream, fields=[])) as batches:
            self.schema = batches.reader.schema
        if not self.schema.names:
            self.entries = 0
        self.stored = ArrowColumns(self.schema, self._count_rows)
        self.columns = self.stored.kinds
        self.refusals = self.stored.refusals

    def _count_rows(self) -> int:
        return self._edges[-1] if self.hints.rows is None else self.hints.rows

    @cached_property
    def _edges(self) -> list[int]:
        """The first row of each batch, and then the number of rows."""
        edges = [0]
        first_field = [0] if self.schema.names else []
        with closing(_Batches(self.path, self.is_stream, first_field)) as batches:
            for batch in batches.starting_at(0):
                edges.append(edges[-1] + batch.num_rows)
                refuse_length(edges[-1])
            if self.is_stream and batches.bytes.read(len(STREAM_START)) == STREAM_START:
                raise Unreadable("it holds several Arrow streams, one after the other. Save each as a file of its own.")
        return edges

    def _is_unfinished(self) -> bool:
        with open_bytes(self.path) as stream:
            stream.seek(-len(STREAM_END), os.SEEK_END)
            return self.is_stream and stream.read() != STREAM_END

    def spans(self, size: int) -> list[Span]:
        spans = []
        for span in even_spans(self._edges[-1], size):
            batch = bisect_right(self._edges, span.start) - 1
            spans.append(replace(span, batch=batch, row_in_batch=span.start - self._edges[batch]))
        if spans and self._is_unfinished():
            remark = f"{self.name} lacks the mark that ends an Arrow stream. Check that its writer has finished."
            spans[0] = replace(spans[0], remark=remark)
        return spans

    def read(self, names: Sequence[str], span: Span) -> Cells:
        wanted = {self.stored.leaves[name].path[0] for name in names if name in self.stored.leaves}
        fields = [index for index, name in enumerate(self.schema.names) if name in wanted]
        # Asked for no field, Arrow would read them all.
        table = self._read_fields(fields or [0], span)
        rows = range(span.start, span.start + len(table))
        return numbered({name: self.stored.take(name, table, rows) for name in names}, span)

    def _read_fields(self, fields: list[int], span: Span) -> pa.Table:
        key = (self.path, self.hints.stamp, fields)
        batches = take_cursor(key)
        if batches is not None and batches.latest_number > span.batch:
            batches.close()
            batches = None
        if batches is None:
            batches = _Batches(self.path, self.is_stream, fields)
        row_count = span.stop - span.start
        missing_rows = span.row_in_batch + row_count
        collected = []
        with ExitStack() as stack:
            stack.callback(batches.close)
            for batch in batches.starting_at(span.batch):
                collected.append(batch)
                missing_rows -= len(batch)
                if missing_rows <= 0:
                    break
            table = pa.Table.from_batches(collected, batches.reader.schema)
            if self.is_stream and self.hints.stamp:
                stack.pop_all()
                keep_cursor(key, batches)
        return table.slice(span.row_in_batch, row_count)
