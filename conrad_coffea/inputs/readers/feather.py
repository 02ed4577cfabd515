"""Feather files, which are Arrow's own format on disk."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack

import pyarrow as pa

from conrad_coffea.inputs.readers.limits import refuse_length
from conrad_coffea.inputs.readers.nested import ArrowColumns
from conrad_coffea.inputs.readers.source import Cells, Source, Span, even_spans, numbered
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READER"]


class FeatherSource(Source):
    """A file does not state its rows. A span's `position` is the batch in which it starts, and `line` its row there."""

    format, suffixes, signatures = "Feather", (".feather", ".arrow", ".ipc", ".ftr"), (b"ARROW1",)

    def open(self, stack: ExitStack) -> None:
        stream = stack.enter_context(open_bytes(self.path))
        self.stream = stream if "://" in self.path else stack.enter_context(pa.memory_map(self.path))
        self.schema = pa.ipc.open_file(self.stream).schema
        self.stored = ArrowColumns(self.schema)
        self.columns = self.stored.kinds

    def _reader(self, fields: set[str]) -> pa.ipc.RecordBatchFileReader:
        indices = [index for index, name in enumerate(self.schema.names) if name in fields] or [0]
        return pa.ipc.open_file(self.stream, options=pa.ipc.IpcReadOptions(included_fields=indices, use_threads=False))

    def spans(self, size: int) -> list[Span]:
        reader, edges = self._reader(set()), [0]
        for batch in range(reader.num_record_batches):
            edges.append(refuse_length(edges[-1] + reader.get_batch(batch).num_rows))
        starts = [(span, bisect_right(edges, span.start) - 1) for span in even_spans(edges[-1], size)]
        return [Span(span.start, span.stop, batch, span.start - edges[batch]) for span, batch in starts]

    def read(self, names: Sequence[str], span: Span) -> Cells:
        fields = {self.stored.leaves[name][0].path[0] for name in names if name in self.stored.leaves}
        reader, rows = self._reader(fields), span.stop - span.start
        batches: list[pa.RecordBatch] = []
        for batch in range(span.position or 0, reader.num_record_batches):
            batches.append(reader.get_batch(batch))
            if sum(map(len, batches)) >= span.line + rows:
                break
        table = pa.Table.from_batches(batches, reader.schema).slice(span.line, rows)
        held = range(span.start, span.start + len(table))
        return numbered({name: self.stored.take(name, table, held) for name in names}, span)


READER = FeatherSource
