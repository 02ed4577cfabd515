"""The selected events, with all that the models added, as Parquet. There is a file a chunk, in a folder a dataset."""

import io
import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from conrad_coffea.core.archive import DAMAGE
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.names import folder_name
from conrad_coffea.execution.entries import Entry, Outbox, Unreachable
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.inputs.samples import Chunk, Sample
from conrad_coffea.output.folder import Output

__all__ = ["stored_sample", "write_columns"]

FORMAT = 1
UNREADABLE = (OSError, pa.ArrowException, *DAMAGE)

Source = TypeVar("Source")


@dataclass(frozen=True, kw_only=True)
class _File:
    path: Path
    dataset: str
    role: Role
    source: Any


def _write(shared: tuple[Callable[[Any], Table], Outbox], file: _File) -> Entry:
    load, outbox = shared
    metadata = {"conrad": json.dumps({"format": FORMAT, "dataset": file.dataset, "role": file.role})}
    stream = io.BytesIO()
    pq.write_table(pa.table(load(file.source), metadata=metadata), stream, use_dictionary=False)
    return outbox.put(file.path, stream.getvalue())


def write_columns(
    output: Output,
    work: Work,
    load: Callable[[Source], Table],
    chunks: Sequence[tuple[Sample, Source]],
    written: Counter[str],
) -> None:
    """Each chunk is given by its dataset, and by what a worker calls `load` with.

    `written` counts each dataset's files, and is kept up to date, since several channels may share a dataset.
    """
    files = []
    for sample, source in chunks:
        path = output.staging / "columns" / folder_name(sample.name) / f"part-{written[sample.name]:05}.parquet"
        files.append(_File(path=path, dataset=sample.name, role=sample.role, source=source))
        written[sample.name] += 1
    for entry in work.map(_write, (load, work.outbox), files, "Writing columns", keep=False):
        entry.delivered()


def _load_stored(entry: Entry, types: dict[str, Any]) -> Columns:
    """A damaged file has no rows."""
    table: Table = {name: np.empty(0, kind) for name, kind in types.items()}
    try:
        stored = pq.ParquetFile(pa.BufferReader(entry.read())).read(list(types))
        table = {name: stored[name].to_numpy() for name in types}
    except Unreachable:
        raise
    except UNREADABLE:
        pass
    return Columns(table)


def stored_sample(folder: Path, role: Role, names: Sequence[str]) -> Sample:
    """Those of these columns that a run wrote for the datasets of a role. Foreign and damaged files are left out."""
    chunks = []
    for path in sorted(folder.absolute().glob("columns/*/part-*.parquet")):
        with suppress(*UNREADABLE), path.open("rb") as stream:
            file = pq.ParquetFile(stream)
            schema = file.schema_arrow
            if json.loads(schema.metadata[b"conrad"])["role"] == role:
                types = {name: schema.field(name).type.to_pandas_dtype() for name in names if name in schema.names}
                chunks.append(Chunk(path.name, file.metadata.num_rows, partial(_load_stored, Entry(path), types)))
    return Sample(str(folder), role, tuple(chunks))
