"""A result as plain text."""

from conrad_coffea.formats.result import Result, WorkingPoint
from conrad_coffea.report.words.tables import Rows, cutflow_rows, excess_rows, region_lines, yield_rows
from conrad_coffea.report.words.wording import losses, number, place

__all__ = ["summary"]

WIDTH = 100
WIDEST_CELL = 48
GAP = "  "
MOST_SKIPPED = 10


def _printable(text: str) -> str:
    """A name may hold control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def _cell(text: str) -> str:
    text, half = _printable(text), WIDEST_CELL // 2
    return text if len(text) <= WIDEST_CELL else f"{text[:half]}…{text[1 - half :]}"


def _table(rows: Rows) -> list[str]:
    """Aligned columns. Those that do not fit continue below, beside the first column again."""
    names, *columns = [[_cell(cell) for cell in column] for column in zip(*rows, strict=True)]
    start = [name.ljust(max(map(len, names))) for name in names]
    done: list[str] = []
    lines = start
    for column in columns:
        width = max(map(len, column))
        if len(lines[0]) + len(GAP) + width > WIDTH:
            done, lines = [*done, *lines, ""], start
        lines = [line + GAP + cell.rjust(width) for line, cell in zip(lines, column, strict=True)]
    return [line.rstrip() for line in (*done, *lines)]


def _yields(points: list[WorkingPoint]) -> list[str]:
    return _table(yield_rows(points)) + [f"FPR {point.fpr:g}: {point.note}" for point in points if point.note]


def _excesses(result: Result) -> list[str]:
    heading = "The fitted excess, significant or not, with its peak (and 68% range) in each variable:"
    return [heading, *_table(excess_rows(result)), *region_lines(result)] if result.excesses else []


def _remarks(result: Result) -> list[str]:
    lines = [
        f"Injected {name}: {count.tail:,} events in the tail and {count.sideband:,} in the sideband."
        for name, count in result.injected.items()
    ]
    lines += [f"Skipped {item.dataset}: {place(item)}: {item.reason}" for item in result.skipped[:MOST_SKIPPED]]
    if len(result.skipped) > MOST_SKIPPED:
        lines.append(f"Skipped {len(result.skipped) - MOST_SKIPPED:,} more, which the report lists.")
    return lines + [f"Note: {note}" for note in result.notes]


def _answer(result: Result) -> list[str]:
    lines = [result.verdict]
    if result.z_global is not None:
        figures = f"z_global = {number(result.z_global, '.2f')} (p = {number(result.p_global, '.2g')})"
        lines.append(f"{figures} is the one figure to quote.")
    if result.z_stat is not None:
        lost = f" Local significance lost to each alone: {losses(result)}." if result.losses else ""
        lines.append(f"z_stat = {number(result.z_stat, '.2f')} leaves out the systematic uncertainties.{lost}")
    return lines + [f"FAILED {check.name}: {check.message}" for check in result.checks if not check.passed]


def summary(result: Result) -> str:
    """The yields, or else the cut flow, with the verdict last. Sentences stay on one line, to be found in a log."""
    if result.working_points:
        table = _yields(result.working_points)
    elif result.validation_points:
        table = ["The validation region stands in for the tail.", *_yields(result.validation_points)]
    else:
        table = _table(cutflow_rows(result))
    blocks = (table, _excesses(result), _remarks(result), _answer(result))
    return "\n\n".join("\n".join(map(_printable, block)) for block in blocks if any(block))
