"""The selected events, with all that the models added, as Parquet."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from conrad_coffea.core.archive import DAMAGE
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.names import folder_name
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.output.folder import Output

__all__ = ["ColumnWriter", "stored_columns"]

FORMAT = 1


class ColumnWriter:
    """One Parquet file a chunk, in a folder for each dataset."""

    def __init__(self, output: Output) -> None:
        self.output = output
        self.written: Counter[str] = Counter()

    def write(self, sample: Sample, table: Table) -> None:
        metadata = {"conrad": json.dumps({"format": FORMAT, "dataset": sample.name, "role": sample.role})}
        path = self.output.path(f"columns/{folder_name(sample.name)}/part-{self.written[sample.name]:05}.parquet")
        with path.open("wb") as stream:
            pq.write_table(pa.table(table, metadata=metadata), stream, use_dictionary=False)
        self.written[sample.name] += 1


def stored_columns(folder: Path, role: str, names: Sequence[str]) -> Iterator[Table]:
    """Those of these columns that a run wrote for the datasets of a role. Foreign and damaged files are left out."""
    for path in sorted(folder.glob("columns/*/part-*.parquet")):
        with suppress(OSError, pa.ArrowException, *DAMAGE), path.open("rb") as stream:
            file = pq.ParquetFile(stream)
            if json.loads(file.schema_arrow.metadata[b"conrad"])["role"] == role:
                stored = file.read([name for name in names if name in file.schema_arrow.names])
                yield {name: stored[name].to_numpy() for name in stored.column_names}
