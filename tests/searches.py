"""Small searches of the example sample, and their output read back by other means than ours."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import uhi.io.json
from hist import Hist

from conrad_coffea.cli import main
from tests.rootfiles import rewrite_delphes

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "conrad_coffea" / "example"
SOURCES = {"data": "jets_met_1.root", "control": "gamma_jets_1.root", "signal": "three_prong.root"}


def dataset(role, *files, **metadata):
    return {"files": list(map(str, files)), "metadata": {"role": role} | metadata}


def small_file(path, role, events=6000, **changes):
    """The first events of an example file. `changes` are those of `rewrite_delphes`."""
    return rewrite_delphes(EXAMPLE / SOURCES[role], path, entry_stop=events, **changes)


def small_fileset(folder, events=6000):
    files = {role: small_file(folder / f"{role}.root", role, events) for role in SOURCES}
    return {
        "jets_met": dataset("data", files["data"]),
        "gamma_jets": dataset("control", files["control"], delete="photon"),
        "three_prong": dataset("signal", files["signal"]),
    }


def conrad(command, folder, fileset, *options, config=None):
    """The exit code of a command whose inputs are saved in `folder`, and whose output is `folder`/out."""
    (folder / "datasets.json").write_text(json.dumps(fileset))
    if config is not None:
        (folder / "config.json").write_text(json.dumps(config))
        options = (*options, "--config", folder / "config.json")
    words = [command, folder / "datasets.json", "-o", folder / "out", "--executor", "iterative", "--quiet", *options]
    return main(list(map(str, words)))


def yields(result):
    return [(point.A, point.B, point.C, point.D) for point in result.working_points]


def read_columns(folder, *names):
    tables = [pq.read_table(folder / "columns" / name) for name in names]
    return {name: np.concatenate([table[name].to_numpy() for table in tables]) for name in tables[0].column_names}


def count_regions(columns, fpr, variable="met", cut=1000, weights=1):
    high, low, tail = 1 - columns["score"] < fpr, 1 - columns["score"] >= fpr, columns[variable] > cut
    return tuple(np.sum(weights * rows) for rows in (high & tail, high & ~tail, low & tail, low & ~tail))


def read_histograms(folder):
    stored = json.loads((folder / "histograms.json").read_text(), object_hook=uhi.io.json.object_hook)
    return {name: Hist(histogram) for name, histogram in stored["histograms"].items()}
