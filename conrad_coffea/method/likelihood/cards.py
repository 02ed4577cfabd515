"""The layout of a Combine datacard's text."""

__all__ = ["RULE", "aligned", "number"]

RULE = "-" * 60


def number(value: float) -> str:
    return f"{value:.10g}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Each row as one line, with the cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
