"""The same histograms as UHI JSON and as ROOT."""

from __future__ import annotations

import io
import json
import re
from collections import Counter
from collections.abc import Iterable
from itertools import product
from typing import Any

import hist
import uhi.io.json
import uproot

from conrad_coffea.core.names import identifier
from conrad_coffea.output.folder import Output

__all__ = ["write_histograms"]

FORMAT = 1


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


def write_histograms(output: Output, histograms: dict[str, hist.Hist[Any]]) -> None:
    stored = {"format": FORMAT, "histograms": histograms}
    output.write("histograms.json", json.dumps(stored, default=uhi.io.json.default))
    output.write("histograms.root", _root_file(histograms))
