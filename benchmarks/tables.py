"""How a search of Parquet grows with its rows: the time, and the peak memory of any one process.

python -m benchmarks.tables
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed import GB, cold_run, row
from conrad_coffea import Result


def write_events(folder: Path, rows: int, row_group: int | None) -> Path:
    """One file whose rows are data and control in turn, with features that are tied to MET. Returns its fileset."""
    rng = np.random.default_rng(rows)
    met = 700 + rng.exponential(200, rows)
    columns = {
        "met": met,
        "mass": met * rng.lognormal(-2.5, 0.6, rows),
        "tau21": rng.beta(4, 3 + met / 2000, rows),
        "tau32": rng.beta(6, 2, rows),
        "control": np.arange(rows) % 2,
    }
    folder.mkdir()
    group = row_group or rows
    with pq.ParquetWriter(folder / "events.parquet", (table := pa.table(columns)).schema) as writer:
        writer.write_table(table, row_group_size=group)
    assert pq.read_metadata(folder / "events.parquet").num_row_groups == -(-rows // group)
    fileset = {
        role: {"files": ["events.parquet"], "metadata": {"role": role, "where": {"control": flag}}}
        for flag, role in enumerate(("data", "control"))
    }
    (folder / "datasets.json").write_text(json.dumps(fileset))
    return folder / "datasets.json"


def search(scratch: Path, rows: int, row_group: int | None) -> tuple[float, float]:
    folder = scratch / str(rows)
    seconds, peak = cold_run(write_events(folder, rows, row_group), folder / "run")
    result = Result.load(folder / "run")
    assert sum(cutflow["selected"] or 0 for cutflow in result.cutflow.values()) == rows
    row(f"{rows:,} rows", f"{seconds:.0f} s, {peak / GB:.2f} GB. {result.verdict}", "", "")
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the smaller table")
    parser.add_argument("--scale", type=int, default=10, help="how many times the rows the larger one has")
    parser.add_argument("--row-group", type=int, metavar="ROWS", help="default: the whole table is one row group")
    options = parser.parse_args()
    if options.scale < 2:
        parser.error("--scale must be at least 2")
    print("| Measure | Figures | Ratio | Target |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        sizes = (options.rows, options.rows * options.scale)
        (once, small), (many, large) = (search(Path(scratch), rows, options.row_group) for rows in sizes)
    row(f"{options.scale} times the rows: time", f"{many:.0f} s, {once:.0f} s", f"{many / once:.1f}×", "≤ 4×")
    row(
        "Peak memory of any one process", f"{large / GB:.2f} GB, {small / GB:.2f} GB", f"{large / small:.2f}×", "≤ 2 GB"
    )


if __name__ == "__main__":
    main()
