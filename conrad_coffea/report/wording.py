"""Figures as text, the same in the terminal and on the page."""

import math

from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.formats.result import Result

__all__ = ["MISSING", "cutflow_rows", "estimate", "number", "percent", "place"]

MISSING = "–"


def number(value: float | None, form: str = ",.1f") -> str:
    return MISSING if value is None or not math.isfinite(value) else format(value, form)


def estimate(value: float | None, error: float | None, form: str = ",.1f") -> str:
    return number(value, form) + ("" if value is None or error is None else f" ± {number(error, form)}")


def percent(value: float | None, error: float | None = None) -> str:
    return number(value, "+.1%") + ("" if value is None or error is None else f" ± {number(error, '.1%')}")


def place(skipped: Skipped) -> str:
    return skipped.file + (", entries {:,} to {:,}".format(*skipped.entries) if skipped.entries else "")


def cutflow_rows(result: Result) -> list[list[str]]:
    """A header of cuts, then a row for each dataset. A cut that only some datasets have keeps its place."""
    cuts: list[str] = []
    for counts in result.cutflow.values():
        position = 0
        for cut in counts:
            if cut not in cuts:
                cuts.insert(position, cut)
            position = cuts.index(cut) + 1

    def cell(counts: dict[str, int | None], cut: str) -> str:
        return "blind" if result.blind and cut in counts and counts[cut] is None else number(counts.get(cut), ",")

    rows = [[dataset, *(cell(counts, cut) for cut in cuts)] for dataset, counts in result.cutflow.items()]
    return [["dataset", *cuts], *rows]
