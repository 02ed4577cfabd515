"""What all Combine datacards have in common: their first lines, and the layout of their text."""

from collections.abc import Sequence

__all__ = ["RESERVED_NAMES", "RULE", "aligned", "header", "number", "widening_hint"]

RULE = "-" * 60
RESERVED_NAMES = ("mu", "r", "MH")
"""The parameters of interest of pyhf and Combine, and the mass that Combine defines in every model."""


def number(value: float) -> str:
    """A whole number keeps all its digits."""
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.10g}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Each row as one line, with the cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def header(bin_count: int, background_count: int | None = None) -> list[str]:
    """The lines before the observations. Without `background_count`, Combine counts the processes itself."""
    return [
        f"imax {bin_count}",
        f"jmax {'*' if background_count is None else background_count}",
        "kmax *",
        RULE,
        # Without this line Combine multiplies the bins' probabilities, which underflows if there are many.
        "shapes * * FAKE",
        RULE,
    ]


def widening_hint(log_normals: Sequence[str], largest_pull: float) -> list[str]:
    """Comments with the option that gives these `lnN` parameters the range that they have in the workspace."""
    if not log_normals:
        return []
    ranges = ":".join(f"{name}={-largest_pull:g},{largest_pull:g}" for name in log_normals)
    return [
        "# Combine keeps each lnN parameter between -7 and 7. If a pull gets there, widen the ranges with:",
        f"# --setParameterRanges {ranges}",
    ]
