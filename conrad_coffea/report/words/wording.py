"""Figures as text, the same in the terminal and on the page."""

import math
from collections.abc import Sequence

from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.formats.result import Result
from conrad_coffea.significance.excess.findings import Interval, Pull

__all__ = ["MISSING", "estimate", "has_jet_columns", "interval", "losses", "number", "percent", "place", "ranked"]

MISSING = "–"


def number(value: float | None, form: str = ",.1f") -> str:
    return MISSING if value is None or not math.isfinite(value) else format(value, form)


def estimate(value: float | None, error: float | None, form: str = ",.1f") -> str:
    return number(value, form) + ("" if value is None or error is None else f" ± {number(error, form)}")


def percent(value: float | None, error: float | None = None) -> str:
    return number(value, "+.1%") + ("" if value is None or error is None else f" ± {number(error, '.1%')}")


def place(skipped: Skipped) -> str:
    return skipped.file + (", entries {:,} to {:,}".format(*skipped.entries) if skipped.entries else "")


def interval(found: Interval | None) -> str:
    return found.describe("").strip() if found else MISSING


def losses(result: Result) -> str:
    """The largest first."""
    order = sorted(result.losses.items(), key=lambda item: -item[1])
    return ", ".join(f"{group} {number(loss, '.2f')}σ" for group, loss in order)


def ranked(nuisances: Sequence[Pull]) -> list[Pull]:
    """By falling impact, and without impacts by falling pull."""
    return sorted(nuisances, key=lambda one: (-abs(one.impact or 0), -abs(one.pull)))


def has_jet_columns(result: Result) -> bool:
    """Whether this package read jets and MET. A table's column `mass` may be any mass, in any unit."""
    return not result.datasets or any(reading.collections for reading in result.datasets.values())
