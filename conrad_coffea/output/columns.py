"""The selected events, with all that the models added, as Parquet."""

import json
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq

from conrad_coffea.core.arrays import Table
from conrad_coffea.core.names import folder_name
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.output.folder import Output

__all__ = ["ColumnWriter"]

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
