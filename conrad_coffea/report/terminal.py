"""A result as plain text."""

from conrad_coffea.formats.result import Record
from conrad_coffea.report.words.answer import Answer
from conrad_coffea.report.words.tables import details
from conrad_coffea.report.words.wording import Rows, place

__all__ = ["summary"]

WIDTH = 100
WIDEST_CELL = 48
GAP = "  "
MOST_SKIPPED = 10


def _printable(text: str) -> str:
    """A name may hold control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def _cell(text: str) -> str:
    """A long one loses its middle."""
    text = _printable(text)
    half = WIDEST_CELL // 2
    return text if len(text) <= WIDEST_CELL else f"{text[:half]}…{text[1 - half :]}"


def _table(rows: Rows) -> list[str]:
    """Aligned columns. Those that do not fit continue below, beside the first column again."""
    names, *columns = [[_cell(cell) for cell in column] for column in zip(*rows, strict=True)]
    name_width = max(map(len, names))
    first_column = [name.ljust(name_width) for name in names]
    finished_lines: list[str] = []
    lines = first_column
    for column in columns:
        width = max(map(len, column))
        if len(lines[0]) + len(GAP) + width > WIDTH:
            finished_lines += [*lines, ""]
            lines = first_column
        lines = [line + GAP + cell.rjust(width) for line, cell in zip(lines, column, strict=True)]
    return [line.rstrip() for line in (*finished_lines, *lines)]


def _remarks(result: Record) -> list[str]:
    lines = [f"Skipped {item.dataset}: {place(item)}: {item.reason}" for item in result.skipped[:MOST_SKIPPED]]
    if len(result.skipped) > MOST_SKIPPED:
        lines.append(f"Skipped {len(result.skipped) - MOST_SKIPPED:,} more, which the report lists.")
    return lines + [f"Note: {note}" for note in result.notes]


def summary(result: Record) -> str:
    """In the order of the page. Sentences stay on one line, to be found in a log."""
    answer = Answer.of(result)
    failed = [f"FAILED CHECK, {check.name}: {check.message}" for check in result.checks if not check.passed]
    sentences = [answer.title, answer.meaning, *answer.findings, *answer.caveats, *failed, answer.passed]
    blocks = [[*filter(None, sentences), f"Next step: {answer.next_step}"], _remarks(result)]
    for sentence, rows in details(result):
        blocks.append([sentence, *_table(rows)] if rows else [sentence])
    if result.verdict != answer.headline:
        blocks.append([f"Verdict: {result.verdict}"])
    return "\n\n".join("\n".join(map(_printable, block)) for block in blocks if block)
