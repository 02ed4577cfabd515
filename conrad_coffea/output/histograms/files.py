"""The same histograms as UHI JSON and as ROOT. The JSON also has the curves of the other plots."""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, get_type_hints

import hist
import uhi.io.json
import uproot

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import identifier
from conrad_coffea.formats.result import Record
from conrad_coffea.output.folder import Output
from conrad_coffea.report.plot_data import PlotData

__all__ = ["read_histograms", "write_histograms"]

FORMAT = 1
JSON_FILE = "histograms.json"
CURVES = ("scan", "flow_losses", "tree_losses")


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


def write_histograms(output: Output, plot_data: PlotData) -> None:
    curves = {name: archive.to_plain(getattr(plot_data, name)) for name in CURVES}
    stored = {"format": FORMAT, "histograms": plot_data.histograms, "curves": curves}
    output.write(JSON_FILE, json.dumps(stored, default=uhi.io.json.default))
    output.write("histograms.root", _root_file(plot_data.histograms))


def read_histograms(folder: Path, result: Record) -> PlotData:
    """In a file without curves, the working points stand in for the scan of the cut."""
    path = folder / JSON_FILE
    kinds = get_type_hints(PlotData)
    try:
        stored = json.loads(path.read_bytes(), object_hook=uhi.io.json.object_hook)
        if (version := stored["format"]) <= FORMAT:
            histograms = {name: hist.Hist(plain) for name, plain in stored["histograms"].items()}
            curves = {name: archive.from_plain(kinds[name], plain) for name, plain in stored.get("curves", {}).items()}
            points = sorted(result.working_points or result.validation_points, key=lambda point: point.fpr)
            return replace(PlotData(result, histograms, points), **curves)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Plots need it: copy it, or repeat the run."
        ) from error
    except archive.DAMAGE as error:
        raise InputError(f"{path} is damaged. Copy it again, or repeat the run.") from error
    raise InputError(f"{path} has format {version}, newer than this version's. Upgrade conrad-coffea.")
