"""The files of a command: columns, histograms, statistical models, plots and the report."""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Iterable
from itertools import product
from typing import Any

import hist
import pyarrow as pa
import pyarrow.parquet as pq
import uhi.io.json
import uproot

from conrad_coffea import archive
from conrad_coffea.arrays import Table
from conrad_coffea.configfile import dump_config
from conrad_coffea.errors import InputError
from conrad_coffea.execution.output import Output
from conrad_coffea.execution.samples import Sample
from conrad_coffea.execution.work import Work
from conrad_coffea.names import folder_name, identifier
from conrad_coffea.report.material import Material
from conrad_coffea.result import RESULT_FILE
from conrad_coffea.stats.datacard import datacard
from conrad_coffea.stats.workspace import workspace
from conrad_coffea.steps.inference import counting
from conrad_coffea.steps.tally import Tally

__all__ = ["FIXED_FILES", "ColumnWriter", "save", "save_statistical_models"]

COLUMNS_FORMAT = HISTOGRAMS_FORMAT = 1
CONFIG_FILE, REPORT_FILE = "config.resolved.yaml", "report.html"
FIXED_FILES = [CONFIG_FILE, REPORT_FILE, "histograms.json", "histograms.root"]


class ColumnWriter:
    """One Parquet file a chunk, in a folder for each dataset."""

    def __init__(self, output: Output) -> None:
        self.output = output
        self.written: Counter[str] = Counter()

    def write(self, sample: Sample, table: Table) -> None:
        columns = {name: values for name, values in table.items() if name not in ("level", "level_drawn")}
        metadata = {"conrad": json.dumps({"format": COLUMNS_FORMAT, "dataset": sample.name, "role": sample.role})}
        path = self.output.path(f"columns/{folder_name(sample.name)}/part-{self.written[sample.name]:05}.parquet")
        with path.open("wb") as stream:
            pq.write_table(pa.table(columns, metadata=metadata), stream, use_dictionary=False)
        self.written[sample.name] += 1


def _root_names(labels: Iterable[str]) -> dict[str, str]:
    """Punctuation becomes underscores. Where that leaves two labels alike, a hash tells them apart."""
    plain = {label: re.sub(r"[ .:]", "_", label) for label in labels}
    uses = Counter(plain.values())
    return {label: identifier(name if uses[name] == 1 else label) for label, name in plain.items()}


def _root_file(histograms: dict[str, hist.Hist[Any]]) -> bytes:
    """ROOT's histograms have few axes, so each leading category becomes a directory."""

    class Kept(io.BytesIO):
        def close(self) -> None:
            """uproot closes the file that it is given."""

    buffer = Kept()
    with uproot.recreate(buffer) as file:
        flat = {}
        for name, histogram in histograms.items():
            categories = [_root_names(axis) for axis in histogram.axes[:-1] if axis.traits.discrete]
            for labels in product(*categories):
                folders = [names[label] for names, label in zip(categories, labels, strict=True)]
                flat["/".join([*map(identifier, name.split("/", 1)), *folders])] = histogram[(*labels, ...)]
        file.update(flat)
    return buffer.getvalue()


def save_statistical_models(output: Output, tally: Tally, working_points: tuple[float, ...]) -> list[str]:
    """A workspace and a datacard for each working point and signal. Returns why any is missing."""
    notes = []
    for fpr in working_points:
        inputs = counting(tally, fpr)
        for signal in [None, *tally.signals(fpr)]:
            name = f"fpr{fpr!r}" + (f"_{folder_name(signal.name)}" if signal else "")
            try:
                model, card = workspace(inputs, signal), datacard(inputs, signal)
            except InputError as error:
                notes.append(f"There is no workspace or datacard for {name}: {error}")
            else:
                output.write(f"statistics/workspace_{name}.json", archive.to_json(model))
                output.write(f"statistics/datacard_{name}.txt", card)
    return notes


def _draw(material: Material, name: str) -> dict[str, bytes]:
    from conrad_coffea.report.gallery import draw  # Only a process that draws pays for matplotlib.

    return draw(material, name)


def save(output: Output, material: Material, work: Work) -> None:
    from conrad_coffea.report.page import html

    names, pictures = material.plot_names() if material.result.config.plots.draw else [], {}
    for files, name in zip(work.map(_draw, material, names, "Drawing plots", keep=False), names, strict=True):
        pictures[name] = files["png"]
        for suffix, content in files.items():
            output.write(f"plots/{name}.{suffix}", content)
    stored = {"format": HISTOGRAMS_FORMAT, "histograms": material.histograms}
    output.write("histograms.json", json.dumps(stored, default=uhi.io.json.default))
    output.write("histograms.root", _root_file(material.histograms))
    output.write(CONFIG_FILE, dump_config(material.result.config))
    output.write(REPORT_FILE, html(material.result, pictures))
    output.write(RESULT_FILE, archive.to_json(material.result))
