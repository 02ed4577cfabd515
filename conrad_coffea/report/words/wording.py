"""Figures as text."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from conrad_coffea.formats.provenance import Skipped
from conrad_coffea.method.excess.findings import Interval, Pull

__all__ = [
    "MISSING",
    "Rows",
    "estimate",
    "explicit_name",
    "interval",
    "number",
    "percent",
    "place",
    "ranked",
    "rounded",
]

Rows: TypeAlias = list[list[str]]
"""A table, whose first row is the header."""
MISSING = "–"


def number(value: float | None, form: str = "z,.1f") -> str:
    return MISSING if value is None or not math.isfinite(value) else format(value, form)


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def estimate(value: float | None, error: float | None, form: str = "z,.1f") -> str:
    return number(value, form) + ("" if value is None or error is None else f" ± {number(error, form)}")


def percent(value: float | None, error: float | None = None) -> str:
    return number(value, "+.1%") + ("" if value is None or error is None else f" ± {number(error, '.1%')}")


def place(skipped: Skipped) -> str:
    return skipped.file + (", entries {:,} to {:,}".format(*skipped.entries) if skipped.entries else "")


def interval(location: Interval | None) -> str:
    return location.describe("").strip() if location else MISSING


def ranked(nuisances: Sequence[Pull]) -> list[Pull]:
    """By falling impact, and without impacts by falling pull."""
    return sorted(nuisances, key=lambda nuisance: (-abs(nuisance.impact or 0), -abs(nuisance.pull)))


def explicit_name(nuisance: Pull, nuisances: Sequence[Pull]) -> str:
    """A drift has the name of its calibration without that word, which would leave a reader guessing."""
    is_drift = any(other.name == f"{nuisance.name} calibration" for other in nuisances)
    return f"{nuisance.name} drift" if is_drift else nuisance.name
